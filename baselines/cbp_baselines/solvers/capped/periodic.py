"""A cap on risk for one known machine that holds its rate from one reading to the next."""

import numpy as np

from cbp_baselines.engine.bellman import PeriodicStep
from cbp_baselines.engine.induction import induct
from cbp_baselines.solvers.capped.table_search import playable, table_within_cap
from cbp_baselines.solvers.known.periodic import OutcomeAhead, PeriodicKnownRate
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.periodic_solution import IMPATIENCE, PeriodicSolution
from cbp_baselines.solvers.rates.held_rate import spread_rates
from cbp_baselines.solvers.rates.shock_law import failure_risk
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_RATES = 512
_RECURSIONS = 100  # A search costs about as much as this many solves without a cap.
_SECONDS_AT_MOST_PERIODS = 2  # Of one such solve
_LENGTH_DIGITS = 12  # Stretches whose shares of the horizon agree this well have the same closed forms.


class _PeriodicTables:
    """`RateTables` for the periods between inspections."""

    def __init__(self, problem: Problem, lengths: Array) -> None:
        self.problem = problem
        rates = np.unique(playable(problem, spread_rates(problem, _RATES)))
        shares = np.round(lengths / problem.horizon, _LENGTH_DIGITS)
        _, firsts, self._kinds = np.unique(shares, return_index=True, return_inverse=True)
        self._steps = [PeriodicStep(problem, rates[:, None], length) for length in lengths[firsts]]
        self._risks = [_risks_of(problem, step) for step in self._steps]

    def best(self, failure_charge: float) -> Array:
        steps = [step.charged(failure_charge * risks) for step, risks in zip(self._steps, self._risks, strict=True)]
        table = np.zeros((self._kinds.size, self.problem.n_states))
        for stage in induct(
            self.problem, len(table), lambda period, _: steps[self._kinds[period]], impatience=IMPATIENCE
        ):
            table[stage.period, :-1] = stage.step.rates[stage.chosen[:-1], 0]
        return table

    def outcome(self, table: Array) -> Outcome:
        rates, chosen = np.unique(table, return_inverse=True)
        steps = [PeriodicStep(self.problem, rates[:, None], step.length) for step in self._steps]
        ahead = OutcomeAhead(self.problem)
        for kind, by_level in zip(self._kinds[::-1], chosen.reshape(table.shape)[::-1], strict=True):
            ahead.prepend(steps[kind], by_level)
        return ahead.from_new()


def _risks_of(problem: Problem, step: PeriodicStep) -> Array:
    """The probability of failing within the step, however small. Shape (levels, rates)."""
    shocks = problem.base_rates[0] * problem.wear[0](step.rates[:, 0]) * step.length
    levels_left = np.arange(problem.failure_level, 0, -1)[:, None]
    return np.vstack([failure_risk(None, levels_left, shocks), np.zeros(shocks.size)])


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
