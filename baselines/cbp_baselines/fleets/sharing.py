"""Share a demand among machines with given prices of wear: maximise `R(Σs) − Σ pᵢ·fᵢ(sᵢ)`.

At a price of output `μ`, each machine answers alone, as if its revenue were `μ·s`. For convex wear, the `μ`
in `[bonus, penalty]` that clears the demand gives the optimum. Concave wear makes supply jump, so
that clearing leaves a machine between two of its answers. Branching on that machine's range closes the gap.
"""

from typing import NamedTuple

import numpy as np

from cbp_baselines.solvers.wear_price import Frontier, best_rate, build_frontier
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import borrowing, compiled, inlined
from cbp_gym.dynamics.packed_curves import curve_at, pack_curve, pack_each, view_curve
from cbp_gym.model.curves import Curve, Power
from cbp_gym.variants.fleet import Fleet

_CONVEX, _CONCAVE, _NEITHER = range(3)
# The columns of `Market.machines`.
_FRONTIER, _CURVE, _SHAPE = range(3)
# The lines of the work array. Pending ranges follow them, two lines each.
_LOW, _HIGH, _LOW_WEAR, _HIGH_WEAR, _SHORT, _AMPLE, _TRIAL, _MIXED, _MIXED_WEAR, BEST, _PENDING = range(11)
_MAX_PENDING = 200


class Market(NamedTuple):
    """A fleet as the kernels read it. `rate_step` is 0 where rates are continuous."""

    packed: Array
    machines: Array
    demand: float
    penalty: float
    bonus: float
    max_rate: float
    rate_step: float
    accuracy: float


def output_frontier(fleet: Fleet, wear: Curve) -> Frontier:
    """A machine's answers to the price of wear, counted in prices of output. Linear revenue needs no sampling."""
    return build_frontier(Power(1), wear, fleet.max_rate, fleet.n_rates, np.inf)


def build_market(fleet: Fleet, accuracy: float) -> Market:
    frontiers, frontier_starts = pack_each(fleet.wear, lambda wear: output_frontier(fleet, wear).packed)
    curves, curve_starts = pack_each(fleet.wear, pack_curve)
    shapes = [_CONVEX if wear.is_convex else _CONCAVE if wear.is_concave else _NEITHER for wear in fleet.wear]
    machines = np.column_stack([frontier_starts, curve_starts + frontiers.size, shapes])
    rate_step = fleet.max_rate / (fleet.n_rates - 1) if fleet.n_rates else 0.0
    terms = (fleet.demand, fleet.penalty, fleet.bonus, fleet.max_rate, rate_step, accuracy)
    return Market(np.concatenate([frontiers, curves]), machines, *terms)


@compiled
def work_array(machines: int, max_branches: int) -> Array:
    return np.empty((_PENDING + 2 * min(3 * max_branches + 1, _MAX_PENDING), machines))


@inlined
def _wear(packed: Array, at: int, rate: float) -> float:
    if rate == 0:
        return 0.0
    curve = view_curve(packed, at)
    if curve.power == 2:
        return float(curve.scale * rate * rate)
    return curve_at(curve, rate)


@inlined
def _supply(packed: Array, machines: Array, prices: Array, work: Array, line: int, worth: float) -> tuple[float, float]:
    """Write each machine's answer to a price of output. Returns the total rate and the total cost of wear."""
    total, cost = 0.0, 0.0
    for i in range(prices.size):
        rate, high = work[_LOW, i], work[_HIGH, i]
        if machines[i, _SHAPE] == _CONCAVE:
            wear = work[_LOW_WEAR, i]
            if worth > 0 and worth * (high - rate) >= prices[i] * (work[_HIGH_WEAR, i] - wear):
                rate, wear = high, work[_HIGH_WEAR, i]
        else:
            if worth > 0 and high > rate:
                rate = min(max(best_rate(packed, machines[i, _FRONTIER], prices[i] / worth), rate), high)
            wear = _wear(packed, machines[i, _CURVE], rate)
        work[line, i] = rate
        total += rate
        cost += prices[i] * wear
    return total, cost


@borrowing
def _clear(market: Market, demand: float, prices: Array, work: Array) -> float:
    """Clear the demand within the current ranges. Returns an upper bound on the profit there.

    Leaves one supply at or under the demand in `_SHORT`, and one at or over it in `_AMPLE`; or the same supply
    in both, where the price of output sits at an end of its range.
    """
    packed, machines, low, high = market.packed, market.machines, market.bonus, market.penalty
    for i in range(prices.size):
        if machines[i, _SHAPE] == _CONCAVE:
            work[_LOW_WEAR, i] = _wear(packed, machines[i, _CURVE], work[_LOW, i])
            work[_HIGH_WEAR, i] = _wear(packed, machines[i, _CURVE], work[_HIGH, i])
    ample, ample_cost = _supply(packed, machines, prices, work, _AMPLE, high)
    if ample <= demand:
        for i in range(prices.size):
            work[_SHORT, i] = work[_AMPLE, i]
        return high * (ample - demand) - ample_cost
    short, short_cost = _supply(packed, machines, prices, work, _SHORT, low)
    if short >= demand:
        for i in range(prices.size):
            work[_AMPLE, i] = work[_SHORT, i]
        return low * (short - demand) - short_cost
    bound = np.inf
    for attempt in range(200):
        # The two supplies' profits cross at `crossing`. Mixing them earns that much, and no rates earn more
        # than `bound`. Trying the crossing finds a jump in supply; interpolating finds a smooth root.
        crossing = (ample_cost - short_cost) / (ample - short)
        bound = min(bound, low * (short - demand) - short_cost, high * (ample - demand) - ample_cost)
        if bound - (crossing * (short - demand) - short_cost) <= market.accuracy / 4:
            break
        worth = crossing if attempt % 2 else low + (high - low) * (demand - short) / (ample - short)
        total, cost = _supply(packed, machines, prices, work, _TRIAL, worth)
        if total < demand:
            low, short, short_cost, line = worth, total, cost, _SHORT
        else:
            high, ample, ample_cost, line = worth, total, cost, _AMPLE
        for i in range(prices.size):
            work[line, i] = work[_TRIAL, i]
    return bound


@inlined
def _mix(market: Market, demand: float, work: Array) -> None:
    """Meet the demand between the two supplies: convex machines in proportion, then the others one by one."""
    size, step = work.shape[1], market.rate_step
    need, room = demand, 0.0
    for i in range(size):
        need -= work[_SHORT, i]
        if market.machines[i, _SHAPE] == _CONVEX and step == 0:
            room += work[_AMPLE, i] - work[_SHORT, i]
    proportion = min(max(need / room, 0.0), 1.0) if room > 0 else 0.0
    need -= proportion * room
    for i in range(size):
        short, jump, curve = work[_SHORT, i], work[_AMPLE, i] - work[_SHORT, i], market.machines[i, _CURVE]
        share = proportion
        if market.machines[i, _SHAPE] != _CONVEX or step > 0:
            share = min(max(need / jump, 0.0), 1.0) if jump > 0 else 0.0
            need -= share * jump
        work[_MIXED, i] = short + share * jump
        at_short = _wear(market.packed, curve, short)
        work[_MIXED_WEAR, i] = at_short + share * (_wear(market.packed, curve, short + jump) - at_short)


@borrowing
def _profit(market: Market, prices: Array, work: Array, line: int) -> float:
    surplus, cost = -market.demand, 0.0
    for i in range(prices.size):
        surplus += work[line, i]
        cost += prices[i] * _wear(market.packed, market.machines[i, _CURVE], work[line, i])
    return (market.bonus if surplus > 0 else market.penalty) * surplus - cost


@inlined
def _round_and_pick(market: Market, prices: Array, work: Array) -> int:
    """Write the allowed rates nearest to the mix. Returns the machine that the mix flatters most, or −1."""
    step, split, widest = market.rate_step, -1, 0.0
    for i in range(prices.size):
        rate = work[_MIXED, i]
        work[_TRIAL, i] = np.rint(rate / step) * step if step > 0 else rate
        gap = prices[i] * (_wear(market.packed, market.machines[i, _CURVE], rate) - work[_MIXED_WEAR, i])
        if gap > widest:
            split, widest = i, gap
    return split


@borrowing
def _push(work: Array, pending: int, machine: int, low: float, high: float) -> int:
    """Add the current ranges to the pending ones, with another for one machine."""
    top = _PENDING + 2 * pending
    if top + 2 > work.shape[0]:
        return pending
    for i in range(work.shape[1]):
        work[top, i], work[top + 1, i] = work[_LOW, i], work[_HIGH, i]
    work[top, machine], work[top + 1, machine] = low, high
    return pending + 1


@inlined
def _branch(market: Market, work: Array, pending: int, split: int) -> int:
    """Of the machines with concave wear, at most one runs strictly between 0 and the maximum."""
    low, high, cut, taken = work[_LOW, split], work[_HIGH, split], work[_TRIAL, split], False
    if market.machines[split, _SHAPE] == _CONCAVE and high - low == market.max_rate:
        for i in range(work.shape[1]):
            taken |= market.machines[i, _SHAPE] == _CONCAVE and 0 < work[_HIGH, i] - work[_LOW, i] < market.max_rate
        pending = _push(work, _push(work, pending, split, low, low), split, high, high)
    if taken or not low < cut < high:
        return pending
    return _push(work, _push(work, pending, split, low, cut), split, cut, high)


@borrowing
def share_demand(market: Market, prices: Array, working: Array, work: Array, max_branches: int) -> float:
    """Leave the best rates in `work[BEST]`, and return their profit.

    It is within `market.accuracy` of the optimum unless `max_branches` runs out first.
    """
    step, best = market.rate_step, -np.inf
    # With a finite set of rates, the total is a multiple of the step. Clearing the multiple just under the demand,
    # and then the one just over, keeps every mix on the allowed rates.
    for side in range(2 if step > 0 else 1):
        target = (np.floor(market.demand / step) + side) * step if step > 0 else market.demand
        at_target = (market.bonus if side else market.penalty) * (target - market.demand)
        for i in range(prices.size):
            work[_PENDING, i], work[_PENDING + 1, i] = 0.0, market.max_rate if working[i] else 0.0
        pending, branches = 1, 0
        while pending:
            pending -= 1
            for i in range(prices.size):
                work[_LOW, i], work[_HIGH, i] = work[_PENDING + 2 * pending, i], work[_PENDING + 2 * pending + 1, i]
            bound = _clear(market, target, prices, work) + at_target
            if bound <= best + market.accuracy:
                continue
            _mix(market, target, work)
            split = _round_and_pick(market, prices, work)
            profit = _profit(market, prices, work, _TRIAL)
            if profit > best:
                best = profit
                for i in range(prices.size):
                    work[BEST, i] = work[_TRIAL, i]
            if split >= 0 and bound > best + market.accuracy and branches < max_branches:
                pending, branches = _branch(market, work, pending, split), branches + 1
    return best


@compiled
def shared_rates(market: Market, prices: Array, working: Array, max_branches: int) -> Array:
    """The best rates for each line of `prices`."""
    rates, work = np.empty(prices.shape), work_array(prices.shape[1], max_branches)
    for line in range(prices.shape[0]):
        share_demand(market, prices[line], working[line], work, max_branches)
        for i in range(prices.shape[1]):
            rates[line, i] = work[BEST, i]
    return rates
