"""The best policy under periodic inspection, for one machine with a known base rate."""

import numpy as np

from cbp_baselines.solvers.held_rate import candidate_rates, poisson_uptime, shock_probabilities
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem


def periodic_rates(problem: Problem) -> Array:
    """The best rate by the number of later intervals and the level, by backward induction."""
    top, span = problem.failure_level, problem.interval
    rates = candidate_rates(problem, 2049)
    shocks = (problem.base_rates[0] * problem.wear[0](rates) * span)[:, None]
    # Values are kept relative to a failed machine's, so paths that fail drop out of the sums.
    earned = (
        span * (problem.revenue(rates) - problem.idle_revenue)[:, None] * poisson_uptime(top - np.arange(top), shocks)
    )
    counts = np.arange(min(top, int(shocks.max() + 10 * np.sqrt(shocks.max()) + 30)))
    chances = shock_probabilities(counts, shocks)
    reached = np.minimum(counts[:, None] + np.arange(top), top)
    values = problem.costs[-1] - np.array(problem.costs)
    best = np.zeros((problem.n_intervals, top + 1))
    for later in range(problem.n_intervals):
        totals = earned + chances @ values[reached]
        best[later, :top], values[:top] = rates[totals.argmax(axis=0)], totals.max(axis=0)
    return best
