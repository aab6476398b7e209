"""The times of the engine's grid, the states on it, and the rule that a policy on it stands for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.model import cycling_jumps
from cbp_baselines.engine.periodic_step import terms_a_step
from cbp_baselines.solvers.limits import blocks
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.state import State

_SECONDS_A_REACTING_STEP = 100e-9
_SECONDS_A_TERM = 10e-9  # Of a periodic step


class StepStarts(NamedTuple):
    """Where some steps begin. Each array has shape (rows,).

    Attributes:
        intervals: Counted from the first.
        states: Their numbers.
        shares_left: How much of the interval is left, from above 0 up to 1.
        at_decision: Whether the switches are read.
    """

    intervals: Array
    states: Array
    shares_left: Array
    at_decision: Array


def step_starts(problem: Problem, state: State) -> StepStarts:
    later = later_intervals(state.time_left, problem.interval)
    shares_left = (state.time_left / problem.interval - later).clip(0, 1)
    at_decision = shares_left > 1 - 1e-12 if state.at_decision is None else state.at_decision
    intervals = np.maximum(problem.n_intervals - 1 - later.astype(np.int64), 0)
    return StepStarts(intervals, problem.state_numbers(state), shares_left, at_decision)


def column_shares(cells: int) -> Array:
    """How much of the interval is left in each column."""
    return np.append(np.arange(1, cells + 1) / max(cells, 1), 1.0)


def decision_column(columns: int) -> Array:
    """A mask of the last column."""
    return np.asarray(np.arange(columns) == columns - 1)


def times_left(problem: Problem, shares_left: Array) -> Array:
    """In each interval, from `shares_left` of shape (columns,) or (intervals, columns). The result has the latter."""
    later = np.arange(problem.n_intervals)[::-1, None]
    return np.asarray(np.minimum((later + shares_left) * problem.interval, problem.horizon))


def running_states_at(problem: Problem, time_left: Array, at_decision: Array) -> State:
    """In the order (intervals, states, columns), for times (intervals, columns) and a mask (columns,)."""
    shape = (problem.n_intervals, problem.n_running_states, time_left.shape[1])
    parts = (np.arange(shape[1])[:, None], time_left[:, None], at_decision)
    return problem.numbered_states(*(np.broadcast_to(part, shape).ravel() for part in parts))


def all_starts(shape: tuple[int, ...], shares_left: Array, at_decision: Array | bool) -> StepStarts:
    """Every interval, state and column of `shape`. The other arguments broadcast to it."""
    intervals, states, _ = np.indices(shape).reshape(3, -1)
    return StepStarts(
        intervals, states, *(np.broadcast_to(part, shape).flatten() for part in (shares_left, at_decision))
    )


def coarser(policy: ActionDistribution, factor: int) -> ActionDistribution:
    """The policy on a grid with this many times fewer cells."""
    cells = policy.shape[2] - 1
    return policy.take(np.append(np.arange(factor - 1, cells, factor), cells), axis=2)


def seconds_a_step(problem: Problem) -> float:
    """About what the engine takes for one step at given rates."""
    if not problem.react_to_shocks:
        return _SECONDS_A_TERM * terms_a_step(problem)
    return _SECONDS_A_REACTING_STEP + _SECONDS_A_TERM * cycling_jumps(problem)


def interval_blocks(problem: Problem, policy: ActionDistribution) -> list[slice]:
    """Runs of intervals that a kernel takes in one call."""
    steps = int(np.prod(policy.shape)) * policy.joint_options
    return blocks(problem.n_intervals, steps * seconds_a_step(problem))


@dataclass(frozen=True, eq=False)
class GridRule:
    """A `StateRule` that plays the nearest column of a policy that does not sample.

    `notable_loss` is about the most that it earns below the optimum that it stands for, if that is worth a warning.
    """

    problem: Problem
    policy: ActionDistribution
    notable_loss: float = 0.0

    def rates(self, state: State) -> Array:
        return self._actions(state).rates[..., 0]

    def switches(self, state: State) -> Array:
        return self._actions(state).switches > 0

    def _actions(self, state: State) -> ActionDistribution:
        starts = step_starts(self.problem, state)
        cells = self.policy.shape[2] - 1
        nodes = np.maximum(np.rint(starts.shares_left * cells).astype(np.int64), 1)
        return self.policy[starts.intervals, starts.states, np.where(starts.at_decision, cells, nodes - 1)]
