"""Closed forms for one machine that holds a rate: its shocks, its uptime and the best such rate."""

from collections.abc import Callable

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _prior_shape(problem: Problem) -> float | None:
    """None where the base rate is known, or as good as known."""
    prior = problem.prior
    return prior.shape if prior and prior.shape < 1e10 else None


def reach_probability(problem: Problem, level: Array | int, shocks: Array) -> Array:
    """The probability of at least `level` shocks where `shocks` are expected: Poisson, or negative binomial."""
    shape = _prior_shape(problem)
    if shape is None:
        return np.where(level <= 0, 1.0, scipy.special.gammainc(np.maximum(level, 1), shocks))
    return np.asarray(scipy.special.betainc(level, shape, shocks / (shape + shocks)))


def shock_probabilities(counts: Array, shocks: Array) -> Array:
    return np.asarray(np.exp(scipy.special.xlogy(counts, shocks) - shocks - scipy.special.gammaln(counts + 1)))


def poisson_uptime(levels_left: Array | int, shocks: Array) -> Array:
    """The expected share of a period before failure: `E[min(Erlang, 1)]`."""
    failing = levels_left * scipy.special.gammainc(levels_left + 1, shocks) / np.maximum(shocks, 1e-300)
    return np.asarray(scipy.special.gammaincc(levels_left, shocks) + failing)


def gauss_nodes(low: Array, high: Array) -> tuple[Array, Array]:
    """Nodes and weights for each panel from `low` to `high`, along a new last axis."""
    half = (high - low)[..., None] / 2
    return low[..., None] + half * (_NODES + 1), half * _WEIGHTS


def shock_panels(failure_level: int, first: float, most: float) -> Array:
    """Edges from 0 to `most` expected shocks, close enough to follow the drop in survival around failure."""
    ratio = min(1 + 2 / np.sqrt(failure_level), 1.5)
    return np.concatenate([[0], np.exp(np.arange(np.log(first), np.log(max(most, first)), np.log(ratio))), [most]])


def uptime(problem: Problem, shocks: Array) -> Array:
    """The expected share of the horizon before failure."""
    top, shape = problem.failure_level, _prior_shape(problem)
    if shape is None:
        return poisson_uptime(top, shocks)

    def downtime(low: Array, high: Array) -> Array:
        nodes, weights = gauss_nodes(low, high)
        return np.asarray((weights * reach_probability(problem, top, nodes)).sum(axis=-1))

    edges = shock_panels(top, min(shape, 1.0) / 4, max(float(shocks.max()), 1.0))
    before = np.concatenate([[0], downtime(edges[:-1], edges[1:]).cumsum()])
    panel = np.searchsorted(edges, shocks, side="right") - 1
    return np.asarray(1 - (before[panel] + downtime(edges[panel], shocks)) / np.maximum(shocks, 1e-300))


def expected_cost(problem: Problem, shocks: Array, start: Array | int = 0) -> Array:
    rises = np.diff(problem.costs)
    levels = np.flatnonzero(rises) + 1
    return np.asarray(
        problem.costs[0]
        + reach_probability(problem, levels - np.asarray(start)[..., None], shocks[..., None]) @ rises[levels - 1]
    )


def candidate_rates(problem: Problem, points: int) -> Array:
    """Rates to search: evenly spaced, ever closer towards 0 for fast wear, and at the curves' few kinks."""
    if problem.n_rates:
        return np.linspace(0, problem.max_rate, problem.n_rates)
    kinks = [curve.knots for curve in {problem.revenue, *problem.wear} if curve.knots.size <= 64]
    slow = np.logspace(-12 if problem.top_intensity * problem.horizon > 100 else -4, 0, points // 2)
    rates = np.unique(np.concatenate([problem.max_rate * np.linspace(0, 1, points), problem.max_rate * slow, *kinks]))
    return rates[rates <= problem.max_rate]


def maximise_rates(problem: Problem, profit: Callable[[Array], Array], size: int) -> Array:
    """The best of `size` independent rates. `profit` maps candidates, with a column a rate, to their profits."""
    columns = np.arange(size)
    rates = np.repeat(candidate_rates(problem, 129)[:, None], size, axis=1)
    for _ in range(1 if problem.n_rates else 7):
        best = profit(rates).argmax(axis=0)
        low, found, high = (rates[(best + side).clip(0, len(rates) - 1), columns] for side in (-1, 0, 1))
        rates = np.concatenate([np.linspace(low, found, 8, endpoint=False), np.linspace(found, high, 9)])
    return np.asarray(found)


def _revenue_and_cost(problem: Problem, rates: Array) -> tuple[Array, Array, Array]:
    shocks = problem.base_rates[0] * problem.wear[0](rates) * problem.horizon
    idle = problem.idle_revenue
    revenue = problem.horizon * (idle + (problem.revenue(rates) - idle) * uptime(problem, shocks))
    return revenue, expected_cost(problem, shocks), shocks


def machine_outcome(problem: Problem, rates: Array) -> Outcome:
    revenue, cost, shocks = _revenue_and_cost(problem, rates)
    failure = reach_probability(problem, problem.failure_level, shocks)
    return Outcome(revenue.item(), cost.item(), failure.item(), 1e-10 * (problem.profit_scale + cost.item()))


def best_machine_rate(problem: Problem) -> Array:
    return maximise_rates(problem, lambda rates: np.subtract(*_revenue_and_cost(problem, rates)[:2]), 1)
