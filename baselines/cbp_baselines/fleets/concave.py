"""The best rates and profit where all wear is concave or straight.

On either side of the demand, profit is then convex in the rates. So the best rates are a corner: some machines run at
the maximum and the others stand still, but for at most one, which makes up the rest of the demand.
"""

import math
from typing import NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts
from cbp_gym.variants.fleet import Fleet

_TILE = 128  # The states that are worked on together, in the processor's first cache


class _Split(NamedTuple):
    """A total rate as some machines at the maximum, and one at a part of it."""

    whole: int
    part: float
    part_wear: Array  # (machines,), were that machine to run the part
    revenue: float


class ConcaveSharing:
    """Prices of wear are infinite for a failed machine."""

    def __init__(self, fleet: Fleet) -> None:
        self._max_rate = fleet.max_rate
        self._top_wear = fleet.wear_at(np.full(fleet.machines, fleet.max_rate))
        self._whole_revenues = fleet.revenue(fleet.max_rate * np.arange(fleet.machines + 1))
        self._splits = _splits(fleet)
        self._scratch = np.empty((2, fleet.machines + 1, _TILE))

    def __call__(self, wear_prices: Array, out: Array) -> None:
        """Write the profits at `wear_prices`, shape (machines, states)."""
        out.fill(-np.inf)
        # With no split, the kernel gets one that never wins.
        for split in self._splits or [_Split(0, 0.0, self._top_wear, -np.inf)]:
            _raise_to_best_profits(
                wear_prices,
                self._top_wear,
                self._whole_revenues,
                split.whole,
                split.part_wear,
                split.revenue,
                self._scratch,
                out,
            )

    def rates(self, wear_prices: Array) -> Array:
        """The best rates. They and `wear_prices` have shape (rows, machines)."""
        rows = np.arange(len(wear_prices))
        full_costs = wear_prices * self._top_wear
        places = np.argsort(np.argsort(full_costs, axis=1, kind="stable"), axis=1)  # 0 for the cheapest machine
        least_costs = np.pad(np.sort(full_costs, axis=1).cumsum(axis=1), [(0, 0), (1, 0)])
        profits = self._whole_revenues - least_costs
        best_profits = profits.max(axis=1)
        best_rates = np.where(places < profits.argmax(axis=1)[:, None], self._max_rate, 0.0)

        for split in self._splits:
            # If one of the cheapest machines runs the part, the next cheapest takes its place.
            with np.errstate(invalid="ignore"):
                with_next = least_costs[:, [split.whole + 1]] - full_costs
            others_costs = np.where(places < split.whole, with_next, least_costs[:, [split.whole]])
            profits = np.nan_to_num(split.revenue - others_costs - wear_prices * split.part_wear, nan=-np.inf)
            part_machine = profits.argmax(axis=1)
            needed = split.whole + (places[rows, part_machine] < split.whole)
            rates = np.where(places < needed[:, None], self._max_rate, 0.0)
            rates[rows, part_machine] = split.part
            # A tie goes to the rates that meet the demand, and not above it.
            is_better = profits.max(axis=1) >= best_profits
            best_rates[is_better] = rates[is_better]
            best_profits = np.maximum(best_profits, profits.max(axis=1))
        return best_rates


def _splits(fleet: Fleet) -> list[_Split]:
    """The demand; or with a finite set of rates, the totals just under and just over it. Whole totals are left out."""
    if fleet.n_rates:
        steps = fleet.n_rates - 1
        steps_under = math.floor(fleet.demand / fleet.max_rate * steps)
        counts = [divmod(total_steps, steps) for total_steps in (steps_under + 1, steps_under)]
        totals = [(whole, part_steps * fleet.max_rate / steps) for whole, part_steps in counts]
    else:
        whole_share, part = divmod(fleet.demand, fleet.max_rate)
        totals = [(int(whole_share), part)]
    return [
        _Split(
            whole=whole,
            part=part,
            part_wear=fleet.wear_at(np.full(fleet.machines, part)),
            revenue=float(fleet.revenue(whole * fleet.max_rate + part)),
        )
        for whole, part in totals
        if part > 0 and whole < fleet.machines
    ]


@inlined
def _lower_to_sum(least: Array, others: Array, wear_prices: Array, wear: float) -> None:
    for state in range(wear_prices.size):
        cost = others[state] + wear_prices[state] * wear
        least[state] = cost if cost < least[state] else least[state]


@inlined
def _raise_to_profit(best: Array, revenue: float, costs: Array) -> None:
    for state in range(best.size):
        profit = revenue - costs[state]
        best[state] = profit if profit > best[state] else best[state]


@without_refcounts
def _raise_to_best_profits(
    wear_prices: Array,
    top_wear: Array,
    whole_revenues: Array,
    whole: int,
    part_wear: Array,
    split_revenue: float,
    scratch: Array,
    out: Array,
) -> None:
    """Take in the machines one by one, and keep the least cost of running each count of them. It needs no sorting."""
    machines, states = wear_prices.shape
    whole_costs = scratch[0]
    costs_with_part = scratch[1]  # That count at the maximum, and one more machine at the part
    for start in range(0, states, _TILE):
        stop = min(start + _TILE, states)
        for count in range(machines + 1):
            for state in range(_TILE):
                whole_costs[count, state] = np.inf if count else 0.0
                costs_with_part[count, state] = np.inf

        for machine in range(machines):
            prices = wear_prices[machine, start:stop]
            for count in range(machine + 1, -1, -1):  # Downwards, so that no machine runs twice.
                if count <= whole:
                    _lower_to_sum(costs_with_part[count], whole_costs[count], prices, part_wear[machine])
                if 0 < count <= whole:
                    _lower_to_sum(costs_with_part[count], costs_with_part[count - 1], prices, top_wear[machine])
                if count > 0:
                    _lower_to_sum(whole_costs[count], whole_costs[count - 1], prices, top_wear[machine])

        best = out[start:stop]
        _raise_to_profit(best, split_revenue, costs_with_part[whole])
        for count in range(machines + 1):
            _raise_to_profit(best, whole_revenues[count], whole_costs[count])
