"""A parameter's 95% interval, from the profile of the deviance."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from cbp_baselines.plant.fitting.fisher_scoring import DevianceSurface, invert_information
from cbp_gym.arrays import Array

# Above this many readings the likelihood is as good as quadratic, and profiles only cost time.
MANY_READINGS = 20_000
# From this many units on, the scores are summed by unit before their spread is taken.
_MANY_UNITS = 10
_PROFILE_TOLERANCE = 1e-3
_MAX_EXCESS = 1e6  # Keeps an infinite deviance from the root finder.

Range = tuple[float, float]


class Spread(NamedTuple):
    """The covariance by the model, (free, free), and how many times larger each sandwich variance is, at least 1."""

    by_model: Array
    widenings: Array


def spread_at(surface: DevianceSurface, best: Array, free: Array) -> Spread:
    scores, information = surface.scores_and_information(best, free)
    by_model = invert_information(information)
    influences = by_model @ scores  # How far each reading moves each estimate.
    if np.unique(surface.life).size >= _MANY_UNITS:
        influences = np.array([np.bincount(surface.life, line) for line in influences])
    return Spread(by_model, np.maximum((influences**2).sum(axis=1) / np.diag(by_model), 1.0))


def covariance(spread: Spread, best: Array, free: Array) -> Array:
    """Of all coordinates, widened as the intervals are. It is 0 for those that are not free."""
    by_model, widenings = spread
    whole = np.zeros((best.size, best.size))
    whole[np.ix_(free, free)] = by_model * np.sqrt(np.outer(widenings, widenings))
    return whole


def confidence_interval(
    surface: DevianceSurface, best: Array, free: Array, spread: Spread, index: int, between_units: bool
) -> Range:
    """A profile interval of `best[index]`, widened where the units' scores vary more than the model says.

    `between_units` marks a parameter whose sample size is the number of units, not of readings.
    """
    by_model, widenings = spread
    row = int(np.flatnonzero(free == index)[0])
    model_variance = by_model[row, row]
    widening = widenings[row]

    units = np.unique(surface.life).size
    counts_units = units >= _MANY_UNITS or (between_units and units > 1)
    degrees_of_freedom = units - 2 if counts_units else surface.life.size - free.size
    t_quantile = special.stdtrit(max(degrees_of_freedom, 1), 0.975)
    allowed_rise = t_quantile**2 * widening
    half_width = math.sqrt(allowed_rise * model_variance)  # Exact where the deviance is quadratic.
    if surface.life.size > MANY_READINGS:
        low = max(best[index] - half_width, surface.lower[index])
        high = min(best[index] + half_width, surface.upper[index])
    else:
        cutoff = surface.deviance(best) + allowed_rise
        others = free[free != index]
        low = _profile_end(surface, best, others, index, -half_width, cutoff)
        high = _profile_end(surface, best, others, index, half_width, cutoff)
    return low, high


def _profile_end(
    surface: DevianceSurface, best: Array, others: Array, index: int, offset: float, cutoff: float
) -> float:
    """Where the profile deviance first reaches `cutoff` in the direction of `offset`, or the bound.

    The profile is the least deviance over the coordinates `others`. `offset` is a guess at the distance from `best`.
    """
    last_inside = best  # Each minimisation starts from the latest point within the interval.
    excesses = {float(best[index]): surface.deviance(best) - cutoff}

    def excess(value: float) -> float:
        nonlocal last_inside
        if value not in excesses:
            start = last_inside.copy()
            start[index] = value
            minimum = surface.minimise(start, others, _PROFILE_TOLERANCE)
            excesses[value] = min(minimum.deviance - cutoff, _MAX_EXCESS)
            if minimum.deviance < cutoff:
                last_inside = minimum.point
        return excesses[value]

    # Start at a moderate offset, and double it until the end lies between `near` and `far`.
    offset = math.copysign(min(abs(offset), 3 + abs(best[index])), offset)
    bounds = (surface.lower[index], surface.upper[index])
    near = float(best[index])
    while True:
        far = float(np.clip(best[index] + offset, *bounds))
        if excess(far) > 0:
            return float(optimize.brentq(excess, near, far, xtol=2e-3 * abs(far - near)))
        if far in bounds:
            return far
        near = far
        offset *= 2
