"""The best policy under periodic inspection, for one machine with a known base rate."""

from collections.abc import Iterator

import numpy as np

from cbp_baselines.progress import Show, track_progress
from cbp_baselines.solvers.known.rate_grid import RateGrid
from cbp_baselines.solvers.limits import blocks, check_affordable
from cbp_baselines.solvers.rates.held_rate import candidate_rates, poisson_uptime, shock_probabilities
from cbp_baselines.solvers.rates.shock_law import counts_that_matter
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_SEARCH_POINTS = 2049

_SECONDS_A_CLOSED_FORM = 120e-9  # For a rate and a number of shocks
_SECONDS_AN_ACTION_VALUE = 3e-9
_SECONDS_A_TERM = 0.03e-9  # Of a matrix product


def periodic_rates(problem: Problem) -> Array:
    """The best rate by the number of later intervals and the level, shape (intervals, levels)."""
    rates = candidate_rates(problem, _SEARCH_POINTS)
    setup_seconds, seconds_an_interval = _seconds(problem, rates)
    seconds = setup_seconds + problem.n_intervals * seconds_an_interval
    check_affordable(
        f"The best policy for {problem.n_intervals:,} inspections at {problem.failure_level} levels",
        seconds,
        memory=8 * problem.failure_level * (problem.n_intervals + 4 * rates.size + 2 * shock_counts(problem).size),
        remedy="Use fewer intervals or levels, or a small n_rates.",
    )
    best_rates = np.zeros((problem.n_intervals, problem.failure_level + 1))
    with track_progress("Solving periodic inspection", seconds) as show:
        for later_intervals, action_values in enumerate(induct(problem, rates, show)):
            is_best = action_values == action_values.max(axis=0)  # numpy copies what it searches down a column.
            best_rates[later_intervals, :-1] = rates[is_best.argmax(axis=0)]
    return best_rates


def induct(problem: Problem, rates: Array, show: Show = lambda seconds: None) -> Iterator[Array]:
    """The value of holding each of `rates`, shape (rates, working levels), for each interval from the last back.

    The values are relative to a failed machine's, so paths that fail drop out of the sums. Each array lasts until the
    next. `show` gets the work that is done, in the seconds that it is expected to take.
    """
    counts = shock_counts(problem)
    setup_seconds, seconds_an_interval = _seconds(problem, rates)
    mean_shocks = (problem.base_rates[0] * problem.wear[0](rates) * problem.interval)[:, None]  # (rates, 1)
    full_revenues = problem.interval * (problem.revenue(rates) - problem.idle_revenue)[:, None]
    revenues = np.repeat(full_revenues, problem.failure_level, axis=1)
    probabilities = np.empty((rates.size, counts.size))
    at_risk = slice(-counts.size, None)  # No machine fails from a lower level.
    for block in blocks(rates.size, setup_seconds):
        revenues[block, at_risk] *= poisson_uptime(_levels_left(problem)[at_risk], mean_shocks[block])
        probabilities[block] = shock_probabilities(counts, mean_shocks[block])
        show(setup_seconds * block.stop / rates.size)

    next_levels = _next_levels(problem)
    values = problem.costs[-1] - np.array(problem.costs)
    action_values = np.empty_like(revenues)
    for later_intervals in range(problem.n_intervals):
        next_values = values[next_levels]
        for block in blocks(rates.size, seconds_an_interval):
            np.matmul(probabilities[block], next_values, out=action_values[block])
            action_values[block] += revenues[block]
            show(setup_seconds + seconds_an_interval * (later_intervals + block.stop / rates.size))
        values[:-1] = action_values.max(axis=0)
        yield action_values


def _seconds(problem: Problem, rates: Array) -> tuple[float, float]:
    """About how long the closed forms take, and how long each interval then does."""
    counts = shock_counts(problem).size
    seconds_a_rate = problem.failure_level * (_SECONDS_AN_ACTION_VALUE + counts * _SECONDS_A_TERM)
    return rates.size * counts * _SECONDS_A_CLOSED_FORM, rates.size * seconds_a_rate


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
        levels_left = _levels_left(problem)
        with np.errstate(divide="ignore", over="ignore"):
            uptime_fall = np.minimum(1 / 2, levels_left / fewest**2)  # At least −uptime′
            uptime_bend = np.minimum(1 / 3, levels_left**2 / fewest**3)  # At least −uptime″
        rises = np.diff(full_revenues, axis=0)
        self._of_revenue = gaps * (2 * rises * uptime_fall + gaps * full_revenues[1:] * uptime_bend) / 8
        counts = shock_counts(problem)
        highest_probabilities = shock_probabilities(counts, np.clip(counts, fewest, shocks[1:]))
        self._weights = highest_probabilities * gaps**2 / 8  # (rates − 1, counts)
        self._next_levels = _next_levels(problem)

    def before(self, values: Array) -> Array:
        """The bound in the interval that ends with `values` (levels,), shape (rates − 1, working levels)."""
        concavity = np.maximum(-np.diff(values, 2, append=[values[-1], values[-1]]), 0)
        return np.asarray(self._of_revenue + self._weights @ concavity[self._next_levels])


def shock_counts(problem: Problem) -> Array:
    """The numbers of shocks in an interval that matter."""
    return np.arange(counts_that_matter(problem, problem.interval))


def _levels_left(problem: Problem) -> Array:
    return np.arange(problem.failure_level, 0, -1)


def _next_levels(problem: Problem) -> Array:
    """Shape (counts, working levels)."""
    working_levels = np.arange(problem.failure_level)
    return np.asarray(np.minimum(shock_counts(problem)[:, None] + working_levels, problem.failure_level))
