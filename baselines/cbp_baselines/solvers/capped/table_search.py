"""Rates that keep a cap on risk as they are played: held between decisions, and rounded to the env's actions.

A table holds a rate for each period, from first to last, and each level: shape (periods, levels).
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.progress import Show, track_progress
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.rates.held_rate import expected_shocks, held_profits, maximise_rates
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import to_actions, to_rates

LARGEST_CHARGE = 1e200  # On a failure. It stands for infinity.

_TABLE_MARGIN = 2e-5  # The share of the cap that a table leaves unused, since an observed time is rounded
_FIXED_MARGIN = 1e-9  # The same for a closed form's own rounding
_USED_UP = 1e-5  # A table this close to its aim, as a share, is not improved on.
_TIE = 1e-6  # Charges this close, as a share, differ only where rates tie.
_SMALLEST_CHARGE = 1e-7  # Of the profit's scale
_MOST_FILLED = 256  # Periods that are tried one by one. Where there are more, each holds little risk.
_USUAL_SOLVES = 28
_BLENDS = 2**24  # Between two rates. A float32 action tells no more apart.


class RateTables(Protocol):
    """One machine's tables of rates, under one kind of monitoring."""

    problem: Problem

    def best(self, failure_charge: float) -> Array:
        """The table for a failure that costs this much more."""

    def outcome(self, table: Array) -> Outcome:
        """What a new machine gets by it, with no charge."""


def playable(problem: Problem, rates: Array) -> Array:
    """`rates` as the nearest actions give them. They have any shape, but a fleet's last axis is its machines."""
    return to_rates(problem, to_actions(problem, rates.reshape(-1, problem.machines))).reshape(rates.shape)


def best_capped_rate(problem: Problem) -> Array:
    """The best rate to hold over the whole horizon among those that keep the cap, shape (1,)."""
    most_shocks = scipy.special.gammaincinv(problem.failure_level, problem.max_failure_probability)

    def profit(rates: Array) -> Array:
        played = playable(problem, rates)
        keeps_cap = expected_shocks(problem, played) <= (1 - _FIXED_MARGIN) * most_shocks
        return np.where(keeps_cap, held_profits(problem, rates), -np.inf)

    return playable(problem, maximise_rates(problem, profit, 1))


def last_allowed(is_allowed: Callable[[int], bool], refused: int) -> int:
    """A count that is allowed while the next is not, given that 0 is allowed and `refused` is not."""
    allowed = 0
    while refused - allowed > 1:
        middle = (allowed + refused) // 2
        if is_allowed(middle):
            allowed = middle
        else:
            refused = middle
    return allowed


def spliced(table: Array, other: Array, periods: slice) -> Array:
    """`table`, with the rates of `other` in these periods."""
    result = table.copy()
    result[periods] = other[periods]
    return result


def table_within_cap(tables: RateTables) -> Array:
    """The best table at the least charge that keeps the cap, with any of the cap that is left used up by time."""
    with track_progress("Keeping the cap", _USUAL_SOLVES) as show:
        return _Search(tables, show).table()


class _Search:
    """The steps of `table_within_cap`. An infeasible table breaks the cap, and a feasible one keeps it."""

    def __init__(self, tables: RateTables, show: Show) -> None:
        self._show = show
        self._solves = 0
        self._tables = tables
        self._problem = tables.problem
        cap = self._problem.max_failure_probability
        assert cap is not None
        self._aim = np.inf if cap == 1 else (1 - _TABLE_MARGIN) * cap

    def table(self) -> Array:
        infeasible = self._best(0.0)
        if self._keeps_cap(infeasible):
            return infeasible
        feasible = self._best(LARGEST_CHARGE)
        if not self._keeps_cap(feasible):  # Between readings, any wear at all may end in a failure.
            feasible = np.zeros_like(feasible)
        if self._aim == 0:
            return feasible
        scale = self._problem.profit_scale
        low = _SMALLEST_CHARGE * scale
        high = min(1e3 * scale / self._aim, LARGEST_CHARGE)  # No profit pays for the cap's risk at this charge.
        while high > (1 + _TIE) * low:
            charge = low**0.5 * high**0.5
            table = self._best(charge)
            risk = self._tables.outcome(table).failure_probability
            if risk > self._aim:
                low, infeasible = charge, table
            elif risk >= (1 - _USED_UP) * self._aim:
                return table
            else:
                high, feasible = charge, table
        return self._switched(feasible, infeasible)

    def _best(self, failure_charge: float) -> Array:
        self._show(min(self._solves, _USUAL_SOLVES))
        self._solves += 1
        return playable(self._problem, self._tables.best(failure_charge))

    def _keeps_cap(self, table: Array) -> bool:
        return self._tables.outcome(table).failure_probability <= self._aim

    def _switched(self, feasible: Array, infeasible: Array) -> Array:
        """The two tie at the charge, so each unit of risk earns the same.

        Use the infeasible rates from the start for as long as the cap allows, and then in each later period that still
        fits. What is left takes a rate between the two, if that pays.
        """
        periods = len(infeasible)
        until = last_allowed(lambda count: self._keeps_cap(spliced(feasible, infeasible, slice(count))), periods)
        from_start = spliced(feasible, infeasible, slice(until))
        filled = from_start
        for period in range(until + 1, min(periods, until + _MOST_FILLED)):
            riskier = spliced(filled, infeasible, slice(period, period + 1))
            if self._keeps_cap(riskier):
                filled = riskier
        unfitted = slice(until, until + 1)
        blends = [self._blended(table, spliced(table, infeasible, unfitted)) for table in (from_start, filled)]
        candidates = [from_start, filled, *blends]  # The simplest first
        values = np.array([self._tables.outcome(table).value for table in candidates])
        is_as_good = values >= values.max() - _TIE * self._problem.profit_scale
        return candidates[int(is_as_good.argmax())]

    def _blended(self, allowed: Array, refused: Array) -> Array:
        """As far from one table towards the other as keeps the cap."""

        def blend(parts: int) -> Array:
            return playable(self._problem, allowed + parts / _BLENDS * (refused - allowed))

        return blend(last_allowed(lambda parts: self._keeps_cap(blend(parts)), _BLENDS))
