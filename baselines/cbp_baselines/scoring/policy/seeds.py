"""Which episodes a batch plays, and how they differ from the truth under importance sampling."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch, derive_seed
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start

_SCORING = 1  # Keeps the episodes apart from those of training with the same seed.
# The numbers of the first episodes that are not the user's own sample.
FIRST_IMPORTANCE_EPISODE = 2**40
_FIRST_PROBE = 2**41
PLAYING_LABEL = "Playing episodes"


@lru_cache(maxsize=1)  # A rollout asks once for each episode.
def _scoring_seed(seed: int) -> int:
    return derive_seed(seed, _SCORING)


@dataclass(frozen=True, eq=False)
class EpisodeSeeds:
    """Episodes `first` to `first + rows` of a seed. Each has the same random draws for every policy.

    Attributes:
        speed_ups: Multiplies each machine's shock intensity, unseen by the policy. Shape (rows, machines), or None.
        drawn_rates: Takes the place of the base rate that is drawn from a prior. Shape (rows,), or None.
        stray_readings: Beside `speed_ups`, the number of a decision time and what a gauge then shows in place of its
            reading. Shape (rows, 2), or None.
        numbers: Each row's episode, counted from `first`, where they do not follow each other. Shape (rows,), or None.
    """

    seed: int
    first: int
    rows: int
    speed_ups: Array | None = None
    drawn_rates: Array | None = None
    stray_readings: Array | None = None
    numbers: Array | None = None

    @property
    def first_seed(self) -> int:
        """The seed of the first row, from which the others count up."""
        return _scoring_seed(self.seed) + self.first

    def part(self, start: int, rows: int) -> Self:
        by_row: dict[str, Any] = {
            name: each[start : start + rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, first=self.first + start, rows=rows, **by_row)

    def batch(self, problem: Problem) -> Batch:
        """A batch whose next episodes are these."""
        batch = Batch(problem, self.rows) if self.speed_ups is None else ImportanceBatch(problem, self)
        batch.seed(self.first_seed, self.numbers)
        return batch


def share_played(batch: Batch) -> float:
    """How much of the horizon the slowest row has behind it."""
    return 1 - float(batch.time_left.max(where=~batch.ended, initial=0.0)) / batch.problem.horizon


def probe_seeds(problem: Problem, rows: int) -> EpisodeSeeds:
    """Episodes that visit many states. Half are true to the problem, and the rest wear ever faster."""
    # Enough to fail early at a tenth of the top intensity.
    fastest = max(80 * problem.shocks_to_failure / max(problem.top_intensity * problem.horizon, 1e-6), 4)
    speed_ups = min(fastest, problem.largest_speed_up) ** np.linspace(-1, 1, rows).clip(0) ** 2
    return EpisodeSeeds(0, _FIRST_PROBE, rows, np.repeat(speed_ups[:, None], problem.machines, axis=1))


class ImportanceBatch(Batch):
    """A batch that wears as fast as its `seeds` say, and shows and keeps its own base rates all the same."""

    def __init__(self, problem: Problem, seeds: EpisodeSeeds) -> None:
        super().__init__(problem, seeds.rows)
        self.episode_seeds = seeds

    def reset(self, mask: Array | None = None, start: Start | None = None) -> Array:
        observations = super().reset(mask, start)
        if self.episode_seeds.drawn_rates is None:
            return observations
        rows = slice(None) if mask is None else mask
        self.base_rate[rows] = self.episode_seeds.drawn_rates[rows]
        return self.observe()

    def advance(self, checked: Array, restart: bool = False) -> Array:
        if self.episode_seeds.speed_ups is None:
            return super().advance(checked, restart)
        base_rates = self.base_rates.copy()
        self.base_rates *= self.episode_seeds.speed_ups
        super().advance(checked, restart)
        self.base_rates[:] = base_rates
        return self.observe()

    def observe(self) -> Array:
        observations = super().observe()
        if self.episode_seeds.stray_readings is None:
            return observations
        decisions, readings = self.episode_seeds.stray_readings.T
        is_due = self.problem.n_intervals - np.rint(self.time_left / self.problem.interval) == decisions
        return np.where(is_due[:, None], self.problem.gauge.with_readings(observations, readings), observations)
