"""The maximum-likelihood estimate of the scaled parameters, with each one's 95% interval."""

import math
from dataclasses import dataclass

import numpy as np

from cbp_baselines.plant.fisher_scoring import DevianceSurface, Minimum
from cbp_baselines.plant.intervals import MANY_READINGS, Range, confidence_interval
from cbp_baselines.plant.likelihood import Parameters, Readings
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
_LOG_SHOCK_RATE_RANGE = 60  # How far its interval is sought on either side of the estimate.
_MAX_LOG_SHOCK_SIZE = 40

# Each parameter's place in the vector that the search works on.
_INDEX = {name: index for index, name in enumerate(Parameters._fields)}


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best fit, in the scaled units of the readings.

    Attributes:
        parameters: Where the likelihood is largest.
        intervals: By the parameter's name. `log_speed` has none, and neither has a parameter that was held fixed.
        log_shock_rate: `log(speed / shock_size) − power·log_reference`, the rate of shocks at a production rate of 1.
        log_shock_rate_interval: Its interval, whose upper end may be infinite.
        converged: Whether the search settled.
    """

    parameters: Parameters
    intervals: dict[str, Range]
    log_shock_rate: float
    log_shock_rate_interval: Range
    converged: bool


def estimate(readings: Readings, log_reference: float, fits_power: bool) -> Estimate:
    """Fit the readings, whose `log_rate` counts from `log_reference`. Without `fits_power`, the power stays 1."""
    surface = DevianceSurface(readings, np.array(_LOWER), np.array(_UPPER), Parameters.from_vector)
    fixed = {}
    if not fits_power:
        fixed["power"] = 1.0
    if np.unique(surface.life).size < 2:
        fixed["cv_squared"] = 0.0
    free_names = [name for name in Parameters._fields if name not in fixed]
    free = np.array([_INDEX[name] for name in free_names])

    minimum = _search(surface, free, fixed)
    best = Parameters.from_vector(minimum.point)
    intervals = {
        name: confidence_interval(surface, minimum.point, free, _INDEX[name], between_units=name == "cv_squared")
        for name in free_names
        if name != "log_speed"
    }
    log_shock_rate, (lowest_rate, highest_rate) = _log_shock_rate(readings, best, free, log_reference)

    # Where shocks may be as small as the search allows, they may be of any smaller size and any higher rate.
    smallest_shock, largest_shock = intervals["shock_size"]
    if smallest_shock <= _LOWER.shock_size:
        intervals["shock_size"] = (0.0, largest_shock)
        highest_rate = math.inf
    return Estimate(best, intervals, log_shock_rate, (lowest_rate, highest_rate), minimum.converged)


def _search(surface: DevianceSurface, free: Array, fixed: dict[str, float]) -> Minimum:
    """The lowest minimum from the starts. One start is enough for a large log."""
    starts = _STARTS[:1] if surface.life.size > MANY_READINGS else _STARTS
    minima = [surface.minimise(np.array(start._replace(**fixed)), free, _TOLERANCE) for start in starts]
    return min(minima, key=lambda minimum: minimum.deviance)


def _log_shock_rate(readings: Readings, best: Parameters, free: Array, log_reference: float) -> tuple[float, Range]:
    """The estimate and its interval. To be profiled, the log rate of shocks takes the place of their size."""
    rate_index = _INDEX["shock_size"]

    def with_log_rate(parameters: Parameters, log_rate: float) -> Array:
        point = np.array(parameters)
        point[rate_index] = log_rate
        return point

    def to_parameters(point: Array) -> Parameters:
        log_speed, power, log_rate, noise_variance, cv_squared = point.tolist()
        log_size = log_speed - log_rate - power * log_reference
        shock_size = math.exp(min(max(log_size, -_MAX_LOG_SHOCK_SIZE), _MAX_LOG_SHOCK_SIZE))
        return Parameters(log_speed, power, shock_size, noise_variance, cv_squared)

    best_log_rate = best.log_speed - math.log(best.shock_size) - best.power * log_reference
    lower = with_log_rate(_LOWER, best_log_rate - _LOG_SHOCK_RATE_RANGE)
    upper = with_log_rate(_UPPER, best_log_rate + _LOG_SHOCK_RATE_RANGE)
    surface = DevianceSurface(readings, lower, upper, to_parameters)
    low, high = confidence_interval(surface, with_log_rate(best, best_log_rate), free, rate_index, between_units=True)
    if high >= upper[rate_index]:
        high = math.inf
    return best_log_rate, (low, high)
