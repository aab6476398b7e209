"""Share a demand among machines with given prices of wear: maximise `R(Σs) − Σ pᵢ·fᵢ(sᵢ)`.

This is the way in from Python. `clearing` finds the price of output, and `branching` closes the gap that it leaves.
"""

import numpy as np

from cbp_baselines.solvers.rates.branching import share_demand
from cbp_baselines.solvers.rates.market import (
    CONCAVE,
    CONVEX,
    NEITHER,
    Market,
    allocate_scratch,
    copy_rates,
    view_workspace,
)
from cbp_baselines.solvers.rates.wear_price import Frontier, build_frontier
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.dynamics.packed_curves import pack_curve, pack_each
from cbp_gym.model.curves import Curve, Power
from cbp_gym.variants.fleet import Fleet

ALL_BRANCHES = 1_000_000


def output_frontier(fleet: Fleet, wear: Curve) -> Frontier:
    """A machine's best rates by the price of wear over the price of output. Linear revenue needs no sampling."""
    return build_frontier(Power(1), wear, fleet.max_rate, fleet.n_rates, np.inf)


def _shape(wear: Curve) -> int:
    if wear.is_convex:
        return CONVEX
    return CONCAVE if wear.is_concave else NEITHER


def build_market(fleet: Fleet, accuracy: float) -> Market:
    frontiers, frontier_starts = pack_each(fleet.wear, lambda wear: output_frontier(fleet, wear).packed)
    curves, curve_starts = pack_each(fleet.wear, pack_curve)
    return Market(
        packed=np.concatenate([frontiers, curves]),
        frontier_starts=frontier_starts,
        wear_starts=frontiers.size + curve_starts,
        wear_shapes=np.array([_shape(wear) for wear in fleet.wear]),
        demand=fleet.demand,
        penalty=fleet.penalty,
        bonus=fleet.bonus,
        max_rate=fleet.max_rate,
        rate_step=fleet.max_rate / (fleet.n_rates - 1) if fleet.n_rates else 0.0,
        accuracy=accuracy,
    )


@compiled
def shared_rates(market: Market, prices: Array, working: Array, max_branches: int) -> Array:
    """The best rates at these prices of wear. `prices`, `working` and the result have shape (rows, machines)."""
    rows, machines = prices.shape
    rates = np.empty((rows, machines))
    scratch = allocate_scratch(machines, max_branches)
    best = view_workspace(scratch).best
    for row in range(rows):
        share_demand(market, prices[row], working[row], scratch, max_branches)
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
    for row in range(out.size):
        out[row] = share_demand(market, prices[row], working[row], scratch, ALL_BRANCHES)
