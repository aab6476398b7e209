"""The likelihood of noisy wear readings, by a Kalman filter on each unit's wear and own speed.

Over an exposure `e`, wear rises by `speed·e` with variance `shock_size·speed·e`, as Poisson shocks of that size do.
A reading adds noise. Speeds vary between units around a mean, with a coefficient of variation `cv`. Methods
that drop falling readings, take running maxima or count shocks are all badly biased by that noise.

On a curved scale it is the steady wear that rises so, and the reading shows it through the scale. The errors are then
taken in the reading. The likelihood needs only their mean and variance to be right, and so is not misled by the skew
of a few shocks, as it would be if the readings were transformed and a Jacobian added.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cbp_baselines.plant.wear_scale import scale_table, shown_wear, slope_at, steady_wear
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined

_LEAST_VARIANCE = 1e-12
_STRAIGHT = np.zeros((3, 0))


class Parameters(NamedTuple):
    """The model's parameters, in the scaled units of `ScaledReadings`.

    Attributes:
        log_speed: The logarithm of the mean unit's wear per unit of exposure.
        power: The power of the wear curve.
        shock_size: The wear that one shock adds.
        noise_variance: The variance of a reading around the true wear.
        cv_squared: The squared coefficient of variation of the speed between units.
        log_slopes: The log of the scale's slope at each knot after the first, less that at the first.
    """

    log_speed: float
    power: float
    shock_size: float
    noise_variance: float
    cv_squared: float
    log_slopes: tuple[float, ...] = ()

    @classmethod
    def from_vector(cls, vector: Array) -> "Parameters":
        log_speed, power, shock_size, noise_variance, cv_squared, *log_slopes = vector.tolist()
        return cls(log_speed, power, shock_size, noise_variance, cv_squared, tuple(log_slopes))

    def to_vector(self) -> Array:
        """The form that the search works on."""
        return np.array([*self[:-1], *self.log_slopes])


@dataclass(frozen=True, eq=False)
class ScaledReadings:
    """A log's rows, scaled so that the parameters are of order 1. Each array has the shape (rows,).

    A row's exposure is `elapsed·exp(power·log_rate)`.

    Attributes:
        life: The number of the row's unit.
        elapsed: The time since the unit's previous row: 0 for a stopped unit, and NaN for an unknown rate.
        log_rate: The logarithm of the rate in that time.
        wear: The reading, or NaN where there is none.
        follows_repair: Whether the row is the first reading after a partial repair.
        held_out: Whether the reading is only predicted, and not learned from.
        knots: The wears at which the scale bends, from 0 up, shape (knots,). Empty for a straight scale.
    """

    life: Array
    elapsed: Array
    log_rate: Array
    wear: Array
    follows_repair: Array
    held_out: Array
    knots: Array = field(default_factory=lambda: np.zeros(0))

    def select(self, rows: Array) -> "ScaledReadings":
        """The rows under a mask."""
        return replace(self, **{name: each[rows] for name, each in vars(self).items() if name != "knots"})

    def table(self, parameters: Parameters) -> Array:
        """The scale, on which the last knot's wear is also its steady wear."""
        if not parameters.log_slopes:
            return _STRAIGHT
        return scale_table(self.knots, np.array([0, *parameters.log_slopes]), self.knots[-1])

    def innovations(self, parameters: Parameters) -> tuple[Array, Array]:
        """Each reading's distance from its prediction, and that distance's variance.

        Both have the shape (rows,), and are NaN where there is no prediction.
        """
        rows = (self.life, self.elapsed, self.log_rate, self.wear, self.follows_repair, self.held_out)
        return _kalman_filter(*rows, parameters.to_vector(), self.table(parameters))

    def has_prediction(self, parameters: Parameters) -> Array:
        """Whether each row is a reading that follows an earlier one of its unit, at known rates. Shape (rows,)."""
        errors, _ = self.innovations(parameters)
        return np.asarray(np.isfinite(errors))


@inlined
def _shown_moments(table: Array, mean: float, variance: float) -> tuple[float, float]:
    """The mean and the variance of the wear that a normal steady wear shows, by the three-point Gauss–Hermite rule."""
    reach = math.sqrt(3 * max(variance, 0.0))
    middle = shown_wear(table, mean)
    below = shown_wear(table, mean - reach) - middle
    above = shown_wear(table, mean + reach) - middle
    shift = (below + above) / 6
    return middle + shift, (below * below + above * above) / 6 - shift * shift


@compiled
def _kalman_filter(
    life: Array,
    elapsed: Array,
    log_rate: Array,
    readings: Array,
    follows_repair: Array,
    held_out: Array,
    parameters: Array,
    table: Array,
) -> tuple[Array, Array]:
    log_speed, power, shock_size, reading_variance, cv_squared = parameters[:5]
    mean_speed = math.exp(log_speed)
    reading_variance += _LEAST_VARIANCE
    is_curved = table.size > 0
    errors = np.full(life.size, np.nan)
    error_variances = np.full(life.size, np.nan)

    # The belief about the current unit's steady wear and speed: two means and their covariance matrix.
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
        exposure += elapsed[row] * math.exp(power * log_rate[row])
        reading = readings[row]
        if math.isnan(reading):
            continue
        steady_reading = steady_wear(table, reading) if is_curved else reading
        if math.isnan(wear + exposure) or follows_repair[row]:
            # A first reading, or one after an unknown rate or a repair, only anchors the wear.
            wear = steady_reading
            wear_variance = reading_variance * slope_at(table, reading) ** 2 if is_curved else reading_variance
            covariance = 0.0
            exposure = 0.0
            continue

        # Predict the reading.
        wear_variance += exposure * (2 * covariance + exposure * speed_variance + shock_size * speed)
        covariance += exposure * speed_variance
        wear += speed * exposure
        shown, shown_variance = _shown_moments(table, wear, wear_variance) if is_curved else (wear, wear_variance)
        errors[row] = reading - shown
        error_variances[row] = shown_variance + reading_variance
        life_exposure += exposure
        exposure = 0.0
        if held_out[row]:
            continue
        noise_variance = reading_variance * slope_at(table, shown) ** 2 if is_curved else reading_variance
        error = steady_reading - wear
        error_variance = wear_variance + noise_variance

        # Update the speed. A Gamma posterior's mean never falls below that after no shock, and its variance moves
        # with its mean.
        speed_after_no_shock = mean_speed * shock_size / (shock_size + cv_squared * mean_speed * life_exposure)
        growth = max(speed + covariance / error_variance * error, speed_after_no_shock) / speed
        speed *= growth
        speed_variance = max(speed_variance - covariance * covariance / error_variance, 0.0) * growth

        # Update the wear.
        noise_share = noise_variance / error_variance
        wear = steady_reading - noise_share * error
        wear_variance *= noise_share
        covariance *= noise_share * math.sqrt(growth)
    return errors, error_variances
