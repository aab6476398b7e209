"""The number of shocks in a period: Poisson at a known base rate, and negative binomial at an unknown one.

`shape` is that of the base rate's Gamma distribution, or None where the rate is known. `shocks` is the number that
is expected, were the machine never to fail. Arrays broadcast.
"""

import math

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.solvers.rates.held_rate import poisson_uptime, shock_probabilities
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

Shape = Array | float | None

_HEAVY_TAIL = 1.5  # The uptime's closed form divides by `shape − 1`, so smaller shapes are integrated instead.
_QUADRATURE_POINTS = 48


def count_probabilities(shape: Shape, counts: int, shocks: Array) -> Array:
    """The probabilities of 0 to `counts − 1` shocks, along a new last axis."""
    numbers = np.arange(counts)
    shocks = shocks[..., None]
    if shape is None:
        return shock_probabilities(numbers, shocks)
    shapes = np.asarray(shape)[..., None]
    # log(Γ(shape + n) / (Γ(shape)·shape^n·n!)), as a sum that keeps its digits at any shape
    log_ratios = np.log1p(np.maximum(numbers - 1, 0) / shapes) - np.log(np.maximum(numbers, 1))
    log_growth = np.log1p(shocks / shapes)
    log_odds = np.log(np.maximum(shocks, 1e-300)) - log_growth
    return np.asarray(np.exp(log_ratios.cumsum(axis=-1) + numbers * log_odds - shapes * log_growth))


def counts_that_matter(problem: Problem, length: float) -> int:
    """How many numbers of shocks matter: up to failure, or ten standard deviations over the mean."""
    mean = problem.top_intensity * length
    return min(problem.failure_level, int(mean + 10 * math.sqrt(mean) + 30))


def failure_risk(shape: Shape, levels_left: Array | int, shocks: Array) -> Array:
    """The probability of `levels_left` shocks or more."""
    if shape is None:
        return np.asarray(scipy.special.gammainc(levels_left, shocks))
    return np.asarray(scipy.special.betainc(levels_left, shape, shocks / (shape + shocks)))


def uptime_share(shape: Shape, levels_left: Array | int, shocks: Array) -> Array:
    """The expected share of the period before shock number `levels_left`."""
    if shape is None:
        return poisson_uptime(levels_left, shocks)
    shapes, levels_left, shocks = np.broadcast_arrays(shape, levels_left, np.maximum(shocks, 1e-100))
    odds = shocks / shapes
    lesser_shapes = np.maximum(shapes, _HEAVY_TAIL) - 1
    partial_mean = scipy.special.betainc(levels_left + 1, lesser_shapes, odds / (1 + odds)) / lesser_shapes
    uptime = np.asarray(1 - failure_risk(shapes, levels_left, shocks) + levels_left * partial_mean / odds)
    heavy = shapes < _HEAVY_TAIL
    if heavy.any():
        uptime[heavy] = _integrated_uptime(shapes[heavy], levels_left[heavy], odds[heavy])
    return uptime


def _integrated_uptime(shapes: Array, levels_left: Array, odds: Array) -> Array:
    """The mean survival over the period, integrated in `log(1 + odds)`, where it is smooth. All have shape (rows,)."""
    nodes, weights = scipy.special.roots_sh_legendre(_QUADRATURE_POINTS)
    log_growth = np.log1p(odds)
    along = log_growth[:, None] * nodes
    survival = scipy.special.betainc(shapes[:, None], levels_left[:, None], np.exp(-along))
    return np.asarray((survival * np.exp(along)) @ weights * log_growth / odds)
