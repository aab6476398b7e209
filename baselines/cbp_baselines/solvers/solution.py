"""What every solver returns."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from cbp_baselines.solvers.numerics.control_variate import total_shock_correction
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_LARGEST_USUAL_PROFIT = 50


class UnsolvableError(InputError):
    """The problem is valid, but beyond the exact solver."""


def scaled_tolerance(problem: Problem, tolerance: float) -> float:
    """`tolerance` as it stands for profits of 1 to 50 a machine, and in proportion outside that range."""
    if problem.profit_scale > _LARGEST_USUAL_PROFIT:
        return tolerance * (problem.profit_scale / _LARGEST_USUAL_PROFIT)
    return tolerance * min(problem.profit_scale, 1.0)


class StateRule(Protocol):
    def rates(self, state: State) -> Array:
        """The rates in a batch of valid states, shape (rows, machines)."""


@runtime_checkable
class HistoryRule(Protocol):
    def act(self, observations: Array, memory: Any, episode_start: Any) -> tuple[Array, Any]:
        """The rates and then any switches, shape (rows, action_width), and the memory for the next call."""


class HistoryControlVariate(Protocol):
    def __call__(self, actions: Array, observations: Array) -> Array:
        """What to add to the reward of the step that its batch has just taken. Shape (rows,), with a mean of 0."""


class ValueFunction(ABC):
    """What a policy is scored against, and the source of its control variate: a `Solution` or a `Bound`."""

    problem: Problem
    value: float
    error: float
    is_bound = False
    multiplier: float | None = None
    caveat: str | None = None  # What a reader of a score against it must know

    @abstractmethod
    def shock_costs(self, state: State) -> Array:
        """The value that a shock would take away.

        Args:
            state: A batch of valid states.

        Returns:
            The cost for each machine, shape (rows, machines).
        """

    def control_variate(self, batch: Batch, before: State, after: State) -> Array:
        """The value that the last step's shocks took away, less what they were expected to take. Its mean is 0.

        Args:
            batch: Episodes that stop at each shock.
            before: Their states before that step.
            after: Their states now.

        Returns:
            Shape (rows,).
        """
        problem = batch.problem
        wear = np.ascontiguousarray(batch.wear)
        decision = problem.next_decision(before.time_left)
        planned_duration = before.time_left - decision
        unshocked = replace(before, time_left=decision)
        if before.exposure is not None:
            unshocked = replace(unshocked, exposure=before.exposure + wear[:, 0] * planned_duration)
        terms = (
            self.shock_costs(before),
            self.shock_costs(unshocked),
            problem.hazard(before, wear, planned_duration),
            problem.hazard(before, wear, batch.duration),
            after.level > before.level,
        )
        return total_shock_correction(*map(np.ascontiguousarray, terms))  # One layout, so that it is compiled once.

    def history_control_variate(self, batch: Batch, may_see_more: bool) -> HistoryControlVariate | None:
        """A further control variate for each step, where values depend on the history and not on the state.

        Args:
            batch: Episodes under periodic inspection that have just begun.
            may_see_more: Whether their policy may know more than their observations.
        """
        return None

    def start_advantages(self, state: State) -> Array:
        """How much better than `value` the first state of an episode is, as it was drawn.

        Args:
            state: A batch of first states.

        Returns:
            Shape (rows,). The mean over episodes is 0.
        """
        return np.zeros(state.time_left.size)

    def head_starts(self, state: State) -> Array:
        """Another name for `start_advantages`.

        Args:
            state: As there.
        """
        return self.start_advantages(state)


class Bound(ValueFunction):
    """An upper bound on the optimum. Its `value` already includes its numerical `error`."""

    is_bound = True


class Solution(ValueFunction):
    """The continuous-time optimum, as `solve` returns it.

    Attributes:
        value: The expected profit from new machines over the whole horizon.
        error: The true optimum lies within this of `value`.
        problem: The problem that was solved.
        multiplier: Under a cap on risk, what one more unit of allowed probability would earn. Otherwise None.

    Example:
        >>> from cbp_baselines import solve
        >>> solution = solve("CBP-v0")
        >>> solution.value_at([0, 5, 9], time_left=15).round(2)
        array([11.53,  8.9 ,  2.92])
        >>> solution.rate([0, 5, 9], time_left=15).round(2)
        array([0.72, 0.45, 0.1 ])
    """

    def value_at(
        self,
        level: ArrayLike,
        time_left: ArrayLike,
        exposure: ArrayLike | None = None,
        base_rate: ArrayLike | None = None,
        context: ArrayLike | None = None,
    ) -> Any:
        """The optimal expected profit from these states. The arguments broadcast.

        Under a cap on risk it adds `multiplier × (cap − risk)`, where the profit and the risk are those from the state
        on, under the policy that keeps the cap from new. That adds nothing for a new machine with the whole horizon
        left. `advise` gives the profit for a cap that begins in another state.

        Args:
            level: The wear level. In a fleet, its last axis runs over the machines. For a declared system, one of its
                states or a list of them. With orders or a market, a dict of `level`, `wait` and `market` will do too.
            time_left: The time to the maintenance.
            exposure: For an unknown base rate, the integral of the wear curve so far. By default 0.
            base_rate: For the Oracle's solution, the true rate. Without it, the value is the posterior's mean.
            context: The index in a list of contexts, which such a problem needs.

        Returns:
            A number, or an array of the arguments' common shape.
        """
        state, shape = self._checked_state(level, time_left, exposure, base_rate, context)
        return self.values(state).reshape(shape)[()]

    def rate(
        self,
        level: ArrayLike,
        time_left: ArrayLike,
        exposure: ArrayLike | None = None,
        base_rate: ArrayLike | None = None,
        context: ArrayLike | None = None,
    ) -> Any:
        """The optimal production rate in these states. The arguments broadcast.

        Args:
            level: As for `value_at`.
            time_left: As for `value_at`.
            exposure: As for `value_at`.
            base_rate: The true rate, which the Oracle's solution needs.
            context: As for `value_at`.

        Returns:
            A number, or an array of the arguments' common shape. A fleet adds a last axis over the machines.
        """
        state, shape = self._checked_state(level, time_left, exposure, base_rate, context)
        return self.rates(state).reshape(shape + self.problem.machine_shape)[()]

    @abstractmethod
    def values(self, state: State) -> Array:
        """`value_at`, with no checks.

        Args:
            state: A batch of valid states.

        Returns:
            Shape (rows,).
        """

    @abstractmethod
    def rates(self, state: State) -> Array:
        """`rate`, with no checks.

        Args:
            state: A batch of valid states.

        Returns:
            Shape (rows, machines).
        """

    def _checked_state(self, level: Any, time_left: Any, *others: Any) -> tuple[State, tuple[int, ...]]:
        return _checked_state(self.problem, level, time_left, *others)

    def __repr__(self) -> str:
        return f"Solution(value={self.value:.9g}, error={self.error:.2g})"


def _checked_state(
    problem: Problem, level: Any, time_left: Any, exposure: Any, base_rate: Any, context: Any
) -> tuple[State, tuple[int, ...]]:
    """A user's arguments as a flat batch of states, and the shape that they broadcast to."""
    levels = _checked_levels(problem, level)
    others = {"time_left": checks.within("time_left", time_left, problem.horizon)}
    if problem.prior:
        others["exposure"] = checks.within("exposure", 0 if exposure is None else exposure, problem.prior.max_exposure)
    elif exposure is not None:
        raise InputError("exposure applies only to an unknown base rate. Leave it out.")
    if base_rate is not None:
        if not problem.shows_drawn_rate:
            raise InputError("base_rate applies only to an env with observe_base_rate=True. Leave it out.")
        others["base_rate"] = checks.within("base_rate", base_rate, checks.LARGEST)
    if (context is None) == bool(problem.contexts):
        raise InputError("context must be given for a list of contexts, such as CBP-Context-v0's, and for no other.")
    if context is not None:
        others["context"] = checks.whole_array("context", context, len(problem.contexts) - 1)
    shape = np.broadcast_shapes(levels.shape[:-1], *(each.shape for each in others.values()))
    levels = np.broadcast_to(levels, (*shape, problem.machines)).reshape(-1, problem.machines)
    flat = {name: np.broadcast_to(each, shape).flatten() for name, each in others.items()}
    state = State(levels.copy(), **flat)
    if (state.level > problem.failure_levels(state)).any():
        raise InputError("level must be at most the failure level of its context.")
    return state, shape


def _checked_levels(problem: Problem, level: Any) -> Array:
    """Shape (..., machines)."""
    highest = max((context.failure_level for context in problem.contexts), default=problem.failure_level)
    levels = checks.whole_array("level", level, highest)
    if not problem.machine_shape:
        return levels[..., None]
    if levels.shape[-1:] != problem.machine_shape:
        raise InputError(f"level must hold a level for each of the {problem.machines} machines, on its last axis.")
    return levels
