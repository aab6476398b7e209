"""A batch of episodes. Every environment and the simulator hold one."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from cbp_gym.arrays import Array
from cbp_gym.dynamics import kernel
from cbp_gym.dynamics.packing import pack_problem
from cbp_gym.dynamics.starts import Start
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.actions import check_actions, not_finite
from cbp_gym.model.problem import Problem, State
from cbp_gym.model.variants import Fleet, UnknownRate

_FLOAT32 = np.dtype(np.float32)


def observation_space(problem: Problem) -> spaces.Box:
    return spaces.Box(-1, 1, (len(problem.observation_names),), np.float32)


def derive_seed(seed: int, purpose: int) -> int:
    """A batch's first seed. Rows count up from it, so neighbouring seeds must be spread apart."""
    entropy = [checks.whole("seed", seed, 0, 2**64 - 1), purpose]
    return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])


class Batch:
    """`rows` episodes of one problem.

    The public arrays are live views that the next step overwrites. `level` and `rate` have a column a machine.
    """

    def __init__(self, problem: Problem, rows: int) -> None:
        most = min(checks.MAX_ROWS, checks.MAX_CELLS // problem.machines)
        self.problem = problem
        self.rows = checks.whole("The number of envs", rows, 1, most)
        self.model = pack_problem(problem)
        # Lines a power of two apart would all fall into the same cache sets.
        columns = self.rows + 24 * (self.rows >= 64)
        self.reals = np.zeros((kernel.PER_MACHINE + kernel.MACHINE_LINES * problem.machines, columns))
        self.counts = np.zeros((kernel.LEVEL + problem.machines, columns), np.int64)
        self.ended = np.ones(self.rows, bool)
        self.endings = 0
        self._observation_shape = (self.rows, len(problem.observation_names))
        self._action_shape = None if problem.n_rates else (self.rows, problem.machines)
        self._is_fleet = isinstance(problem, Fleet)
        self._prior = (problem.prior_shape, problem.prior_rate) if isinstance(problem, UnknownRate) else None
        self._make_views()
        self.seed(secrets.randbits(64))

    def _make_views(self) -> None:
        reals = self.reals[:, : self.rows]
        self.time_left = reals[kernel.TIME_LEFT]
        self.exposure = reals[kernel.EXPOSURE]
        self.reward = reals[kernel.REWARD]
        self.span = reals[kernel.SPAN]
        self.base_rate = reals[kernel.PER_MACHINE + kernel.BASE_RATE]
        self.rate = reals[kernel.PER_MACHINE + kernel.RATE :: kernel.MACHINE_LINES].T
        self.wear = reals[kernel.PER_MACHINE + kernel.WEAR :: kernel.MACHINE_LINES].T
        self.level = self.counts[kernel.LEVEL :, : self.rows].T
        self._shown = (self.level, self.rate) if self._is_fleet else (self.level[:, 0], self.rate[:, 0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copying and pickling turn views into arrays of their own.
        vars(self).update(state)
        self._make_views()

    def seed(self, seeds: int | Sequence[int | None]) -> None:
        """Make each row's next episode the first of its seed. One seed counts up along the rows."""
        lines = self.counts[:, : self.rows]
        if not checks.is_list(seeds):
            lines[kernel.SEED] = (_wrap(seeds) + np.arange(self.rows, dtype=np.uint64)).view(np.int64)
            lines[kernel.EPISODE] = -1
            return
        given = checks.listed("seed", seeds, self.rows, self.rows, "seeds, one an env")
        wrapped = {row: _wrap(seed) for row, seed in enumerate(given) if seed is not None}
        lines[kernel.SEED, list(wrapped)] = np.array(list(wrapped.values()), np.uint64).view(np.int64)
        lines[kernel.EPISODE, list(wrapped)] = -1

    def reset(self, mask: Array | None = None, start: Start | None = None) -> Array:
        """Begin the next episode of the masked rows, and return every row's observation."""
        mask = np.ones(self.rows, bool) if mask is None else mask.copy()
        if start is not None:
            self.level[mask], self.time_left[mask], self.exposure[mask] = (
                start.levels,
                start.time_left,
                start.exposure,
            )
        kernel.reset(self.model, self.reals, self.counts, mask, start is not None)
        if start is not None and start.base_rate is not None:
            self.base_rate[mask] = start.base_rate
        self.ended[mask] = False
        return self.observe()

    def observe(self) -> Array:
        observations = np.empty(self._observation_shape, _FLOAT32)
        kernel.observe(self.model, self.reals, self.counts, observations)
        return observations

    def step(self, actions: Any, restart: bool = False) -> Array:
        """Advance the running rows. Ended rows begin anew if `restart`, and otherwise stand still."""
        usual = type(actions) is np.ndarray and actions.dtype is _FLOAT32 and actions.shape == self._action_shape
        if not (usual and actions.flags.carray):
            actions = check_actions(self.problem, actions, (self.rows,), self.ended)
        return self.advance(actions, restart)

    def advance(self, checked: Array, restart: bool = False) -> Array:
        """`step`, for actions that are already a C-ordered float32 array of rows × machines."""
        observations = np.empty(self._observation_shape, _FLOAT32)
        self.endings = kernel.step(self.model, self.reals, self.counts, self.ended, checked, observations, restart)
        if self.endings < 0:
            raise not_finite()
        return observations

    def next_decision(self) -> Array:
        """The time left at each row's next evenly spaced decision time."""
        return np.asarray(self.reals[kernel.TICK, : self.rows] * self.problem.interval)

    def state(self) -> State:
        """A copy of what the observations show, at full precision."""
        problem = self.problem
        if not isinstance(problem, UnknownRate):
            return State(self.level.copy(), self.time_left.copy())
        base_rate = self.base_rate.copy() if problem.observe_base_rate else None
        return State(self.level.copy(), self.time_left.copy(), self.exposure.copy(), base_rate)

    def info(self) -> dict[str, Array]:
        """The info of every row, as a new array a key."""
        level, rate = self._shown
        info = {"level": level.copy(), "time_left": self.time_left.copy(), "rate": rate.copy()}
        if self._prior:
            info["posterior_shape"] = level + self._prior[0]
            info["posterior_rate"] = self.exposure + self._prior[1]
        return info

    def row_info(self, row: int) -> dict[str, Any]:
        levels, rates = self._shown
        if self._is_fleet:
            return {"level": levels[row].copy(), "time_left": self.time_left.item(row), "rate": rates[row].copy()}
        info = {"level": levels.item(row), "time_left": self.time_left.item(row), "rate": rates.item(row)}
        if self._prior:
            info["posterior_shape"] = info["level"] + self._prior[0]
            info["posterior_rate"] = self.exposure.item(row) + self._prior[1]
        return info

    def row_infos(self) -> list[dict[str, Any]]:
        """`row_info` of every row, built faster."""
        info = self.info()
        columns = [list(column) if column.ndim > 1 else column.tolist() for column in info.values()]
        infos = [{"level": x, "time_left": t, "rate": s} for x, t, s in zip(*columns[:3], strict=True)]
        for key, column in zip(list(info)[3:], columns[3:], strict=True):
            for row, value in zip(infos, column, strict=True):
                row[key] = value
        return infos


def _wrap(seed: Any) -> np.uint64:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return np.uint64(int(seed) % 2**64)


def encode(problem: Problem, state: State) -> Array:
    """The observations that an env shows in these states."""
    size, chunk = state.time_left.size, 65_536
    parts = []
    for first in range(0, size, chunk):
        rows = slice(first, first + chunk)
        batch = Batch(problem, min(chunk, size - first))
        batch.level[:], batch.time_left[:] = state.level[rows], state.time_left[rows]
        if state.exposure is not None:
            batch.exposure[:] = state.exposure[rows]
        if state.base_rate is not None:
            batch.base_rate[:] = state.base_rate[rows]
        parts.append(batch.observe())
    return np.concatenate(parts)
