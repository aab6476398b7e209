"""A cap on risk for one known machine that holds its rate from one reading to the next."""

import numpy as np

from cbp_baselines.solvers.capped.table_search import playable, table_within_cap
from cbp_baselines.solvers.known.periodic_plan import Period, PeriodicKnownRate
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.periodic_solution import IMPATIENCE, PeriodicSolution
from cbp_baselines.solvers.rates.held_rate import spread_rates
from cbp_baselines.solvers.rates.shock_law import count_probabilities, failure_risk, uptime_share
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_RATES = 512
_RECURSIONS = 100  # A search costs about as much as this many solves without a cap.
_SECONDS_AT_MOST_PERIODS = 2  # Of one such solve
_LENGTH_DIGITS = 12  # Stretches whose shares of the horizon agree this well have the same closed forms.


class _PeriodicTables:
    """`RateTables` whose periods are the stretches between readings. Values are relative to a failed machine's."""

    def __init__(self, problem: Problem, lengths: Array) -> None:
        self.problem = problem
        self._rates = np.unique(playable(problem, spread_rates(problem, _RATES)))
        self._levels = np.arange(problem.failure_level)
        self._levels_left = problem.failure_level - self._levels
        self._savings = problem.costs[-1] - np.array(problem.costs)
        shares = np.round(lengths / problem.horizon, _LENGTH_DIGITS)
        _, firsts, self._kinds = np.unique(shares, return_index=True, return_inverse=True)
        self._periods = [Period(problem, self._rates, length) for length in lengths[firsts]]
        self._risks = [failure_risk(None, self._levels_left[:, None], each.shocks) for each in self._periods]

    def best(self, failure_charge: float) -> Array:
        values = self._savings.copy()
        table = np.zeros((self._kinds.size, values.size))
        for number, kind in reversed(list(enumerate(self._kinds))):
            period = self._periods[kind]
            action_values = period.action_values(values) - failure_charge * self._risks[kind]
            best = (action_values + IMPATIENCE * period.revenues).argmax(axis=1)
            values[:-1] = action_values[self._levels, best]
            table[number, :-1] = self._rates[best]
        return table

    def outcome(self, table: Array) -> Outcome:
        problem = self.problem
        rates = table[:, :-1]
        lengths = np.array([each.length for each in self._periods])[self._kinds, None]
        shocks = problem.base_rates[0] * problem.wear[0](rates) * lengths
        mass = np.zeros((len(table) + 1, problem.failure_level))  # Of the working levels, at each reading
        mass[0, 0] = 1.0
        for number, kind in enumerate(self._kinds):
            next_levels = self._periods[kind].next_levels
            moved = mass[number, :, None] * count_probabilities(None, next_levels.shape[1], shocks[number])
            mass[number + 1] = np.bincount(next_levels.ravel(), moved.ravel())[: problem.failure_level]
        uptimes = lengths * uptime_share(None, self._levels_left, shocks)
        above_idle = float((mass[:-1] * uptimes * (problem.revenue(rates) - problem.idle_revenue)).sum())
        risk = float((mass[:-1] * failure_risk(None, self._levels_left, shocks)).sum())
        cost = float(mass[-1] @ problem.costs[:-1]) + risk * problem.costs[-1]
        return Outcome(above_idle + problem.idle_revenue * problem.horizon, cost, min(risk, 1.0), 0.0)


class PeriodicCapped(PeriodicSolution):
    """Rates that keep the cap from new. It has no `new_values`, since each horizon has a multiplier of its own."""

    def __init__(self, problem: Problem, lengths: Array) -> None:
        self.problem = problem
        self.lengths = lengths
        share_of_most = lengths.size / PeriodicKnownRate.most_periods(problem, lengths.max())
        check_affordable(
            f"Keeping max_failure_probability over {lengths.size:,} readings at {problem.failure_level} levels",
            seconds=_RECURSIONS * _SECONDS_AT_MOST_PERIODS * share_of_most,
            memory=0,
            remedy="Use fewer readings or levels.",
        )
        tables = _PeriodicTables(problem, lengths)
        self._table = table_within_cap(tables)
        self._outcome = tables.outcome(self._table)

    @staticmethod
    def most_periods(problem: Problem, spacing: float) -> int:
        """How many stretches can be solved in a few seconds."""
        return PeriodicKnownRate.most_periods(problem, spacing) // _RECURSIONS + 2

    @property
    def first_rate(self) -> float:
        return float(self._table[0, 0])

    def period_rates(self, periods: Array, state: State) -> Array:
        return np.asarray(self._table[periods, state.level[:, 0]])

    def outcome(self) -> Outcome:
        return self._outcome
