"""The maximum in a declared system's HJB equation: `price·r(Σs) − Σ pᵢ·fᵢ(sᵢ)`, over rates up to each state's limits.

The price and the prices of wear `p` may have any sign. Revenue and wear both rise with the rate, so a machine runs
at its limit where neither term loses by that, and stops where neither gains.
"""

from typing import NamedTuple

import numpy as np

from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.rates.branching import ALL_BRANCHES, share_demand
from cbp_baselines.solvers.rates.market import Market, allocate_scratch, build_market, view_workspace, wear_at
from cbp_baselines.solvers.rates.wear_price import Frontier, best_rate, best_revenue_and_wear, build_frontier
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined, without_refcounts
from cbp_gym.model.problem import Problem

_SECONDS_A_CORNER = 1e-6  # Of sampling a frontier


class OneMachine(NamedTuple):
    """Each array but the first has shape (states,)."""

    frontiers: Array  # Packed end to end
    starts: Array  # Where the state's frontier begins. Under a negative price, wear and revenue trade places in it.
    prices: Array
    limits: Array
    top_revenues: Array  # At the limit
    top_wears: Array
    idle_revenue: float


class SeveralMachines(NamedTuple):
    market: Market
    prices: Array  # (states,)
    limits: Array  # (states, machines)
    scratch: Array  # The market's
    lines: Array  # (3, machines)


class RateChooser(NamedTuple):
    """One of the first two is None. The kernels take them apart, so that only the other's code is compiled.

    Attributes:
        error: How far its profit per unit of time may fall short.
        seconds: About what a state takes.
    """

    one: OneMachine | None
    several: SeveralMachines | None
    error: float
    seconds: float


def rate_chooser(problem: Problem, accuracy: float) -> RateChooser:
    tables = problem.tables
    top_price = float(np.abs(tables.prices).max()) or 1.0
    if problem.machines == 1:
        one, error = _one_machine(problem, accuracy / top_price, top_price)
        return RateChooser(one, None, error, 20e-9)
    market = build_market(problem, accuracy / top_price)
    scratch = allocate_scratch(problem.machines, ALL_BRANCHES)
    several = SeveralMachines(market, tables.prices, tables.rate_limits, scratch, np.zeros((3, problem.machines)))
    return RateChooser(None, several, accuracy, 150e-9 * problem.machines)


def _one_machine(problem: Problem, accuracy: float, top_price: float) -> tuple[OneMachine, float]:
    tables = problem.tables
    limits = tables.rate_limits[:, 0].copy()
    signed_limits, kinds = np.unique(np.where(tables.prices < 0, -limits, limits), return_inverse=True)
    top_wear_price = _top_wear_price(problem, top_price)

    frontiers: list[Frontier] = []
    error = 0.0
    for signed_limit in signed_limits.tolist():
        curves = (problem.revenue, problem.wear[0])
        weight = top_price if signed_limit >= 0 else top_wear_price
        gain, loss = curves if signed_limit >= 0 else curves[::-1]
        limit = abs(signed_limit) or problem.max_rate
        frontier = build_frontier(gain, loss, problem.max_rate, problem.n_rates, accuracy * top_price / weight, limit)
        if not frontiers or frontier.corners > frontiers[-1].corners:
            check_affordable(
                f"Finding the best rates under {signed_limits.size:,} different rate limits",
                seconds=signed_limits.size * frontier.corners * _SECONDS_A_CORNER,
                memory=signed_limits.size * 2 * frontier.packed.nbytes,
                remedy="Use fewer different limits, power curves, or a larger tolerance.",
            )
        frontiers.append(frontier)
        error = max(error, weight * frontier.error)

    starts = np.cumsum([0, *(frontier.packed.size for frontier in frontiers)])
    packed = np.concatenate([frontier.packed for frontier in frontiers])
    at_limits = (limits, problem.revenue(limits), problem.wear[0](limits))
    return OneMachine(packed, starts[kinds], tables.prices, *at_limits, problem.idle_revenue), error


def _top_wear_price(problem: Problem, top_price: float) -> float:
    """No price of wear is larger: it is an intensity times a difference of two values."""
    tables = problem.tables
    top_revenue = top_price * float(np.abs(problem.revenue([0.0, problem.max_rate])).max())
    at_a_decision = np.abs(tables.switch_costs).max() + np.abs(tables.tick_costs).max()
    value_range = 2 * (top_revenue * problem.horizon + at_a_decision * problem.n_intervals) + np.ptp(tables.final_costs)
    return float(tables.intensities[:, 0].max() * value_range) or 1.0


@inlined
def _best_alone(one: OneMachine, state: int, wear_price: float, wants_rate: bool) -> float:
    """The best profit, or the rate that earns it."""
    price = one.prices[state]
    if one.limits[state] == 0 or (price <= 0 and wear_price >= 0):
        return 0.0 if wants_rate else float(price * one.idle_revenue)
    if price >= 0 and wear_price <= 0:
        top_profit = price * one.top_revenues[state] - wear_price * one.top_wears[state]
        return float(one.limits[state] if wants_rate else top_profit)

    gain_price, loss_price = (price, wear_price) if price > 0 else (-wear_price, -price)
    if wants_rate:
        return best_rate(one.frontiers, one.starts[state], loss_price / gain_price)
    gain, loss = best_revenue_and_wear(one.frontiers, one.starts[state], loss_price / gain_price)
    return float(gain_price * gain - loss_price * loss)


@without_refcounts
def _best_together(several: SeveralMachines, state: int, wear_prices: Array) -> float:
    """The best profit. It leaves the rates in the last of `several.lines`.

    The machines that are pinned to their limits meet a part of the demand, and the others share the rest. A limit
    between two allowed rates is no point of the market's grid, so such a machine is tried both pinned and not.
    """
    market = several.market
    price = several.prices[state]
    limits = several.limits[state]
    scaled_prices, free_limits, best_rates = several.lines[0], several.lines[1], several.lines[2]
    step = market.rate_step

    helped = 0  # Sets of machines, as bits
    off_grid = 0
    for machine in range(limits.size):
        if wear_prices[machine] < 0 or (wear_prices[machine] == 0 and price > 0):
            helped |= 1 << machine
        elif price > 0 and step > 0 and abs(limits[machine] / step - np.rint(limits[machine] / step)) > 1e-12:
            off_grid |= 1 << machine

    best_profit = -np.inf
    tried = off_grid
    while True:
        pinned = helped | tried
        demand = market.demand
        profit = 0.0
        for machine in range(limits.size):
            scaled_prices[machine] = free_limits[machine] = 0.0
            if (pinned >> machine) & 1:
                demand -= limits[machine]
                profit -= wear_prices[machine] * wear_at(market, machine, limits[machine])
            elif price > 0:
                scaled_prices[machine] = wear_prices[machine] / price
                free_limits[machine] = np.floor(limits[machine] / step + 1e-12) * step if step > 0 else limits[machine]
        profit += price * share_demand(market, demand, scaled_prices, free_limits, several.scratch, ALL_BRANCHES)
        if profit > best_profit:
            best_profit = profit
            shared = view_workspace(several.scratch).best
            for machine in range(limits.size):
                best_rates[machine] = limits[machine] if (pinned >> machine) & 1 else shared[machine]
        if tried == 0:
            return best_profit
        tried = (tried - 1) & off_grid


@without_refcounts
def write_best_profits(one: OneMachine | None, several: SeveralMachines | None, wear_prices: Array, out: Array) -> None:
    """For every state. `wear_prices` has a line a state, which begins with a price for each machine."""
    for state in range(out.size):
        if one is not None:
            out[state] = _best_alone(one, state, wear_prices[state, 0], False)
        if several is not None:
            out[state] = _best_together(several, state, wear_prices[state])


@compiled
def best_rates(one: OneMachine | None, several: SeveralMachines | None, states: Array, wear_prices: Array) -> Array:
    """In `states` (rows,). `wear_prices` and the result have shape (rows, machines)."""
    rates = np.empty(wear_prices.shape)
    for row in range(states.size):
        if one is not None:
            rates[row, 0] = _best_alone(one, states[row], wear_prices[row, 0], True)
        if several is not None:
            _best_together(several, states[row], wear_prices[row])
            rates[row] = several.lines[2]
    return rates
