"""The likelihood of noisy wear readings, by a Kalman filter on each unit's wear and own speed.

Over an exposure `e`, wear rises by `speed·e` with variance `shock_size·speed·e`, as Poisson shocks of that size do.
A reading adds noise. Speeds vary between units around a mean, with a coefficient of variation `cv`. Methods
that drop falling readings, take running maxima or count shocks are all badly biased by that noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled

_LEAST_VARIANCE = 1e-12


class Parameters(NamedTuple):
    """The model's parameters, in the scaled units of `Readings`.

    Attributes:
        log_speed: The logarithm of the mean unit's wear per unit of exposure.
        power: The power of the wear curve.
        shock_size: The wear that one shock adds.
        noise_variance: The variance of a reading around the true wear.
        cv_squared: The squared coefficient of variation of the speed between units.
    """

    log_speed: float
    power: float
    shock_size: float
    noise_variance: float
    cv_squared: float

    @classmethod
    def from_vector(cls, vector: Array) -> "Parameters":
        """The inverse of `np.array(parameters)`, which is the form that the search works on."""
        return cls(*vector.tolist())


@dataclass(frozen=True, eq=False)
class Readings:
    """A log's rows, scaled so that the parameters are of order 1. Each array has the shape (rows,).

    A row's exposure is `elapsed·exp(power·log_rate)`.

    Attributes:
        life: The number of the row's unit.
        elapsed: The time since the unit's previous row: 0 for a stopped unit, and NaN for an unknown rate.
        log_rate: The logarithm of the rate in that time.
        wear: The reading, or NaN where there is none.
    """

    life: Array
    elapsed: Array
    log_rate: Array
    wear: Array

    def innovations(self, parameters: Parameters) -> tuple[Array, Array]:
        """Each reading's distance from its prediction, and that distance's variance.

        Both have the shape (rows,), and are NaN where there is no prediction.
        """
        return _kalman_filter(self.life, self.elapsed, self.log_rate, self.wear, parameters)

    def has_prediction(self, parameters: Parameters) -> Array:
        """Whether each row is a reading that follows an earlier one of its unit, at known rates. Shape (rows,)."""
        errors, _ = self.innovations(parameters)
        return np.asarray(np.isfinite(errors))


@compiled
def _kalman_filter(
    life: Array, elapsed: Array, log_rate: Array, readings: Array, parameters: Parameters
) -> tuple[Array, Array]:
    mean_speed = math.exp(parameters.log_speed)
    shock_size = parameters.shock_size
    noise_variance = parameters.noise_variance + _LEAST_VARIANCE
    cv_squared = parameters.cv_squared
    errors = np.full(life.size, np.nan)
    error_variances = np.full(life.size, np.nan)

    # The belief about the current unit: two means and their covariance matrix.
    wear = speed = 0.0
    wear_variance = speed_variance = covariance = 0.0
    exposure = 0.0  # Since the last reading.
    life_exposure = 0.0
    for row in range(life.size):
        if row == 0 or life[row] != life[row - 1]:
            wear = np.nan
            speed = mean_speed
            speed_variance = mean_speed * mean_speed * cv_squared
            life_exposure = 0.0
        exposure += elapsed[row] * math.exp(parameters.power * log_rate[row])
        reading = readings[row]
        if math.isnan(reading):
            continue
        if math.isnan(wear + exposure):
            # A first reading, or one after an unknown rate, only anchors the wear.
            wear = reading
            wear_variance = noise_variance
            covariance = 0.0
            exposure = 0.0
            continue

        # Predict the reading.
        wear_variance += exposure * (2 * covariance + exposure * speed_variance + shock_size * speed)
        covariance += exposure * speed_variance
        error = reading - wear - speed * exposure
        error_variance = wear_variance + noise_variance
        errors[row] = error
        error_variances[row] = error_variance
        life_exposure += exposure
        exposure = 0.0

        # Update the speed. A Gamma posterior's mean never falls below that after no shock, and its variance moves
        # with its mean.
        speed_after_no_shock = mean_speed * shock_size / (shock_size + cv_squared * mean_speed * life_exposure)
        growth = max(speed + covariance / error_variance * error, speed_after_no_shock) / speed
        speed *= growth
        speed_variance = max(speed_variance - covariance * covariance / error_variance, 0.0) * growth

        # Update the wear.
        noise_share = noise_variance / error_variance
        wear = reading - noise_share * error
        wear_variance *= noise_share
        covariance *= noise_share * math.sqrt(growth)
    return errors, error_variances
