"""What the solvers of periodic inspection return."""

from abc import ABC, abstractmethod

import numpy as np

from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.state import State

# Revenue now counts for this share more, so that where running now and running later earn the same, it runs now.
IMPATIENCE = 1e-9
PERIODS_LABEL = "Solving the periods between readings"


class PeriodicSolution(ABC):
    """The optimum of one machine that holds its rate from one reading to the next.

    Attributes:
        problem: The problem. Its `n_intervals` and `react_to_shocks` play no part.
        lengths: The lengths of the periods between readings, in their order, shape (periods,).
        new_values: The optimal profit of a machine that is new at the start of each, shape (periods,).
    """

    problem: Problem
    lengths: Array
    new_values: Array

    @property
    def time_left(self) -> Array:
        """At the start of each period, shape (periods,)."""
        return self.lengths[::-1].cumsum()[::-1]

    @property
    @abstractmethod
    def first_rate(self) -> float:
        """The best rate for a new machine in the first period."""

    @abstractmethod
    def period_rates(self, periods: Array, state: State) -> Array:
        """The best rates, shape (rows,), in the periods with these numbers, shape (rows,). 0 at failure."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """What a new machine gets by these rates."""

    def usual_rates(self) -> Array:
        """The best rates, shape (working levels, periods), with anything else in the state at its usual value."""
        periods = np.tile(np.arange(self.lengths.size), self.problem.failure_level)
        return self.period_rates(periods, usual_states(self.problem, self.time_left)).reshape(-1, self.lengths.size)

    def rates(self, state: State) -> Array:
        """The best rates, shape (rows, 1), where the periods are the problem's own intervals."""
        later = later_intervals(state.time_left, self.problem.interval).astype(np.int64)
        return self.period_rates(np.maximum(self.lengths.size - 1 - later, 0), state)[:, None]


def usual_states(problem: Problem, time_left: Array) -> State:
    """Each working level at each time, with the times running fastest."""
    levels = np.repeat(np.arange(problem.failure_level), time_left.size)
    return problem.usual_state(levels[:, None], np.tile(time_left, problem.failure_level))
