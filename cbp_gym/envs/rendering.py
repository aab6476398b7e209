"""Record the running episodes of an env, and render them."""

from typing import Any

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.envs.episode import Episode
from cbp_gym.errors import EpisodeOverError, InputError, unknown_name
from cbp_gym.model.problem import Problem

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 8}


def check_render_mode(render_mode: str | None) -> None:
    if render_mode in ("human", "rgb_array_list"):
        raise InputError(
            f'The render_mode {render_mode!r} works for one env from gymnasium.make, and not here. Use "rgb_array".'
        )
    if render_mode not in (None, *RENDER_METADATA["render_modes"]):
        raise unknown_name("render_mode", render_mode, RENDER_METADATA["render_modes"])


class Recorder:
    """The running episode of each row of a batch."""

    def __init__(self, problem: Problem, rows: int) -> None:
        self._problems = [problem] * rows
        self._steps: list[list[tuple[Any, ...]]] = [[] for _ in range(rows)]

    @classmethod
    def for_mode(cls, render_mode: str | None, problem: Problem, rows: int) -> "Recorder | None":
        """A recorder if the env is to be rendered. Otherwise nothing is kept, which is faster."""
        check_render_mode(render_mode)
        return cls(problem, rows) if render_mode else None

    def record(self, batch: Batch, restarted: Array | None = None, rows: Array | None = None) -> None:
        """Add the state of each row, or of those masked by `rows`. The `restarted` ones begin a new record."""
        lines = batch.stepper.drawn_lines(batch.reals, batch.counts, batch.rows)
        for row, steps in enumerate(self._steps):
            if rows is not None and not rows[row]:
                continue
            if restarted is not None and restarted[row]:
                steps.clear()
                self._problems[row] = batch.problem.in_context(batch.context[row])
            time = batch.problem.horizon - batch.time_left[row]
            shared = (time, batch.level[row].copy(), batch.rate[row].copy(), batch.exposure[row])
            steps.append((*shared, *(line[row] for line in lines)))

    def episode(self, row: int) -> Episode:
        if not self._steps[row]:
            raise EpisodeOverError("There is nothing to render yet. Call reset() first.")
        columns = zip(*self._steps[row], strict=True)
        time, level, rate, exposure, *others = map(np.array, columns)
        return Episode(time, level, rate, exposure, self._problems[row], *others)

    def frame(self, row: int) -> Array:
        """One row's episode so far, as an RGB image."""
        from cbp_gym.envs.drawing import episode_image  # It loads Matplotlib.

        return episode_image(self.episode(row))
