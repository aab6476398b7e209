"""One machine with a known base rate under periodic inspection, at its decision times or at any others."""

import math

import numpy as np

from cbp_baselines.engine.bellman import PeriodicStep
from cbp_baselines.engine.grid import GridRule
from cbp_baselines.engine.induction import induct
from cbp_baselines.engine.stepped import periodic_optimum_among
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.periodic_solution import IMPATIENCE, PERIODS_LABEL, PeriodicSolution
from cbp_baselines.solvers.rates.held_rate import candidate_rates, maximise_rates, spread_rates
from cbp_baselines.solvers.rates.shock_law import count_probabilities, counts_that_matter, uptime_share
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
_SETUP_PERIODS = 200  # The closed forms for one length cost as much as this many periods.


def periodic_rule(problem: Problem) -> GridRule:
    """The best policy for the problem's own decision times."""
    rates = candidate_rates(problem, _SEARCH_POINTS)[:, None]
    return GridRule(problem, periodic_optimum_among(problem, rates).policy)


class OutcomeAhead:
    """A policy's expected revenue, cost and risk from each level on. It is carried back a period at a time."""

    def __init__(self, problem: Problem) -> None:
        self._levels = np.arange(problem.n_states)
        tables = problem.tables
        self._ahead = np.array([np.zeros(problem.n_states), tables.final_costs, tables.has_failed[:, 0]])

    def prepend(self, step: PeriodicStep, chosen: Array) -> None:
        """Begin one period earlier, in which each level holds the step's rate with the number `chosen`."""
        self._ahead = step.expected_under(self._ahead, chosen)
        self._ahead[0] += step.revenues[self._levels, chosen]

    def from_new(self) -> Outcome:
        revenue, cost, risk = self._ahead[:, 0].tolist()
        return Outcome(revenue, cost, min(risk, 1.0), 0.0)


class PeriodicKnownRate(PeriodicSolution):
    """The optimum for periods of given lengths, with its risk and its cost."""

    def __init__(self, problem: Problem, lengths: Array) -> None:
        self.problem = problem
        self.lengths = lengths
        rates = candidate_rates(problem, _SEARCH_POINTS)
        if (lengths.size + _SETUP_PERIODS) * _period_work(problem, rates.size, lengths.max()) > _MAX_WORK:
            rates = spread_rates(problem, _FEWER_RATES)
        latest_step: PeriodicStep | None = None

        def step_of(period: int, at_end: Array) -> PeriodicStep:
            nonlocal latest_step
            if period == 0:  # The rate to run now is sought among all rates.
                with_best = np.append(rates, _best_rate_when_new(problem, lengths[0], at_end))
                return PeriodicStep(problem, with_best[:, None], lengths[0])
            if latest_step is None or not math.isclose(lengths[period], latest_step.length):
                latest_step = PeriodicStep(problem, rates[:, None], lengths[period])
            return latest_step

        self._rates = np.zeros((lengths.size, problem.n_states))
        self.new_values = np.zeros(lengths.size)
        ahead = OutcomeAhead(problem)
        with track_progress(PERIODS_LABEL, lengths.size) as show:
            for stage in induct(problem, lengths.size, step_of, impatience=IMPATIENCE):
                ahead.prepend(stage.step, stage.chosen)
                self._rates[stage.period, :-1] = stage.step.rates[stage.chosen[:-1], 0]
                self.new_values[stage.period] = stage.values[0]
                show(lengths.size - stage.period)
        self._outcome = ahead.from_new()

    @staticmethod
    def most_periods(problem: Problem, spacing: float) -> int:
        """How many periods can be solved in about two seconds."""
        return int(_MAX_WORK / _period_work(problem, _FEWER_RATES, spacing)) + 1

    @property
    def first_rate(self) -> float:
        return float(self._rates[0, 0])

    def period_rates(self, periods: Array, state: State) -> Array:
        return np.asarray(self._rates[periods, state.level[:, 0]])

    def outcome(self) -> Outcome:
        return self._outcome


def _best_rate_when_new(problem: Problem, length: float, at_end: Array) -> Array:
    above_failed = at_end - at_end[-1]

    def value(rates: Array) -> Array:
        shocks = problem.base_rates[0] * problem.wear[0](rates) * length
        uptimes = uptime_share(None, problem.failure_level, shocks)
        continuations = count_probabilities(None, at_end.size, shocks) @ above_failed
        return np.asarray(length * (problem.revenue(rates) - problem.idle_revenue) * uptimes + continuations)

    return maximise_rates(problem, value, 1)


def _period_work(problem: Problem, rates: int, length: float) -> float:
    work_of_each = _WORK_AN_ACTION_VALUE + counts_that_matter(problem, length) / _COUNTS_A_WORK
    return _WORK_A_PERIOD + rates * problem.failure_level * work_of_each
