"""Branch and bound on the machines' ranges of rates, with the cleared market as each node's bound.

For convex wear, clearing the market gives the optimum at once. Concave wear makes supply jump, so that clearing
leaves a machine between two of its rates, at less wear than its curve asks. Splitting its range closes that gap.
"""

import numpy as np

from cbp_baselines.solvers.rates.clearing import clear_market, mix_supplies
from cbp_baselines.solvers.rates.market import CONCAVE, Market, Workspace, copy_rates, view_workspace, wear_at
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts

ALL_BRANCHES = 1_000_000

_NO_MACHINE = -1


@inlined
def _round_mix(market: Market, work: Workspace) -> None:
    """Write the allowed rates nearest to `mixed` to `trial`."""
    step = market.rate_step
    for machine in range(work.mixed.size):
        rate = work.mixed[machine]
        work.trial[machine] = np.rint(rate / step) * step if step > 0 else rate


@inlined
def _profit(market: Market, demand: float, wear_prices: Array, rates: Array) -> float:
    surplus = -demand
    cost = 0.0
    for machine in range(wear_prices.size):
        surplus += rates[machine]
        cost += wear_prices[machine] * wear_at(market, machine, rates[machine])
    output_price = market.bonus if surplus > 0 else market.penalty
    return output_price * surplus - cost


@inlined
def _machine_to_split(market: Market, work: Workspace, wear_prices: Array) -> int:
    """The machine whose cost of wear the mix understates most, if there is one."""
    chosen = _NO_MACHINE
    widest_gap = 0.0
    for machine in range(wear_prices.size):
        gap = wear_prices[machine] * (wear_at(market, machine, work.mixed[machine]) - work.mixed_wear[machine])
        if gap > widest_gap:
            chosen = machine
            widest_gap = gap
    return chosen


@without_refcounts
def _push(scratch: Array, pending: int, machine: int, low: float, high: float) -> int:
    """Stack the current node with another range for one machine, if there is room. Returns the new count."""
    work = view_workspace(scratch)
    if pending == len(work.pending_low):
        return pending
    for other in range(work.low.size):
        work.pending_low[pending, other] = low if other == machine else work.low[other]
        work.pending_high[pending, other] = high if other == machine else work.high[other]
    return pending + 1


@inlined
def _has_interior_concave_machine(market: Market, work: Workspace, limits: Array) -> bool:
    """Whether an earlier split left a machine with concave wear a part of its range, and more than a point."""
    for machine in range(work.low.size):
        if market.wear_shapes[machine] == CONCAVE and 0 < work.high[machine] - work.low[machine] < limits[machine]:
            return True
    return False


@inlined
def _branch(market: Market, work: Workspace, limits: Array, scratch: Array, pending: int, machine: int) -> int:
    """Split a machine's range at its trial rate. Returns the new count of pending nodes."""
    low, high = work.low[machine], work.high[machine]
    cut = work.trial[machine]
    if market.wear_shapes[machine] == CONCAVE and high - low == limits[machine]:
        # Of the machines with concave wear, at most one runs strictly between 0 and its limit.
        pending = _push(scratch, pending, machine, low, low)
        pending = _push(scratch, pending, machine, high, high)
        if _has_interior_concave_machine(market, work, limits):
            return pending
    if low < cut < high:
        pending = _push(scratch, pending, machine, low, cut)
        pending = _push(scratch, pending, machine, cut, high)
    return pending


@without_refcounts
def share_demand(
    market: Market, demand: float, wear_prices: Array, limits: Array, scratch: Array, max_branches: int
) -> float:
    """Leave the best rates in the workspace's `best`, and return their profit.

    It is within `market.accuracy` of the optimum unless `max_branches` runs out first. `demand` stands in for the
    market's. `wear_prices` and the rates' `limits` have shape (machines,), and each limit is an allowed rate.
    """
    work = view_workspace(scratch)
    step = market.rate_step
    best_profit = -np.inf
    # With a finite set of rates, the total is a multiple of the step. Clearing the multiple just under the demand,
    # and then the one just over, keeps every mix on the allowed rates.
    targets = 2 if step > 0 else 1
    for steps_up in range(targets):
        target = (np.floor(demand / step) + steps_up) * step if step > 0 else demand
        revenue_at_target = (market.bonus if steps_up else market.penalty) * (target - demand)
        for machine in range(wear_prices.size):
            work.pending_low[0, machine] = 0.0
            work.pending_high[0, machine] = limits[machine]
        pending = 1
        branches = 0
        while pending:
            pending -= 1
            copy_rates(work.pending_low[pending], work.low)
            copy_rates(work.pending_high[pending], work.high)
            bound = clear_market(market, target, wear_prices, scratch) + revenue_at_target
            if bound <= best_profit + market.accuracy:
                continue

            mix_supplies(market, work, target)
            _round_mix(market, work)
            profit = _profit(market, demand, wear_prices, work.trial)
            if profit > best_profit:
                best_profit = profit
                copy_rates(work.trial, work.best)

            if bound > best_profit + market.accuracy and branches < max_branches:
                machine = _machine_to_split(market, work, wear_prices)
                if machine != _NO_MACHINE:
                    pending = _branch(market, work, limits, scratch, pending, machine)
                    branches += 1
    return best_profit
