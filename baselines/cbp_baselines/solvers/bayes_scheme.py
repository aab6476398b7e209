"""The finite differences behind the Bayes optimum: `∂V/∂t = max_s [r(s) − p·f(s)]`.

With exposure `E`, the price of wear is `p = (α + x)/(β + E)·(V(x) − V(x+1)) − ∂V/∂E`. The scheme is implicit,
so stiffness costs nothing, and of second order: backward differences in time and upwind differences in
exposure, each on a logarithmic grid.
"""

from typing import NamedTuple

import numpy as np

from cbp_baselines.solvers.wear_price import implicit_value
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import borrowing, compiled, inlined


class Machine(NamedTuple):
    frontier: Array  # Packed
    costs: Array  # (levels,)
    idle_revenue: float
    prior_shape: float  # α


class Grid(NamedTuple):
    times: Array  # (time nodes,), the time left
    time_steps: Array  # (time nodes,), the derivative of the time in the node's number
    posterior_rates: Array  # (exposure nodes,), β + E
    log_step: float  # The rise in log(β + E) from one node to the next


@inlined
def upwind_difference(values: Array, level: int, node: int, log_step: float) -> tuple[float, float]:
    """`∂V/∂log(β + E) = ahead − own_weight·V` at an exposure node. Returns `own_weight` and `ahead`."""
    last_node = values.shape[1] - 1
    own_weight = 0.0  # The last node learns no more.
    ahead = 0.0
    if node < last_node - 1:
        own_weight = 1.5 / log_step
        ahead = (2 * values[level, node + 1] - 0.5 * values[level, node + 2]) / log_step
    elif node < last_node:
        own_weight = 1 / log_step
        ahead = values[level, node + 1] / log_step
    return own_weight, ahead


@inlined
def backward_difference(grid: Grid, step: int, last: float, before: float) -> tuple[float, float, float]:
    """`V = base + weight·∂V/∂t`, from the two earlier values. Returns `base`, `weight` and a guess at `V`."""
    if step == 1:  # Backward Euler starts BDF2 off.
        return last, grid.times[1], last
    rise = last - before
    return last + rise / 3, grid.time_steps[step] / 1.5, last + rise


@borrowing
def _solve_step(machine: Machine, grid: Grid, step: int, before: Array, last: Array, now: Array, prices: Array) -> None:
    """Write `now` and `prices` from the values of the two earlier steps. All have shape (levels, exposures)."""
    failure_level = machine.costs.size - 1
    nodes = grid.posterior_rates.size
    for node in range(nodes):
        now[failure_level, node] = machine.idle_revenue * grid.times[step] - machine.costs[failure_level]
        prices[failure_level, node] = 0.0
    # A value depends on those at higher levels and exposures, so they come first.
    for level in range(failure_level - 1, -1, -1):
        posterior_shape = machine.prior_shape + level
        for node in range(nodes - 1, -1, -1):
            # The price is linear in the unknown value: p = price_slope·V − price_offset.
            own_weight, ahead = upwind_difference(now, level, node, grid.log_step)
            price_slope = (posterior_shape + own_weight) / grid.posterior_rates[node]
            price_offset = (posterior_shape * now[level + 1, node] + ahead) / grid.posterior_rates[node]
            if step == 0:
                value = -machine.costs[level]
            else:
                base, weight, guess = backward_difference(grid, step, last[level, node], before[level, node])
                value = implicit_value(machine.frontier, 0, base, weight, price_slope, price_offset, guess)
            now[level, node] = value
            prices[level, node] = price_slope * value - price_offset


@compiled
def solve_on_grid(machine: Machine, grid: Grid, stride: int) -> tuple[Array, Array]:
    """The values and the prices of wear at every `stride`-th node, each of shape (levels, times, exposures)."""
    levels = machine.costs.size
    nodes = grid.posterior_rates.size
    kept_steps = (grid.times.size - 1) // stride + 1
    kept_nodes = (nodes - 1) // stride + 1
    kept_values = np.empty((levels, kept_steps, kept_nodes))
    kept_prices = np.empty((levels, kept_steps, kept_nodes))
    before = np.empty((levels, nodes))
    last = np.empty((levels, nodes))
    now = np.empty((levels, nodes))
    prices = np.empty((levels, nodes))
    for step in range(grid.times.size):
        before, last, now = last, now, before  # The oldest values make room.
        _solve_step(machine, grid, step, before, last, now, prices)
        if step % stride == 0:
            for level in range(levels):
                for kept in range(kept_nodes):
                    kept_values[level, step // stride, kept] = now[level, kept * stride]
                    kept_prices[level, step // stride, kept] = prices[level, kept * stride]
    return kept_values, kept_prices
