"""The Bayes optimum's risk of a failure, under continuous monitoring.

The risk obeys the value's equation with no revenue, at the rates that the value chose. The scheme is the same too.
"""

import numpy as np

from cbp_baselines.solvers.bayes_scheme import Grid, Machine, backward_difference, upwind_difference
from cbp_baselines.solvers.wear_price import best_revenue_and_wear
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled


@compiled
def risk_on_grid(machine: Machine, grid: Grid, prices: Array) -> float:
    """A new machine's risk over the whole horizon, from the `prices` of wear, shape (levels, times, exposures)."""
    levels, steps, nodes = prices.shape
    before = np.zeros((levels, nodes))
    before[levels - 1] = 1.0
    last = before.copy()
    now = before.copy()
    for step in range(1, steps):
        before, last, now = last, now, before
        for level in range(levels - 2, -1, -1):
            posterior_shape = machine.prior_shape + level
            for node in range(nodes - 1, -1, -1):
                _, wear = best_revenue_and_wear(machine.frontier, 0, prices[level, step, node])
                own_weight, ahead = upwind_difference(now, level, node, grid.log_step)
                base, weight, _ = backward_difference(grid, step, last[level, node], before[level, node])
                growth = weight * wear / grid.posterior_rates[node]
                inflow = posterior_shape * now[level + 1, node] + ahead
                risk = (base + growth * inflow) / (1 + growth * (posterior_shape + own_weight))
                now[level, node] = max(risk, 0.0)  # Second order undershoots beside a jump in the rate.
    return float(now[0, 0])
