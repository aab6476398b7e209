"""Share a demand among machines with given prices of wear: maximise `R(Σs) − Σ pᵢ·fᵢ(sᵢ)`.

This is the way in from Python. `clearing` finds the price of output, and `branching` closes the gap that it leaves.
"""

import numpy as np

from cbp_baselines.solvers.rates.branching import ALL_BRANCHES, share_demand
from cbp_baselines.solvers.rates.market import (
    Market,
    allocate_scratch,
    build_market,
    copy_rates,
    view_workspace,
)
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.variants.fleet import Fleet


@compiled
def shared_rates(market: Market, prices: Array, working: Array, max_branches: int) -> Array:
    """The best rates at these prices of wear. `prices`, `working` and the result have shape (rows, machines)."""
    rows, machines = prices.shape
    rates = np.empty((rows, machines))
    scratch = allocate_scratch(machines, max_branches)
    limits = working * market.max_rate
    best = view_workspace(scratch).best
    for row in range(rows):
        share_demand(market, market.demand, prices[row], limits[row], scratch, max_branches)
        copy_rates(best, rates[row])
    return rates


class GeneralProfits:
    """The best profit in many states, one after another, to within `accuracy`."""

    def __init__(self, fleet: Fleet, accuracy: float) -> None:
        self._market = build_market(fleet, accuracy)

    def __call__(self, wear_prices: Array, out: Array) -> None:
        """`wear_prices` has shape (machines, states), and is infinite for a failed machine."""
        working = np.isfinite(wear_prices)
        _write_profits(self._market, np.where(working, wear_prices, 0.0).T.copy(), working.T.copy(), out)


@compiled
def _write_profits(market: Market, prices: Array, working: Array, out: Array) -> None:
    scratch = allocate_scratch(prices.shape[1], ALL_BRANCHES)
    limits = working * market.max_rate
    for row in range(out.size):
        out[row] = share_demand(market, market.demand, prices[row], limits[row], scratch, ALL_BRANCHES)
