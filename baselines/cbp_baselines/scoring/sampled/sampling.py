"""A policy's outcome from a sample of episodes, with a standard error that covers what the sample did not meet."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cbp_baselines.progress import Show, track_progress
from cbp_baselines.scoring.policy.seeds import PLAYING_LABEL, EpisodeSeeds
from cbp_baselines.scoring.sampled.accounts import Played
from cbp_baselines.scoring.sampled.importance import ImportanceSampler
from cbp_baselines.scoring.sampled.simulation import MAX_EPISODES, default_episodes
from cbp_baselines.scoring.sampled.tallies import RiskTally, Tally, WeightedTally
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem

_PLAIN_PER_IMPORTANCE_EPISODE = 4
_FEWEST_IMPORTANCE_EPISODES = 512
_SECOND_LOOK = 8  # times the fewest, once rare events are seen to matter
_CLEARLY_WIDER = 1.25
_MUCH_WIDER = 2
_FEWEST_BATCHES = 8
_NOISY_BATCHES = 24

# From episodes with their steps, and a weight for each, to the weighted total of something other than the profit.
Measure = Callable[[Played, Array], Array]


@dataclass(frozen=True)
class Player:
    """A way to play a policy's episodes.

    Attributes:
        problem: What is played.
        play: From episode seeds, and whether to keep their steps, to the episodes.
        rows: The most episodes that it plays at once.
        usual_episodes: How many to play if the user does not say.
        needs_full_batches: Whether it must play exactly `rows`.
        may_share_noise: Whether one draw of the policy's may sway all rows, so that many batches are needed.
        allows_importance_sampling: False where speeding up some rows would change what the policy does in the others.
    """

    problem: Problem
    play: Callable[[EpisodeSeeds, bool], Played]
    rows: int
    usual_episodes: int
    needs_full_batches: bool = False
    may_share_noise: bool = False
    allows_importance_sampling: bool = True


class Sample:
    """Plays plain episodes, and importance-sampled ones that look for rare, costly events.

    Args:
        player: Plays them.
        episodes: The number of plain episodes.
        importance_episodes: The number of the others.
        seed: Their seed.
        measure: What else to add up, if anything.
    """

    def __init__(
        self, player: Player, episodes: int, importance_episodes: int, seed: int, measure: Measure | None
    ) -> None:
        self.episodes = episodes
        self._player = player
        self._measure = measure
        self._plain = Tally()
        self._weighted = WeightedTally()
        self._risk = RiskTally()
        self._plain_measure: Any = 0.0
        self._weighted_measure: Any = 0.0
        self._batches_played = 0
        counts = [count for count in (episodes, importance_episodes) if count]
        batches = sum(math.ceil(count / self._counted_rows(count)) for count in counts)
        with track_progress(PLAYING_LABEL, batches, step=1) as show:
            self._play_all(importance_episodes, seed, show)

    def _play_all(self, importance_episodes: int, seed: int, show: Show) -> None:
        importance_share = importance_episodes / (self.episodes + importance_episodes)
        sampler = None
        for played in self._play(self.episodes, partial(EpisodeSeeds, seed), show):
            sampler = sampler or ImportanceSampler(self._player.problem, played, importance_share)
            self._add_weighted(played, sampler.weights(played))
            self._plain.add(played)
            if self._measure:
                self._plain_measure += self._measure(played, np.ones(played.profits.size))
        assert sampler is not None
        for played in self._play(importance_episodes, partial(sampler.seeds, seed), show):
            self._add_weighted(played, sampler.weights(played))

    def _play(self, episodes: int, seeds: Callable[[int, int], EpisodeSeeds], show: Show) -> Iterator[Played]:
        """`seeds` takes a batch's first episode and its rows. `show` gets the number of batches played in all."""
        player = self._player
        counted = self._counted_rows(episodes)
        for first in range(0, episodes, counted):
            wanted = min(counted, episodes - first)
            rows = player.rows if player.needs_full_batches else wanted
            yield player.play(seeds(first, rows), self._measure is not None).first(wanted)
            self._batches_played += 1
            show(self._batches_played)

    def _counted_rows(self, episodes: int) -> int:
        """How many episodes of each batch count."""
        if self._player.may_share_noise:
            return min(self._player.rows, max(episodes // _NOISY_BATCHES, 1))
        return self._player.rows

    def _add_weighted(self, played: Played, weights: Array) -> None:
        self._weighted.add(played, weights)
        self._risk.add(played, weights)
        if self._measure:
            self._weighted_measure += self._measure(played, weights)

    @property
    def is_weighted(self) -> bool:
        """Whether rare events matter: the plain episodes missed most of the spread, or weighting cuts it far down."""
        if self._weighted.episodes == self.episodes:
            return False
        seen_spread = self._plain.outcome().error * math.sqrt(self.episodes)
        weighted_spread = self._weighted.outcome().error * math.sqrt(self._weighted.episodes)
        return self._weighted.spread() > _MUCH_WIDER * min(seen_spread, weighted_spread)

    def outcome(self) -> Outcome:
        """Under a cap, the risk comes from all episodes, with the last shock replaced by its intensity."""
        outcome = self._counting_failures()
        if self._player.problem.max_failure_probability is None:
            return outcome
        risk, risk_error = self._risk.estimate()
        return replace(outcome, failure_probability=risk, risk_error=risk_error)

    def _counting_failures(self) -> Outcome:
        plain = self._plain.outcome()
        if self.is_weighted:
            outcome = self._weighted.outcome()
        else:
            outcome = _widened(plain, self._weighted.spread() / math.sqrt(self.episodes))
        means = self._plain.batch_means[: self.episodes // self._counted_rows(self.episodes)]
        if not (self._player.needs_full_batches and len(means) >= _FEWEST_BATCHES):
            return outcome
        # Noise that a batch's rows share shows in the batches' means, beyond what the episodes' own spread explains.
        batch_error = float(np.std(means, ddof=1)) / math.sqrt(len(means))
        if batch_error <= _CLEARLY_WIDER * plain.error:
            return outcome
        return replace(outcome, error=math.sqrt(outcome.error**2 + batch_error**2 - plain.error**2))

    def mean_measure(self) -> Array:
        """The measure's mean, over the same episodes as the outcome's."""
        if self.is_weighted:
            return np.asarray(self._weighted_measure / self._weighted.total_weight)
        return np.asarray(self._plain_measure / self.episodes)


def take_sample(player: Player, episodes: int | None, seed: int, measure: Measure | None = None) -> Sample:
    """`episodes` plain ones, by default the player's usual, and as many importance-sampled as rare events need."""
    episodes = player.usual_episodes if episodes is None else int(episodes)
    fewest = min(_FEWEST_IMPORTANCE_EPISODES, default_episodes(player.problem) // _PLAIN_PER_IMPORTANCE_EPISODE)
    importance_episodes = (
        max(episodes // _PLAIN_PER_IMPORTANCE_EPISODE, fewest) if player.allows_importance_sampling else 0
    )
    sample = Sample(player, episodes, importance_episodes, int(seed), measure)
    closer_look = max(episodes, _SECOND_LOOK * fewest)
    return Sample(player, episodes, closer_look, int(seed), measure) if sample.is_weighted else sample


def check_sampling(episodes: int | None, seed: int, deterministic: bool) -> None:
    if episodes is not None:
        checks.whole("episodes", episodes, 2, MAX_EPISODES)
    checks.whole("seed", seed, 0, 2**64 - 1)
    checks.flag("deterministic", deterministic)


def _widened(outcome: Outcome, error: float) -> Outcome:
    """With a second estimate of the error, if that is larger by more than chance."""
    return replace(outcome, error=error) if error > _CLEARLY_WIDER * outcome.error else outcome
