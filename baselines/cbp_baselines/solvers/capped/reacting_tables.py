"""Tables of rates for one known machine that decides at each shock, and their exact outcomes.

Each interval is cut into periods. A step holds the rate of the period in which it began, up to the next shock or
decision time. The level and that period form a Markov chain, which uniformisation follows to rounding error.
"""

import math
from dataclasses import dataclass

import numpy as np

from cbp_baselines.solvers.known.hjb import KnownRateSolution
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.solution import StateRule
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.state import State

_USUAL_PERIODS = 32  # Few intervals are halved until the horizon has up to this many.
_EDGE = 1e-5  # A time within this share of a period above its start counts as that start, despite float32.
_MOST_JUMPS = 30.0  # Expected in one pass of uniformisation
_NEGLIGIBLE = 1e-20  # A probability of that many jumps


class ReactingTables:
    """`RateTables` under continuous monitoring.

    Args:
        problem: One machine with a known base rate.
        intervals: The number of evenly spaced decision times.
        tolerance: For the continuous-time solutions whose rates are tabulated.
        fewest_cuts: Each interval has at least this many periods.
    """

    def __init__(self, problem: Problem, intervals: int, tolerance: float, fewest_cuts: int = 1) -> None:
        self.problem = problem
        self._intervals = intervals
        self._tolerance = tolerance
        self._cuts = max(int(2 ** math.floor(math.log2(_USUAL_PERIODS / intervals))), fewest_cuts)
        self._period = problem.horizon / (intervals * self._cuts)

    def best(self, failure_charge: float) -> Array:
        return self.tabulate(KnownRateSolution(self.problem, self._tolerance, failure_charge))

    def tabulate(self, rule: StateRule) -> Array:
        """The rule's rates halfway through the usual step of each period."""
        periods_to_hold = self._cuts - np.arange(self._cuts) - 0.5
        periods_to_hold[0] = self._cuts  # Most steps of the first begin at the decision time.
        later_periods = self._cuts * np.arange(self._intervals)[::-1, None]
        midpoints = self._period * (later_periods + periods_to_hold / 2).ravel()
        levels = np.arange(self.problem.failure_level + 1)
        states = State(np.tile(levels, midpoints.size)[:, None], np.repeat(midpoints, levels.size))
        return rule.rates(states).reshape(midpoints.size, levels.size)

    def outcome(self, table: Array) -> Outcome:
        problem = self.problem
        shape = (self._intervals, self._cuts, -1)
        intensities = problem.base_rates[0] * problem.wear[0](table)
        revenues = problem.revenue(table) - problem.idle_revenue
        final, revenue = _follow(intensities.reshape(shape), revenues.reshape(shape), self._period)
        revenue += problem.idle_revenue * problem.horizon
        return Outcome(revenue, float(final @ problem.costs), min(float(final[-1]), 1.0), 0.0)

    def periods(self, time_left: Array) -> Array:
        """The period that holds each time."""
        later = later_intervals(time_left, self._cuts * self._period)
        later_in_interval = np.ceil(time_left / self._period - later * self._cuts - _EDGE) - 1
        later_periods = later * self._cuts + later_in_interval.clip(0, self._cuts - 1)
        return np.asarray(self._intervals * self._cuts - 1 - later_periods, np.int64)


@dataclass(frozen=True, eq=False)
class TableRule:
    """A table as a `StateRule`."""

    tables: ReactingTables
    table: Array

    def rates(self, state: State) -> Array:
        return np.asarray(self.table[self.tables.periods(state.time_left)[:, None], state.level])

    def outcome(self) -> Outcome:
        return self.tables.outcome(self.table)


@compiled
def _follow(intensities: Array, revenues: Array, period: float) -> tuple[Array, float]:
    """The final distribution of the level, and the revenue. The arrays have shape (intervals, cuts, levels)."""
    intervals, cuts, levels = intensities.shape
    distribution = np.zeros((cuts, levels))  # By the period in which the step began
    distribution[0, 0] = 1.0
    revenue = 0.0
    for interval in range(intervals):
        jump_rate = max(intensities[interval].max(), 1e-3 / period)
        passes = math.ceil(jump_rate * period / _MOST_JUMPS)
        for cut in range(cuts):
            for _ in range(passes):
                revenue += _pass(
                    distribution, cut, intensities[interval], revenues[interval], jump_rate, period / passes
                )
        for cut in range(1, cuts):
            for level in range(levels):
                distribution[0, level] += distribution[cut, level]
                distribution[cut, level] = 0.0
    return distribution[0], revenue


@compiled
def _pass(
    distribution: Array, cut: int, intensities: Array, revenues: Array, jump_rate: float, duration: float
) -> float:
    """Advance `distribution` by `duration` in period `cut`, and return the revenue. Only some jumps are shocks."""
    levels = distribution.shape[1]
    expected_jumps = jump_rate * duration
    after_jumps = distribution.copy()
    distribution[:] = 0.0
    probability = math.exp(-expected_jumps)
    probability_of_more = -math.expm1(-expected_jumps)
    revenue = 0.0
    jumps = 0
    while jumps <= expected_jumps or probability > _NEGLIGIBLE:
        for level in range(levels - 1, -1, -1):  # Downwards, so that no probability moves twice.
            for began in range(cut + 1):
                here = after_jumps[began, level]
                distribution[began, level] += probability * here
                if level < levels - 1:
                    revenue += here * revenues[began, level] * probability_of_more / jump_rate
                    shocked = here * intensities[began, level] / jump_rate
                    after_jumps[began, level] -= shocked
                    after_jumps[cut, level + 1] += shocked
        jumps += 1
        probability *= expected_jumps / jumps
        probability_of_more -= probability
    return revenue
