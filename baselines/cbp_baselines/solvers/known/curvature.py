"""A bound on what a grid of rates loses under periodic inspection."""

import numpy as np

from cbp_baselines.solvers.known.rate_grid import RateGrid
from cbp_baselines.solvers.rates.held_rate import shock_probabilities
from cbp_baselines.solvers.rates.shock_law import counts_that_matter
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem


class CurvatureBound:
    """How far the value of a held rate can rise above that of both its neighbours in a grid, along their chord.

    With `m` expected shocks, the value is `Q(m) = R(m)·uptime(m) + E[V(x + N)]`, where `R` is the revenue of a whole
    interval and `N` is Poisson. It passes its ends by at most `−Q″·Δm²/8`.
    """

    def __init__(self, problem: Problem, grid: RateGrid) -> None:
        shocks = grid.intensities[:, None] * problem.interval
        full_revenues = grid.revenues[:, None] * problem.interval
        fewest = shocks[:-1]
        gaps = np.diff(shocks, axis=0)
        levels_left = np.arange(problem.failure_level, 0, -1)
        with np.errstate(divide="ignore", over="ignore"):
            uptime_fall = np.minimum(1 / 2, levels_left / fewest**2)  # At least −uptime′
            uptime_bend = np.minimum(1 / 3, levels_left**2 / fewest**3)  # At least −uptime″
        rises = np.diff(full_revenues, axis=0)
        of_revenue = gaps * (2 * rises * uptime_fall + gaps * full_revenues[1:] * uptime_bend) / 8
        self._of_revenue = np.ascontiguousarray(of_revenue.T)
        counts = np.arange(counts_that_matter(problem, problem.interval))
        highest_probabilities = shock_probabilities(counts, np.clip(counts, fewest, shocks[1:]))
        self._weights = highest_probabilities * gaps**2 / 8  # (rates − 1, counts)
        self._next_levels = np.minimum(np.arange(problem.failure_level)[:, None] + counts, problem.failure_level)

    def before(self, values: Array) -> Array:
        """The bound in the interval that ends with `values` (levels,), shape (working levels, rates − 1)."""
        concavity = np.maximum(-np.diff(values, 2, append=[values[-1], values[-1]]), 0)
        return np.asarray(self._of_revenue + concavity[self._next_levels] @ self._weights.T)
