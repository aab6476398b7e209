"""Minimise the deviance, −2·log-likelihood, by Fisher scoring within bounds.

A point has the shape (parameters,). `free` lists the indices of the coordinates that may move.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbp_baselines.plant.fitting.likelihood import Parameters, ScaledReadings
from cbp_gym.arrays import Array

_MAX_STEPS = 200
_MAX_CURVED_STEPS = 40  # Each costs several times as much, and starts from a fit.
_MAX_HALVINGS = 25
# Any harmless values show which readings have a prediction.
_PROBE = Parameters(log_speed=0.0, power=1.0, shock_size=1.0, noise_variance=1.0, cv_squared=0.0)


class Minimum(NamedTuple):
    point: Array
    deviance: float
    converged: bool


class DevianceSurface:
    """The deviance between `lower` and `upper`, in coordinates that `to_parameters` maps to the filter's.

    It sums over the readings that have a prediction. `life`, of shape (readings,), holds the unit of each.
    """

    def __init__(
        self, readings: ScaledReadings, lower: Array, upper: Array, to_parameters: Callable[[Array], Parameters]
    ) -> None:
        self.lower = lower
        self.upper = upper
        self._readings = readings
        self._to_parameters = to_parameters
        self._predicted_rows = np.flatnonzero(readings.has_prediction(_PROBE))
        self.life: Array = readings.life[self._predicted_rows]

    def _innovations(self, point: Array) -> tuple[Array, Array]:
        errors, variances = self._readings.innovations(self._to_parameters(point))
        return errors[self._predicted_rows], variances[self._predicted_rows]

    def deviance(self, point: Array) -> float:
        errors, variances = self._innovations(point)
        total = float((np.log(variances) + errors**2 / variances).sum())
        return total if math.isfinite(total) else math.inf

    def scores_and_information(self, point: Array, free: Array) -> tuple[Array, Array]:
        """Each reading's gradient of the log-likelihood, (free, readings), and the Fisher information, (free, free).

        For a normal error e with variance v, let a = e'/√v and b = v'/v, here by forward differences. The score is
        b·(e²/v − 1)/2 − a·e/√v, and the information is a·aᵀ + b·bᵀ/2.
        """
        errors, variances = self._innovations(point)
        error_slopes, variance_slopes = np.empty((2, free.size, errors.size))
        for row, index in enumerate(free):
            nudge = 1e-6 * (abs(point[index]) + 1e-3)
            nudged = point.copy()
            nudged[index] += nudge
            nudged_errors, nudged_variances = self._innovations(nudged)
            error_slopes[row] = (nudged_errors - errors) / (nudge * np.sqrt(variances))
            variance_slopes[row] = (nudged_variances / variances - 1) / nudge
        standardised = errors / np.sqrt(variances)
        scores = variance_slopes * (standardised**2 - 1) / 2 - error_slopes * standardised
        information = error_slopes @ error_slopes.T + variance_slopes @ variance_slopes.T / 2
        return scores, information

    def minimise(self, point: Array, free: Array, tolerance: float) -> Minimum:
        """Descend from `point` until a step lowers the deviance by less than `tolerance`."""
        deviance = self.deviance(point)
        for _ in range(_MAX_CURVED_STEPS if self._readings.knots.size else _MAX_STEPS):
            scores, information = self.scores_and_information(point, free)
            gradient = scores.sum(axis=1)
            if not np.isfinite(information).all():
                return Minimum(point, deviance, converged=False)
            step = self._scoring_step(point, free, gradient, information)
            point, lowered = self._line_search(point, free, step, deviance)
            if lowered == deviance or deviance - lowered < tolerance:  # The first also holds if both are infinite.
                return Minimum(point, lowered, converged=True)
            deviance = lowered
        return Minimum(point, deviance, converged=False)

    def _scoring_step(self, point: Array, free: Array, gradient: Array, information: Array) -> Array:
        """The step, (free,), holding each coordinate that it would push through a bound it already sits on."""
        at_lower = point[free] <= self.lower[free]
        at_upper = point[free] >= self.upper[free]
        moving = np.ones(free.size, bool)
        for _ in range(free.size + 1):
            step = np.zeros(free.size)
            step[moving] = invert_information(information[np.ix_(moving, moving)]) @ gradient[moving]
            blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
            if not blocked.any():
                break
            moving &= ~blocked
        return step

    def _line_search(self, point: Array, free: Array, step: Array, deviance: float) -> tuple[Array, float]:
        """Halve the step until it lowers the deviance. The new point and its deviance, or else the old ones."""
        for halvings in range(_MAX_HALVINGS):
            trial = point.copy()
            trial[free] += step / 2**halvings
            trial = trial.clip(self.lower, self.upper)
            trial_deviance = self.deviance(trial)
            if trial_deviance < deviance:
                return trial, trial_deviance
        return point, deviance


def invert_information(information: Array) -> Array:
    """The inverse, taken at a unit diagonal and with a small ridge, so that it exists even in a flat direction."""
    scale = np.sqrt(np.diag(information)) + 1e-150
    scales = np.outer(scale, scale)
    ridge = 1e-12 * np.eye(scale.size)
    return np.asarray(np.linalg.inv(information / scales + ridge) / scales)
