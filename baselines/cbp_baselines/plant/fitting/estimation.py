"""The maximum-likelihood estimate of the scaled parameters, with each one's 95% interval."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbp_baselines.plant.fitting.fisher_scoring import DevianceSurface, Minimum
from cbp_baselines.plant.fitting.intervals import MANY_READINGS, Range, confidence_interval, covariance, spread_at
from cbp_baselines.plant.fitting.likelihood import Parameters, ScaledReadings
from cbp_gym.arrays import Array

_LOWER = Parameters(log_speed=-30.0, power=-25.0, shock_size=1e-6, noise_variance=0.0, cv_squared=0.0)
_UPPER = Parameters(log_speed=30.0, power=25.0, shock_size=1e6, noise_variance=1e12, cv_squared=100.0)
# The scatter of the readings may come from shocks or from noise, so the search starts from both, and from each alone.
_STARTS = (
    Parameters(log_speed=0.0, power=1.0, shock_size=0.5, noise_variance=0.2, cv_squared=0.2),
    Parameters(log_speed=0.0, power=1.0, shock_size=0.05, noise_variance=2.0, cv_squared=0.2),
    Parameters(log_speed=0.0, power=1.0, shock_size=3.0, noise_variance=0.01, cv_squared=0.2),
)
_TOLERANCE = 1e-7  # In the deviance.
_LARGE_LOG_TOLERANCE = 1e-3  # Which moves an estimate by 3% of its standard error.
_LOG_SHOCK_RATE_RANGE = 60  # How far its interval is sought on either side of the estimate.
_MAX_LOG_SHOCK_SIZE = 40
_MAX_LOG_SLOPE = 7

# Each parameter's place in the vector that the search works on. The scale's slopes follow.
_INDEX = {name: index for index, name in enumerate(Parameters._fields[:-1])}


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best fit, in the scaled units of the readings.

    Attributes:
        parameters: Where the likelihood is largest.
        intervals: By the parameter's name. `log_speed` has none, and neither has a parameter that was held fixed.
        log_shock_rate: `log(speed / shock_size) − power·log_reference`, the rate of shocks at a production rate of 1.
        log_shock_rate_interval: Its interval, whose upper end may be infinite.
        converged: Whether the search settled.
        covariance: Of the parameters' vector, shape (parameters, parameters).
    """

    parameters: Parameters
    intervals: dict[str, Range]
    log_shock_rate: float
    log_shock_rate_interval: Range
    converged: bool
    covariance: Array


def estimate(
    readings: ScaledReadings, log_reference: float, fits_power: bool, start: Parameters | None = None
) -> Estimate:
    """Fit the readings, whose `log_rate` counts from `log_reference`. The other arguments are as for `search`."""
    surface, free, minimum = search(readings, fits_power, start)
    best = Parameters.from_vector(minimum.point)
    free_names = [name for name, index in _INDEX.items() if index in free]
    spread = spread_at(surface, minimum.point, free)
    intervals = {
        name: confidence_interval(
            surface, minimum.point, free, spread, _INDEX[name], between_units=name == "cv_squared"
        )
        for name in free_names
        if name != "log_speed"
    }
    log_shock_rate, (lowest_rate, highest_rate) = _log_shock_rate(readings, best, free, log_reference)

    # Where shocks may be as small as the search allows, they may be of any smaller size and any higher rate.
    smallest_shock, largest_shock = intervals["shock_size"]
    if smallest_shock <= _LOWER.shock_size:
        intervals["shock_size"] = (0.0, largest_shock)
        highest_rate = math.inf
    return Estimate(
        best,
        intervals,
        log_shock_rate,
        (lowest_rate, highest_rate),
        minimum.converged,
        covariance(spread, minimum.point, free),
    )


class LikelihoodSearch(NamedTuple):
    surface: DevianceSurface
    free: Array
    minimum: Minimum


def search(
    readings: ScaledReadings, fits_power: bool, start: Parameters | None = None, fits_scale: bool = True
) -> LikelihoodSearch:
    """The best fit, without intervals.

    Without `fits_power` the power stays 1. A curved scale needs a `start`, where it stays without `fits_scale`.
    """
    curvature = len(start.log_slopes) if start else 0
    surface = DevianceSurface(readings, *_bounds(curvature), Parameters.from_vector)
    fixed: dict[str, Any] = {}
    if not fits_power:
        fixed["power"] = 1.0
    if np.unique(surface.life).size < 2:
        fixed["cv_squared"] = 0.0
    moving = len(_INDEX) + curvature if fits_scale else len(_INDEX)
    free = np.delete(np.arange(moving), [_INDEX[name] for name in fixed])
    # One start is enough for a large log.
    starts = [start] if start else list(_STARTS[: 1 if surface.life.size > MANY_READINGS else None])
    tolerance = _LARGE_LOG_TOLERANCE if surface.life.size > MANY_READINGS else _TOLERANCE
    minima = [surface.minimise(each._replace(**fixed).to_vector(), free, tolerance) for each in starts]
    return LikelihoodSearch(surface, free, min(minima, key=lambda minimum: minimum.deviance))


def _bounds(curvature: int) -> tuple[Array, Array]:
    lower = _LOWER._replace(log_slopes=(-_MAX_LOG_SLOPE,) * curvature)
    upper = _UPPER._replace(log_slopes=(_MAX_LOG_SLOPE,) * curvature)
    return lower.to_vector(), upper.to_vector()


def _log_shock_rate(
    readings: ScaledReadings, best: Parameters, free: Array, log_reference: float
) -> tuple[float, Range]:
    """The estimate and its interval. To be profiled, the log rate of shocks takes the place of their size."""
    rate_index = _INDEX["shock_size"]

    def with_log_rate(vector: Array, log_rate: float) -> Array:
        point = vector.copy()
        point[rate_index] = log_rate
        return point

    def to_parameters(point: Array) -> Parameters:
        log_speed, power, log_rate, noise_variance, cv_squared, *log_slopes = point.tolist()
        log_size = log_speed - log_rate - power * log_reference
        shock_size = math.exp(min(max(log_size, -_MAX_LOG_SHOCK_SIZE), _MAX_LOG_SHOCK_SIZE))
        return Parameters(log_speed, power, shock_size, noise_variance, cv_squared, tuple(log_slopes))

    best_log_rate = best.log_speed - math.log(best.shock_size) - best.power * log_reference
    lowest, highest = _bounds(len(best.log_slopes))
    lower = with_log_rate(lowest, best_log_rate - _LOG_SHOCK_RATE_RANGE)
    upper = with_log_rate(highest, best_log_rate + _LOG_SHOCK_RATE_RANGE)
    surface = DevianceSurface(readings, lower, upper, to_parameters)
    point = with_log_rate(best.to_vector(), best_log_rate)
    spread = spread_at(surface, point, free)
    low, high = confidence_interval(surface, point, free, spread, rate_index, between_units=True)
    if high >= upper[rate_index]:
        high = math.inf
    return best_log_rate, (low, high)
