"""The best policy under periodic inspection, for one machine with a known base rate."""

import numpy as np

from cbp_baselines.solvers.held_rate import candidate_rates, poisson_uptime, shock_probabilities
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_SEARCH_POINTS = 2049


def periodic_rates(problem: Problem) -> Array:
    """The best rate by the number of later intervals and the level, shape (intervals, levels).

    Backward induction keeps the values relative to a failed machine's, so paths that fail drop out of the sums.
    """
    failure_level = problem.failure_level
    working_levels = np.arange(failure_level)
    rates = candidate_rates(problem, _SEARCH_POINTS)
    mean_shocks = (problem.base_rates[0] * problem.wear[0](rates) * problem.interval)[:, None]  # (rates, 1)
    full_revenues = problem.interval * (problem.revenue(rates) - problem.idle_revenue)[:, None]
    revenues = full_revenues * poisson_uptime(failure_level - working_levels, mean_shocks)  # (rates, working levels)

    counts = np.arange(min(failure_level, _negligible_count(mean_shocks.max())))
    probabilities = shock_probabilities(counts, mean_shocks)  # (rates, counts)
    next_levels = np.minimum(counts[:, None] + working_levels, failure_level)  # (counts, working levels)

    values = problem.costs[-1] - np.array(problem.costs)
    best_rates = np.zeros((problem.n_intervals, failure_level + 1))
    for later_intervals in range(problem.n_intervals):
        action_values = revenues + probabilities @ values[next_levels]  # (rates, working levels)
        best_rates[later_intervals, :failure_level] = rates[action_values.argmax(axis=0)]
        values[:failure_level] = action_values.max(axis=0)
    return best_rates


def _negligible_count(mean: float) -> int:
    """A count that a Poisson variable all but never reaches: over ten standard deviations above its mean."""
    return int(mean + 10 * np.sqrt(mean) + 30)
