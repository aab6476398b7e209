"""The likelihood of noisy wear readings, by a Kalman filter on each unit's wear and own speed.

Over an exposure `e`, wear rises by `speed·e` with variance `shock·speed·e`, as Poisson shocks of that size do.
A reading adds noise. Speeds vary between units around a mean, with a coefficient of variation `cv`. Methods
that drop falling readings, take running maxima or count shocks are all badly biased by that noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled

LOG_SPEED, POWER, SHOCK, NOISE_VARIANCE, CV_SQUARED = range(5)
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Readings:
    """A log's rows, scaled so that the parameters are of order 1.

    A row's exposure is `elapsed·exp(power·log_rate)`. `elapsed` is 0 for a stopped unit and NaN for an unknown
    rate. `wear` is NaN where there is no reading. `life` numbers the units.
    """

    life: Array
    elapsed: Array
    log_rate: Array
    wear: Array

    def innovations(self, parameters: Array) -> tuple[Array, Array]:
        """Each reading's distance from its prediction, and that distance's variance. NaN where there is none."""
        return _filter(self.life, self.elapsed, self.log_rate, self.wear, np.array(parameters, float))


@compiled
def _filter(life: Array, elapsed: Array, log_rate: Array, readings: Array, parameters: Array) -> tuple[Array, Array]:
    mean, power, shock = math.exp(parameters[LOG_SPEED]), parameters[POWER], parameters[SHOCK]
    noise, cv_squared = parameters[NOISE_VARIANCE] + _LEAST_VARIANCE, parameters[CV_SQUARED]
    errors, variances = np.full(life.size, np.nan), np.full(life.size, np.nan)
    wear = speed = wear_variance = covariance = speed_variance = exposure = total = 0.0
    for row in range(life.size):
        if row == 0 or life[row] != life[row - 1]:
            wear, speed, speed_variance, total = np.nan, mean, mean * mean * cv_squared, 0.0
        exposure += elapsed[row] * math.exp(power * log_rate[row])
        if math.isnan(readings[row]):
            continue
        if math.isnan(wear + exposure):
            # A first reading, or one after an unknown rate, only anchors the wear.
            wear, wear_variance, covariance, exposure = readings[row], noise, 0.0, 0.0
            continue
        wear_variance += exposure * (2 * covariance + exposure * speed_variance + shock * speed)
        covariance += exposure * speed_variance
        error, variance = readings[row] - wear - speed * exposure, wear_variance + noise
        errors[row], variances[row] = error, variance
        total += exposure
        # A Gamma posterior's mean never falls below that after no shock, and its variance moves with its mean.
        floor = mean * shock / (shock + cv_squared * mean * total)
        growth = max(speed + covariance / variance * error, floor) / speed
        wear = readings[row] - noise / variance * error
        speed_variance = max(speed_variance - covariance * covariance / variance, 0.0) * growth
        wear_variance *= noise / variance
        covariance *= noise / variance * math.sqrt(growth)
        speed, exposure = speed * growth, 0.0
    return errors, variances
