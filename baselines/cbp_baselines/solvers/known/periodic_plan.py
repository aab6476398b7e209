"""The optimum for a known base rate, under readings at any times. Values are relative to a failed machine's."""

import math

import numpy as np

from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.periodic_solution import IMPATIENCE, PERIODS_LABEL, PeriodicSolution
from cbp_baselines.solvers.rates.held_rate import candidate_rates, maximise_rates, spread_rates
from cbp_baselines.solvers.rates.shock_law import count_probabilities, counts_that_matter, failure_risk, uptime_share
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_SEARCH_POINTS = 2049
_FEWER_RATES = 256  # For a problem that is too large for those

# Work is counted and not timed, so that every computer gives the same answer. Its unit is about a nanosecond.
_MAX_WORK = 1.5e9
_WORK_A_PERIOD = 40_000  # Python's own
_WORK_AN_ACTION_VALUE = 2
_COUNTS_A_WORK = 16  # Terms of a matrix product
_SETUP_PERIODS = 200  # The closed forms for one length cost as much as this many stretches.


class Period:
    """What holding each of some rates does over one stretch.

    Attributes:
        length: The stretch's length.
        shocks: The expected number of shocks, shape (rates,).
        probabilities: Of each number of shocks that a machine may survive, shape (rates, counts).
        next_levels: Where those lead, shape (working levels, counts).
        revenues: The expected revenue above a stopped machine's, shape (working levels, rates).
    """

    def __init__(self, problem: Problem, rates: Array, length: float) -> None:
        levels = np.arange(problem.failure_level)[:, None]
        counts = counts_that_matter(problem, length)
        self.length = length
        self.shocks = problem.base_rates[0] * problem.wear[0](rates) * length
        self.probabilities = count_probabilities(None, counts, self.shocks)
        self.next_levels = np.minimum(levels + np.arange(counts), problem.failure_level)
        uptimes = np.ones((levels.size, rates.size))
        uptimes[-counts:] = uptime_share(None, problem.failure_level - levels[-counts:], self.shocks)
        self.revenues = length * (problem.revenue(rates) - problem.idle_revenue) * uptimes

    def action_values(self, values: Array) -> Array:
        """Shape (working levels, rates), from the `values` (levels,) at the stretch's end."""
        return np.asarray(self.revenues + values[self.next_levels] @ self.probabilities.T)


class PeriodicKnownRate(PeriodicSolution):
    """A backward recursion in closed forms, which carries the risk and the cost along."""

    def __init__(self, problem: Problem, lengths: Array) -> None:
        self.problem = problem
        self.lengths = lengths
        rates = candidate_rates(problem, _SEARCH_POINTS)
        if (lengths.size + _SETUP_PERIODS) * _period_work(problem, rates.size, lengths.max()) > _MAX_WORK:
            rates = spread_rates(problem, _FEWER_RATES)
        levels = np.arange(problem.failure_level)
        savings = problem.costs[-1] - np.array(problem.costs)  # At the maintenance, against a failed machine
        values = savings.copy()
        risks = np.zeros(values.size)  # A failure is counted in the stretch where it happens.
        self._rates = np.zeros((lengths.size, values.size))
        self.new_values = problem.idle_revenue * self.time_left - problem.costs[-1]
        period = Period(problem, rates, lengths[-1])
        with track_progress(PERIODS_LABEL, lengths.size) as show:
            for number in reversed(range(lengths.size)):
                if number == 0:  # The rate to run now is sought among all rates.
                    rates = np.append(rates, _best_rate_when_new(problem, lengths[0], values))
                if number == 0 or not math.isclose(lengths[number], period.length):
                    period = Period(problem, rates, lengths[number])
                action_values = period.action_values(values)
                best = (action_values + IMPATIENCE * period.revenues).argmax(axis=1)
                probabilities = period.probabilities[best]
                risks_now = failure_risk(None, problem.failure_level - levels, period.shocks[best])
                values[:-1] = action_values[levels, best]
                savings[:-1] = np.einsum("lc,lc->l", probabilities, savings[period.next_levels])
                risks[:-1] = risks_now + np.einsum("lc,lc->l", probabilities, risks[period.next_levels])
                self._rates[number, :-1] = rates[best]
                self.new_values[number] += values[0]
                show(lengths.size - number)
        cost = problem.costs[-1] - float(savings[0])
        self._outcome = Outcome(float(self.new_values[0]) + cost, cost, min(float(risks[0]), 1.0), 0.0)

    @staticmethod
    def most_periods(problem: Problem, spacing: float) -> int:
        """How many stretches can be solved in about two seconds."""
        return int(_MAX_WORK / _period_work(problem, _FEWER_RATES, spacing)) + 1

    @property
    def first_rate(self) -> float:
        return float(self._rates[0, 0])

    def period_rates(self, periods: Array, state: State) -> Array:
        return np.asarray(self._rates[periods, state.level[:, 0]])

    def outcome(self) -> Outcome:
        return self._outcome


def _best_rate_when_new(problem: Problem, length: float, later_values: Array) -> Array:
    def value(rates: Array) -> Array:
        shocks = problem.base_rates[0] * problem.wear[0](rates) * length
        uptimes = uptime_share(None, problem.failure_level, shocks)
        continuations = count_probabilities(None, later_values.size, shocks) @ later_values
        return np.asarray(length * (problem.revenue(rates) - problem.idle_revenue) * uptimes + continuations)

    return maximise_rates(problem, value, 1)


def _period_work(problem: Problem, rates: int, length: float) -> float:
    work_of_each = _WORK_AN_ACTION_VALUE + counts_that_matter(problem, length) / _COUNTS_A_WORK
    return _WORK_A_PERIOD + rates * problem.failure_level * work_of_each
