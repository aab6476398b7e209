"""From the covariance of a fit's parameters to what it leaves unknown of a unit's speed of wear."""

import math

import numpy as np

from cbp_baselines.plant.fitting.estimation import Estimate
from cbp_baselines.plant.fitting.likelihood import Parameters
from cbp_baselines.plant.fitting.result import Fit
from cbp_baselines.plant.fitting.scale_choice import table_to_limit
from cbp_baselines.plant.fitting.scaling import ScaledLog
from cbp_baselines.plant.uncertainty import Uncertainty
from cbp_gym.arrays import Array

_NUDGE = 1e-5
_POWER = Parameters._fields.index("power")  # Only the speed comes before it.
_LARGEST_VARIANCE = 1.0  # Beyond that the delta method says nothing, and neither does the fit.


def unbiased_cv_squared(found: Fit) -> float:
    """The likelihood's estimate of the spread between units is too small where they are few."""
    return found.prior_cv**2 * found.units / max(found.units - 1, 1)


def log_life_variance(best: Estimate, gradient: Array) -> float:
    """By the delta method, from the gradient of the log of a life."""
    return _usable(gradient @ best.covariance @ gradient)


def uncertainty_of(found: Fit, best: Estimate, life_gradient: Array) -> Uncertainty:
    gradient = life_gradient.copy()
    power_variance = _usable(best.covariance[_POWER, _POWER])
    # The life's error is least at the rate where it is uncorrelated with the power's.
    log_distance = float(gradient @ best.covariance[_POWER] / power_variance) if power_variance else 0.0
    best_known_rate = float(np.clip(found.usual_rate * np.exp(np.nan_to_num(log_distance)), *found.rates_seen))
    gradient[_POWER] -= math.log(best_known_rate / found.usual_rate)
    whole = log_life_variance(best, gradient)

    of_speed_alone = np.where(np.arange(gradient.size) <= _POWER, gradient, 0.0)
    mean_speed = min(log_life_variance(best, of_speed_alone), whole)
    spread_left_out = unbiased_cv_squared(found) - found.units_differ * found.prior_cv**2
    return Uncertainty(
        speed=math.sqrt(mean_speed + spread_left_out),
        scale=math.sqrt(whole - mean_speed),
        power=math.sqrt(power_variance),
        best_known_rate=best_known_rate,
    )


def log_life_gradient(scaled: ScaledLog, best: Estimate, span: float) -> Array:
    """Of the log of the mean unit's life at the usual rate, by the fit's parameters."""

    def log_life(vector: Array) -> float:
        parameters = Parameters.from_vector(vector)
        stretch = table_to_limit(scaled, parameters, span)[1] if parameters.log_slopes else 1.0
        return -math.log(stretch) - parameters.log_speed

    point = best.parameters.to_vector()
    return np.array([(log_life(point + nudge) - log_life(point)) / _NUDGE for nudge in _NUDGE * np.eye(point.size)])


def _usable(variance: float) -> float:
    return float(np.nan_to_num(variance).clip(0, _LARGEST_VARIANCE))
