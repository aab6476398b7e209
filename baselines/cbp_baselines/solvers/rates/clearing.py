"""Clear the market: find the price of output at which the machines' supply meets the demand.

At a price of output `μ`, each machine picks its rate alone, to maximise `μ·s − p·f(s)` at its price of wear `p`.
Revenue is at most `μ·(Σs − D)` for every `μ` in `[bonus, penalty]`, so each such price bounds the profit from above.
"""

import numpy as np

from cbp_baselines.solvers.rates.market import CONCAVE, CONVEX, Market, Workspace, copy_rates, view_workspace, wear_at
from cbp_baselines.solvers.rates.wear_price import best_rate
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts

_MAX_PRICES_TRIED = 200


@inlined
def _supply(
    market: Market, work: Workspace, wear_prices: Array, output_price: float, rates: Array
) -> tuple[float, float]:
    """Write each machine's best rate within its range to `rates`. Returns the total rate and the total cost of wear."""
    output = 0.0
    cost = 0.0
    for machine in range(wear_prices.size):
        wear_price = wear_prices[machine]
        low, high = work.low[machine], work.high[machine]
        rate = low
        if market.wear_shapes[machine] == CONCAVE:
            # The profit is convex in the rate, so an end of the range is best.
            wear = work.wear_at_low[machine]
            if output_price > 0 and output_price * (high - low) >= wear_price * (work.wear_at_high[machine] - wear):
                rate = high
                wear = work.wear_at_high[machine]
        else:
            if output_price > 0 and high > low:
                unconstrained = best_rate(market.packed, market.frontier_starts[machine], wear_price / output_price)
                rate = min(max(unconstrained, low), high)
            wear = wear_at(market, machine, rate)
        rates[machine] = rate
        output += rate
        cost += wear_price * wear
    return output, cost


@without_refcounts
def clear_market(market: Market, demand: float, wear_prices: Array, scratch: Array) -> float:
    """Clear `demand` within the workspace's ranges. Returns an upper bound on the profit there.

    Leaves a supply on each side of the demand in `under` and `over`; or the same supply in both, where the price of
    output sits at the bonus or the penalty.
    """
    work = view_workspace(scratch)
    for machine in range(wear_prices.size):
        if market.wear_shapes[machine] == CONCAVE:
            work.wear_at_low[machine] = wear_at(market, machine, work.low[machine])
            work.wear_at_high[machine] = wear_at(market, machine, work.high[machine])

    over_price = market.penalty
    over_output, over_cost = _supply(market, work, wear_prices, over_price, work.over)
    if over_output <= demand:
        copy_rates(work.over, work.under)
        return over_price * (over_output - demand) - over_cost

    under_price = market.bonus
    under_output, under_cost = _supply(market, work, wear_prices, under_price, work.under)
    if under_output >= demand:
        copy_rates(work.under, work.over)
        return under_price * (under_output - demand) - under_cost

    bound = np.inf
    for attempt in range(_MAX_PRICES_TRIED):
        under_bound = under_price * (under_output - demand) - under_cost
        over_bound = over_price * (over_output - demand) - over_cost
        bound = min(bound, under_bound, over_bound)
        # Both supplies earn the same at the crossing price, and so does the mix of them that meets the demand.
        crossing_price = (over_cost - under_cost) / (over_output - under_output)
        mixed_profit = crossing_price * (under_output - demand) - under_cost
        if bound - mixed_profit <= market.accuracy / 4:
            break
        # Trying the crossing finds a jump in supply; interpolating finds a smooth root. They take turns.
        if attempt % 2:
            price = crossing_price
        else:
            price = under_price + (over_price - under_price) * (demand - under_output) / (over_output - under_output)
        output, cost = _supply(market, work, wear_prices, price, work.trial)
        if output < demand:
            under_price, under_output, under_cost = price, output, cost
            copy_rates(work.trial, work.under)
        else:
            over_price, over_output, over_cost = price, output, cost
            copy_rates(work.trial, work.over)
    return bound


@inlined
def _share_needed(need: float, room: float) -> float:
    return min(max(need / room, 0.0), 1.0) if room > 0 else 0.0


@inlined
def mix_supplies(market: Market, work: Workspace, demand: float) -> None:
    """Meet the demand between `under` and `over`: convex machines in proportion, then the others one by one.

    With a finite set of rates, all go one by one. Writes `mixed` and `mixed_wear`.
    """
    continuous = market.rate_step == 0
    need = demand
    convex_room = 0.0
    for machine in range(work.mixed.size):
        need -= work.under[machine]
        if market.wear_shapes[machine] == CONVEX and continuous:
            convex_room += work.over[machine] - work.under[machine]
    convex_share = _share_needed(need, convex_room)
    need -= convex_share * convex_room

    for machine in range(work.mixed.size):
        under = work.under[machine]
        jump = work.over[machine] - under
        if market.wear_shapes[machine] == CONVEX and continuous:
            share = convex_share
        else:
            share = _share_needed(need, jump)
            need -= share * jump
        wear_under = wear_at(market, machine, under)
        wear_over = wear_at(market, machine, under + jump) if jump else wear_under
        work.mixed[machine] = under + share * jump
        work.mixed_wear[machine] = wear_under + share * (wear_over - wear_under)
