"""A batch of episodes. Every environment and the simulator hold one."""

import secrets
from collections.abc import Callable, Sequence
from typing import Any, cast

import numba
import numpy as np
from numba.extending import is_jitted
from numpy import ndarray  # Looking it up in `np` would cost 1% of a small batch's step.

from cbp_gym.arrays import Array
from cbp_gym.dynamics import kernel
from cbp_gym.dynamics.episodes import Episodes
from cbp_gym.dynamics.fresh import FreshArrays
from cbp_gym.dynamics.handover import Handover
from cbp_gym.dynamics.meter import counted, current_meter, enrol
from cbp_gym.dynamics.stepping import stepper_of
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import check_actions, not_finite
from cbp_gym.model.starts import Start
from cbp_gym.model.state import State

FLOAT32 = np.dtype(np.float32)
_NOT_STORED = ("stepper", "packed", "_observe", "_step", "_direct_step", "_meter")


def derive_seed(seed: int, purpose: int) -> int:
    """A batch's first seed. Rows count up from it, so neighbouring seeds must be spread apart."""
    entropy = [checks.whole("seed", seed, 0, 2**64 - 1), purpose]
    return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])


class Batch:
    """`rows` episodes of one problem. Its arrays are live views, which the next step overwrites.

    With `direct`, `step` calls the compiled code itself, and not through `advance`. It has made sure of the actions'
    type, so it can skip numba's dispatch on types, which is a tenth of a small batch's step.

    With `is_env`, it belongs to an env, and a `StepMeter` can count its steps.

    Attributes:
        level, rate, wear, base_rates: As in `Episodes`, but of shape (rows, machines).
        time_left, later_intervals, exposure, context, duration, reward: As in `Episodes`, shape (rows,).
        ended: Which rows have no running episode, shape (rows,).
        endings: How many episodes the last step ended.
        stepper: The kernels, and what the flat arrays mean.
        packed, reals, counts: The flat arrays that the kernels take.
        info_columns: Each key of the info, with its values.
    """

    def __init__(self, problem: Problem, rows: int, direct: bool = False, is_env: bool = False) -> None:
        most_rows = min(checks.MAX_ROWS, checks.MAX_CELLS // problem.machines)
        self.problem = problem
        self.rows = checks.whole("The number of envs", rows, 1, most_rows)
        self.reals, self.counts = stepper_of(problem).allocate(self.rows)
        self.ended = np.ones(self.rows, bool)
        self.endings = 0
        self._is_direct = direct
        self._is_env = is_env
        self._handover: Handover | None = None
        self._blank_observations = FreshArrays((self.rows, problem.layout.width), FLOAT32)
        # Float32 actions of this shape need no check outside the kernel. Discrete ones always do.
        self._unchecked_shape = None if problem.n_rates else (self.rows, problem.action_width)
        self._begin_stepping()
        self.seed(secrets.randbits(64))

    def _attach(self) -> None:
        """Find the kernels, and name the parts of the flat arrays."""
        self.stepper = stepper_of(self.problem)
        self.packed = self.stepper.packed
        self.find_kernels()
        episodes = self.episodes()
        rows = slice(self.rows)
        machines = slice(self.problem.machines)
        self.level = episodes.level.T[rows, machines]
        self.rate = episodes.rate.T[rows, machines]
        self.wear = episodes.wear.T[rows, machines]
        self.time_left = episodes.time_left[rows]
        self.exposure = episodes.exposure[rows]
        self.context = episodes.context[rows]
        self.duration = episodes.duration[rows]
        self.reward = episodes.reward[rows]
        self.base_rates = episodes.base_rate.T[rows, machines]
        self.later_intervals = episodes.later_intervals[rows]
        self._seeds = episodes.seed[rows]
        self._episode_numbers = episodes.episode[rows]
        self.info_columns: list[tuple[str, Array]] = []
        lines = episodes._asdict() | self.stepper.own_info(self.reals, self.counts, self.rows)
        for key in self.problem.layout.info:
            if key not in lines:
                raise unknown_name("key of the layout's info:", key, lines)
            column = lines[key].T[rows]
            if column.ndim == 2:
                column = column[:, machines if self.problem.machine_shape else 0]
            self.info_columns.append((key, column))

    @property
    def base_rate(self) -> Array:
        """The first machine's, shape (rows,)."""
        return self.base_rates[:, 0]

    def episodes(self) -> Episodes:
        """All the views that the kernels have. Only some are attributes: with 30, Python reads each more slowly."""
        return self.stepper.episodes(self.reals, self.counts, self.rows)

    def _begin_stepping(self) -> None:
        self._meter = current_meter() if self._is_env else None
        self._attach()
        if self._is_env:
            enrol(self)

    def find_kernels(self) -> None:
        """Choose the code that steps it now."""
        observe = self.stepper.observe
        step = self.stepper.step
        direct_step = self._find_direct_step(step) if self._is_direct else None
        if self._handover:
            observe = self._handover.observe
            step = self._step_in_handover
            direct_step = None
        if self._is_env:
            step = counted(step, self.rows, self._meter)
            direct_step = direct_step and counted(direct_step, self.rows, self._meter)
        self._observe = observe
        self._step = step
        self._direct_step = direct_step

    def change(self, problem: Problem) -> None:
        """Have each row's next episode play `problem`, whose observations and actions have the same shapes."""
        stepper_of(problem)  # Whatever it refuses, it refuses before anything has changed.
        self._handover = self._handover or Handover(self.problem, self.rows)
        self._handover.change(problem)
        self.problem = problem
        self._attach()

    def _step_in_handover(self, *arguments: Any) -> int:
        assert self._handover is not None
        endings = self._handover.step(*arguments)
        self._end_handover_if_over()
        return endings

    def _end_handover_if_over(self) -> None:
        if self._handover and self._handover.is_over:
            self._handover = None
            self.find_kernels()

    def _find_direct_step(self, step: Any) -> Callable[..., int]:
        """The code that numba compiles for the step's usual arguments. It does not check the types that it is given."""
        if not is_jitted(step):  # As under NUMBA_DISABLE_JIT.
            return cast(Callable[..., int], step)
        actions = np.zeros((self.rows, self.problem.action_width), FLOAT32)
        examples = (self.packed, self.reals, self.counts, self.ended, actions, next(self._blank_observations), False)
        return cast(Callable[..., int], step.compile(tuple(map(numba.typeof, examples))))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _NOT_STORED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_shown" in state:  # Only release 0.1 had it. `cbp_gym.released` replaces such a batch.
            return
        for name in ("reals", "counts", "ended"):
            # joblib and Dask hand large arrays to a worker read-only.
            setattr(self, name, np.require(state[name], requirements=["WRITEABLE", "ENSUREARRAY"]))
        self._begin_stepping()  # Copying and pickling turn views into arrays of their own.

    def seed(self, seeds: int | Sequence[int | None], offsets: Array | None = None) -> None:
        """Make each row's next episode the first of its seed. In a list, None skips a row.

        One seed counts up along the rows, or has their `offsets` (rows,) added.
        """
        rows: Array | slice
        if checks.is_list(seeds):
            given = checks.listed("seed", seeds, self.rows, self.rows, "seeds, one an env")
            rows = np.flatnonzero([seed is not None for seed in given])
            wrapped = np.array([_wrap(seed) for seed in given if seed is not None], np.uint64)
        else:
            rows = slice(None)
            wrapped = _wrap(seeds) + np.asarray(np.arange(self.rows) if offsets is None else offsets, np.uint64)
        self._seeds[rows] = wrapped.view(np.int64)
        self._episode_numbers[rows] = -1

    def go_on_from(self, other: "Batch") -> None:
        """Make each row's next episode the one that `other` would have played next."""
        self._seeds[:] = other._seeds
        self._episode_numbers[:] = other._episode_numbers

    def seeds(self) -> tuple[int, ...]:
        """Each row's, modulo 2**64."""
        return tuple(self._seeds.view(np.uint64).tolist())

    def reset(self, mask: Array | None = None, start: Start | None = None) -> Array:
        """Begin the next episode of the rows in `mask` (rows,), and return all observations, shape (rows, width)."""
        mask = np.ones(self.rows, bool) if mask is None else mask.copy()
        self.stepper.reset(self.reals, self.counts, mask, start)
        if self._handover:
            self._handover.release(mask)
            self._end_handover_if_over()
        self.ended[mask] = False
        return self.observe()

    def observe(self) -> Array:
        observations = next(self._blank_observations)
        self._observe(self.packed, self.reals, self.counts, observations)
        return observations

    def step(self, actions: Any, restart: bool = False) -> Array:
        """Advance the running rows, and observe. Ended rows begin anew if `restart`, and otherwise stand still."""
        usual = type(actions) is ndarray and actions.dtype is FLOAT32 and actions.shape == self._unchecked_shape
        if not (usual and actions.flags.carray):
            actions = check_actions(self.problem, actions, (self.rows,), self.ended)
        if self._direct_step is None:
            return self.advance(actions, restart)
        out = next(self._blank_observations)
        self.endings = self._direct_step(self.packed, self.reals, self.counts, self.ended, actions, out, restart)
        if self.endings == kernel.NOT_FINITE:
            raise not_finite()
        return out

    def advance(self, checked: Array, restart: bool = False) -> Array:
        """`step`, for actions that are already a C-ordered float32 array of shape (rows, entries)."""
        observations = next(self._blank_observations)
        self.endings = self._step(self.packed, self.reals, self.counts, self.ended, checked, observations, restart)
        if self.endings == kernel.NOT_FINITE:
            raise not_finite()
        return observations

    def next_decision(self) -> Array:
        """The time left at each row's next evenly spaced decision time."""
        return np.asarray(self.later_intervals * self.problem.interval)

    def state(self) -> State:
        """A copy of what an agent could know, at full precision."""
        return self.stepper.read(self.reals, self.counts, self.rows)

    def costs_and_failures(self) -> tuple[Array, Array]:
        """Of ended episodes: all that each has paid, shape (rows,), and which machines failed, (rows, machines)."""
        return self.stepper.costs_and_failures(self.reals, self.counts, self.rows)

    # The info in three forms. The first two run once a step, so they are loops: a comprehension costs a call.

    def info(self) -> dict[str, Array]:
        """The info of all rows, as a new array a key."""
        info = {}
        for key, column in self.info_columns:
            info[key] = column.copy()
        return info

    def row_info(self, row: int) -> dict[str, Any]:
        """The info of one row, in Python numbers. A fleet has an array where each machine has a value."""
        info = {}
        for key, column in self.info_columns:
            info[key] = column.item(row) if column.ndim == 1 else column[row].copy()
        return info

    def row_infos(self, shared: dict[str, Any]) -> list[dict[str, Any]]:
        """`row_info` of every row, each with the items of `shared` added."""
        # These dicts are most of the cost of a step in Stable-Baselines3. Copies fill twice as fast as new ones grow.
        template = dict(self.info_columns, **shared)
        infos = list(map(dict.copy, [template] * self.rows))
        for key, column in self.info_columns:
            values = column.tolist() if column.ndim == 1 else column.copy()
            for info, value in zip(infos, values):  # noqa: B905 (equally long, and `strict` slows a small batch)
                info[key] = value
        return infos


def _wrap(seed: Any) -> np.uint64:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return np.uint64(int(seed) % 2**64)
