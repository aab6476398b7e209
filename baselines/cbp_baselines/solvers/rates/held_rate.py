"""Closed forms for one machine that holds a rate: its shocks, its uptime and the best such rate.

`shocks` is always the number of shocks expected over the period, were the machine never to fail.
"""

from collections.abc import Callable

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)  # type: ignore[no-untyped-call,unused-ignore]
_KNOWN_SHAPE = 1e10  # A prior of this shape or more is as good as a known rate.
_MAX_PANEL_RATIO = 1.5
_RELATIVE_ERROR = 1e-10  # Of the closed forms

# The search for the best rate.
_FIRST_POINTS = 129
_ZOOMS = 6
_POINTS_A_SIDE = 8  # A zoom tries this many rates on each side of the best so far.
_RATES_AT_ONCE = 256
_MAX_KINKS = 64  # A curve with more knots is searched as if it were smooth.
_FAST_WEAR = 100  # Shocks in a horizon at the top rate
_DENSE_POINTS = 8193  # Among which `spread_rates` chooses
_FEW_SHOCKS = 0.1  # In a horizon. Below this, `spread_rates` no longer spaces the wear by ratios.


def prior_shape(problem: Problem) -> float | None:
    """None where the base rate is known, or as good as known."""
    prior = problem.prior
    return prior.shape if prior and prior.shape < _KNOWN_SHAPE else None


def shock_tail_probability(problem: Problem, level: Array | int, shocks: Array) -> Array:
    """The probability of at least `level` shocks where `shocks` are expected: Poisson, or negative binomial."""
    shape = prior_shape(problem)
    if shape is None:
        return np.where(level <= 0, 1.0, scipy.special.gammainc(np.maximum(level, 1), shocks))
    return np.asarray(scipy.special.betainc(level, shape, shocks / (shape + shocks)))


def shock_probabilities(counts: Array, shocks: Array) -> Array:
    """The Poisson probabilities of exactly `counts` shocks. The arguments broadcast."""
    log_probabilities = scipy.special.xlogy(counts, shocks) - shocks - scipy.special.gammaln(counts + 1)
    return np.asarray(np.exp(log_probabilities))


def poisson_uptime(levels_left: Array | int, shocks: Array) -> Array:
    """The expected share of a period before failure: `E[min(Erlang, 1)]`."""
    survival = scipy.special.gammaincc(levels_left, shocks)
    uptime_of_failures = levels_left * scipy.special.gammainc(levels_left + 1, shocks) / np.maximum(shocks, 1e-300)
    return np.asarray(survival + uptime_of_failures)


def gauss_nodes(low: Array, high: Array) -> tuple[Array, Array]:
    """Nodes and weights for each panel from `low` to `high`, along a new last axis."""
    half_widths = (high - low)[..., None] / 2
    nodes = low[..., None] + half_widths * (_GAUSS_NODES + 1)
    return nodes, half_widths * _GAUSS_WEIGHTS


def shock_panels(failure_level: int, first: float, most: float) -> Array:
    """Edges from 0 to `most` expected shocks, close enough to follow the drop in survival around failure."""
    ratio = min(1 + 2 / np.sqrt(failure_level), _MAX_PANEL_RATIO)
    log_edges = np.arange(np.log(first), np.log(max(most, first)), np.log(ratio))
    return np.concatenate([[0], np.exp(log_edges), [most]])


def uptime(problem: Problem, shocks: Array) -> Array:
    """The expected share of the horizon before failure, in the shape of `shocks`."""
    failure_level = problem.failure_level
    shape = prior_shape(problem)
    if shape is None:
        return poisson_uptime(failure_level, shocks)

    def downtime(low: Array, high: Array) -> Array:
        """The integral of the probability of failure, with time counted in expected shocks."""
        nodes, weights = gauss_nodes(low, high)
        return np.asarray((weights * shock_tail_probability(problem, failure_level, nodes)).sum(axis=-1))

    edges = shock_panels(failure_level, first=min(shape, 1.0) / 4, most=max(float(shocks.max()), 1.0))
    downtime_to_edge = np.concatenate([[0], downtime(edges[:-1], edges[1:]).cumsum()])
    panel = np.searchsorted(edges, shocks, side="right") - 1
    total_downtime = downtime_to_edge[panel] + downtime(edges[panel], shocks)
    return np.asarray(1 - total_downtime / np.maximum(shocks, 1e-300))


def expected_cost(problem: Problem, shocks: Array, start: Array | int = 0) -> Array:
    """The maintenance cost from the level `start`: each rise in the cost, times the probability of reaching it."""
    rises = np.diff(problem.costs)
    rising_levels = np.flatnonzero(rises) + 1
    shocks_needed = rising_levels - np.asarray(start)[..., None]
    probabilities = shock_tail_probability(problem, shocks_needed, shocks[..., None])
    return np.asarray(problem.costs[0] + probabilities @ rises[rising_levels - 1])


def candidate_rates(problem: Problem, points: int) -> Array:
    """Rates to search: evenly spaced, ever closer towards 0 for fast wear, and at the curves' few kinks."""
    if problem.n_rates:
        return np.linspace(0, problem.max_rate, problem.n_rates)
    even = problem.max_rate * np.linspace(0, 1, points)
    decades = 12 if problem.top_intensity * problem.horizon > _FAST_WEAR else 4
    slow = problem.max_rate * np.logspace(-decades, 0, points // 2)
    rates = np.unique(np.concatenate([even, slow, _kinks(problem)]))
    return np.asarray(rates[rates <= problem.max_rate])


def spread_rates(problem: Problem, points: int) -> Array:
    """About `points` rates that step evenly through the revenue and the logarithm of the wear, and the few kinks."""
    rates = candidate_rates(problem, max(_DENSE_POINTS, 4 * points))
    if rates.size <= points:
        return rates
    wears = problem.wear[0](rates)
    shocks = problem.top_intensity * problem.horizon * (wears / wears[-1])
    measures = [problem.revenue(rates) - problem.idle_revenue, np.log1p(shocks / _FEW_SHOCKS)]
    distance = np.sum([measure / max(measure[-1], 1e-300) for measure in measures], axis=0)
    chosen = np.searchsorted(distance, np.linspace(0, distance[-1], points)).clip(max=rates.size - 1)
    return np.union1d(rates[chosen], rates[np.isin(rates, [problem.max_rate, *_kinks(problem)])])


def _kinks(problem: Problem) -> Array:
    knots = [curve.knots for curve in {problem.revenue, *problem.wear} if curve.knots.size <= _MAX_KINKS]
    return np.concatenate([[], *knots])


def maximise_rates(
    problem: Problem, profit: Callable[[Array], Array], size: int, at_once: int = _RATES_AT_ONCE
) -> Array:
    """The best of `size` independent rates.

    `profit` maps rates of shape (candidates, size) to their profits, and is given `at_once` candidates at most.
    """
    tried = 0

    def best_of(rates: Array) -> Array:
        nonlocal tried
        profits = np.empty(rates.shape)
        for first in range(0, len(rates), at_once):
            block = rates[first : first + at_once]
            profits[first : first + at_once] = profit(block)
            tried += len(block)
            show(tried)
        return np.asarray(profits.argmax(axis=0))

    rates = np.repeat(candidate_rates(problem, _FIRST_POINTS)[:, None], size, axis=1)
    with track_progress("Seeking the best rate to hold", rates_tried(problem)) as show:
        best = best_of(rates)
        if not problem.n_rates:
            for _ in range(_ZOOMS):
                rates = _zoom_in(rates, best)
                best = best_of(rates)
    return np.asarray(rates[best, np.arange(size)])


def rates_tried(problem: Problem) -> int:
    """How many candidates `maximise_rates` tries."""
    return problem.n_rates or candidate_rates(problem, _FIRST_POINTS).size + _ZOOMS * (2 * _POINTS_A_SIDE + 1)


def _zoom_in(rates: Array, best: Array) -> Array:
    """Finer candidates in each column, between the neighbours of its row `best`."""
    columns = np.arange(best.size)
    low = rates[np.maximum(best - 1, 0), columns]
    middle = rates[best, columns]
    high = rates[np.minimum(best + 1, len(rates) - 1), columns]
    below = np.linspace(low, middle, _POINTS_A_SIDE, endpoint=False)
    from_middle = np.linspace(middle, high, _POINTS_A_SIDE + 1)
    return np.concatenate([below, from_middle])


def expected_shocks(problem: Problem, rates: Array) -> Array:
    return problem.base_rates[0] * problem.wear[0](rates) * problem.horizon


def _expected_revenue(problem: Problem, rates: Array, shocks: Array) -> Array:
    above_idle = problem.revenue(rates) - problem.idle_revenue
    return np.asarray(problem.horizon * (problem.idle_revenue + above_idle * uptime(problem, shocks)))


def machine_outcome(problem: Problem, rates: Array) -> Outcome:
    """The outcome of holding `rates`, shape (1,), over the whole horizon."""
    shocks = expected_shocks(problem, rates)
    cost = expected_cost(problem, shocks).item()
    return Outcome(
        revenue=_expected_revenue(problem, rates, shocks).item(),
        cost=cost,
        failure_probability=shock_tail_probability(problem, problem.failure_level, shocks).item(),
        error=_RELATIVE_ERROR * (problem.profit_scale + cost),
    )


def held_profits(problem: Problem, rates: Array) -> Array:
    """The expected profit of holding each of `rates` over the whole horizon."""
    shocks = expected_shocks(problem, rates)
    return np.asarray(_expected_revenue(problem, rates, shocks) - expected_cost(problem, shocks))


def best_machine_rate(problem: Problem) -> Array:
    """The best rate to hold over the whole horizon, at any risk, shape (1,)."""
    return maximise_rates(problem, lambda rates: held_profits(problem, rates), 1)
