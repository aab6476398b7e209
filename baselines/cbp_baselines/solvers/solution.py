"""What every solver returns."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem, State
from cbp_gym.model.variants import Fleet, UnknownRate


class UnsolvableError(InputError):
    """The problem is valid, but beyond the exact solver."""


def scaled_tolerance(problem: Problem, tolerance: float) -> float:
    """`tolerance` as it stands for profits of 1 to 50 a machine, and in proportion outside that range."""
    return tolerance * (problem.money / 50 if problem.money > 50 else min(problem.money, 1.0))


class Yardstick(ABC):
    """A value function to score against: the optimum or, if `is_bound`, an upper bound on it."""

    problem: Problem
    value: float
    error: float
    is_bound = False

    @abstractmethod
    def shock_costs(self, state: State) -> Array:
        """The value that a shock would take away, with a column a machine."""

    def head_starts(self, state: State) -> Array:
        """How much better than `value` each episode's first state is. The mean over episodes is 0."""
        return np.zeros(state.time_left.size)


class Solution(Yardstick):
    """The continuous-time optimum.

    `value` is the expected profit from new machines over the whole horizon, and the true optimum lies within
    `error` of it.
    """

    def value_at(
        self,
        level: ArrayLike,
        time_left: ArrayLike,
        exposure: ArrayLike | None = None,
        base_rate: ArrayLike | None = None,
    ) -> Any:
        """The optimal expected profit from these states. The arguments broadcast.

        In a fleet, the last axis of `level` runs over the machines. An unknown rate takes the `exposure` so
        far (0 by default). The Oracle's solution also takes the true `base_rate`, and without it averages over
        the posterior.
        """
        state, shape = self._state(level, time_left, exposure, base_rate)
        return self.values(state).reshape(shape)[()]

    def rate(
        self,
        level: ArrayLike,
        time_left: ArrayLike,
        exposure: ArrayLike | None = None,
        base_rate: ArrayLike | None = None,
    ) -> Any:
        """The optimal rate in these states; in a fleet, one a machine. The arguments are `value_at`'s."""
        state, shape = self._state(level, time_left, exposure, base_rate)
        return self.rates(state).reshape((*shape, self.problem.machines) if isinstance(self.problem, Fleet) else shape)[
            ()
        ]

    @abstractmethod
    def values(self, state: State) -> Array:
        """`value_at` for a batch of valid states."""

    @abstractmethod
    def rates(self, state: State) -> Array:
        """`rate` for a batch of valid states, with a column a machine."""

    def __repr__(self) -> str:
        return f"Solution(value={self.value:.9g}, error={self.error:.2g})"

    def _state(self, level: Any, time_left: Any, exposure: Any, base_rate: Any) -> tuple[State, tuple[int, ...]]:
        problem = self.problem
        levels = _within("level", level, problem.failure_level)
        if (levels != np.rint(levels)).any():
            raise InputError("level must hold whole numbers.")
        if not isinstance(problem, Fleet):
            levels = levels[..., None]
        elif levels.shape[-1:] != (problem.machines,):
            raise InputError(f"level must hold a level for each of the {problem.machines} machines, on its last axis.")
        others = {"time_left": _within("time_left", time_left, problem.horizon)}
        if isinstance(problem, UnknownRate):
            others["exposure"] = _within("exposure", 0 if exposure is None else exposure, problem.max_exposure)
        elif exposure is not None:
            raise InputError("exposure applies only to an unknown base rate. Leave it out.")
        if base_rate is not None:
            if not (isinstance(problem, UnknownRate) and problem.observe_base_rate):
                raise InputError("base_rate applies only to an env with observe_base_rate=True. Leave it out.")
            others["base_rate"] = _within("base_rate", base_rate, 1e15)
        shape = np.broadcast_shapes(levels.shape[:-1], *(each.shape for each in others.values()))
        levels = np.broadcast_to(levels, (*shape, problem.machines)).reshape(-1, problem.machines)
        flat = {name: np.broadcast_to(each, shape).flatten() for name, each in others.items()}
        return State(levels.astype(np.int64), **flat), shape


def _within(name: str, given: Any, high: float) -> Array:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {given!r:.60}.") from None
    outside = ~((values >= 0) & (values <= high * (1 + 1e-9)))
    if outside.any():
        raise InputError(f"{name} must lie from 0 to {high:g}, not at {values[outside][0]:g}.")
    return np.asarray(np.minimum(values, high))
