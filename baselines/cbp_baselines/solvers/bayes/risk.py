"""The Bayes optimum's risk of a failure, under continuous monitoring.

The risk obeys the value's equation with no revenue, at the rates that the value chose. The scheme is the same too.
"""

import numpy as np

from cbp_baselines.solvers.bayes.scheme import Grid, Machine, bdf2_base, upwind_weights
from cbp_baselines.solvers.rates.wear_price import best_revenue_and_wear
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import without_refcounts


def risk_on_grid(machine: Machine, grid: Grid, prices: Array) -> float:
    """A new machine's risk over the whole horizon, from the `prices` of wear, shape (levels, times, exposures)."""
    levels, steps, nodes = prices.shape
    last = np.zeros((levels, nodes))
    last[-1] = 1.0
    now = last.copy()
    for step in range(1, steps):
        last, now = now, last
        _step(machine, grid, step, prices[:, step].astype(float), last, now)
    return float(now[0, 0])


@without_refcounts
def _step(machine: Machine, grid: Grid, step: int, prices: Array, last: Array, now: Array) -> None:
    """`now` holds the risks of the step before `last`, and gets the new ones. All have shape (levels, exposures)."""
    levels, nodes = prices.shape
    last_node = nodes - 1
    for level in range(levels - 2, -1, -1):
        posterior_shape = machine.prior_shape + level
        for node in range(last_node, -1, -1):
            _, wear = best_revenue_and_wear(machine.frontier, 0, prices[level, node])
            own_weight, near_weight, far_weight = upwind_weights(last_node - node, grid.log_step)
            near = now[level, min(node + 1, last_node)]
            far = now[level, min(node + 2, last_node)]
            base = bdf2_base(last[level, node], now[level, node])
            growth = grid.step_weights[step] * wear / grid.posterior_rates[node]
            inflow = posterior_shape * now[level + 1, node] + near_weight * near + far_weight * far
            risk = (base + growth * inflow) / (1 + growth * (posterior_shape + own_weight))
            now[level, node] = max(risk, 0.0)  # Second order undershoots beside a jump in the rate.
