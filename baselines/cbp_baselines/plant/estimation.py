"""Maximise the likelihood by Fisher scoring, and find each parameter's 95% interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from cbp_baselines.plant.likelihood import CV_SQUARED, LOG_SPEED, POWER, SHOCK, Readings
from cbp_gym.arrays import Array

_LOWER = np.array([-30.0, -25.0, 1e-6, 0.0, 0.0])
_UPPER = np.array([30.0, 25.0, 1e6, 1e12, 100.0])
# Above this many readings the likelihood is as good as quadratic, and profiles only cost time.
_PROFILE_UP_TO = 20_000
_MANY_UNITS = 10


@dataclass(frozen=True, eq=False)
class Estimate:
    """The scaled parameters and their intervals. `log_shock_rate` is `log(speed / shock) − power·log_reference`."""

    parameters: Array
    intervals: dict[int, tuple[float, float]]
    log_shock_rate: float
    log_shock_rate_interval: tuple[float, float]
    converged: bool


class _Surface:
    """The deviance, −2·log-likelihood, in coordinates that `to_parameters` maps to the filter's."""

    def __init__(self, readings: Readings, lower: Array, upper: Array, to_parameters: Callable[[Array], Array]) -> None:
        self.lower, self.upper = lower, upper
        self._readings, self._to_parameters = readings, to_parameters
        self.used = np.flatnonzero(np.isfinite(readings.innovations(np.array([0, 1, 1, 1, 0]))[0]))

    def _innovations(self, point: Array) -> tuple[Array, Array]:
        errors, variances = self._readings.innovations(self._to_parameters(point))
        return errors[self.used], variances[self.used]

    def deviance(self, point: Array) -> float:
        errors, variances = self._innovations(point)
        total = float((np.log(variances) + errors**2 / variances).sum())
        return total if math.isfinite(total) else math.inf

    def scores(self, point: Array, free: Array) -> tuple[Array, Array]:
        """Each reading's gradient of the log-likelihood, and the Fisher information, in the free coordinates."""
        errors, variances = self._innovations(point)
        shifts, stretches = np.empty((2, free.size, errors.size))
        for line, index in enumerate(free):
            nudged = point.copy()
            nudged[index] += (nudge := 1e-6 * (abs(point[index]) + 1e-3))
            moved_errors, moved_variances = self._innovations(nudged)
            shifts[line] = (moved_errors - errors) / (nudge * np.sqrt(variances))
            stretches[line] = (moved_variances / variances - 1) / nudge
        standard = errors / np.sqrt(variances)
        return stretches * (standard**2 - 1) / 2 - shifts * standard, shifts @ shifts.T + stretches @ stretches.T / 2

    def minimise(self, point: Array, free: Array, accuracy: float) -> tuple[Array, float, bool]:
        deviance = self.deviance(point)
        for _ in range(200):
            scores, information = self.scores(point, free)
            gradient = scores.sum(axis=1)
            if not np.isfinite(information).all():
                return point, deviance, False
            step = self._step(point[free], gradient, information, free)
            for halving in range(25):
                trial = point.copy()
                trial[free] += step / 2**halving
                trial = trial.clip(self.lower, self.upper)
                if (lowered := self.deviance(trial)) < deviance:
                    break
            else:
                return point, deviance, True
            point, deviance, gain = trial, lowered, deviance - lowered
            if gain < accuracy:
                return point, deviance, True
        return point, deviance, False

    def _step(self, at: Array, gradient: Array, information: Array, free: Array) -> Array:
        """The scoring step, holding each coordinate that it would push through a bound it already sits on."""
        moving = np.ones(free.size, bool)
        for _ in range(free.size + 1):
            step = np.zeros(free.size)
            step[moving] = _inverse(information[np.ix_(moving, moving)]) @ gradient[moving]
            blocked = ((at <= self.lower[free]) & (step < 0)) | ((at >= self.upper[free]) & (step > 0))
            if not blocked.any():
                break
            moving &= ~blocked
        return step


def _inverse(information: Array) -> Array:
    scale = np.sqrt(np.diag(information)) + 1e-150
    return np.asarray(
        np.linalg.inv(information / np.outer(scale, scale) + 1e-12 * np.eye(scale.size)) / np.outer(scale, scale)
    )


def _interval(
    surface: _Surface, best: Array, free: Array, index: int, life: Array, between_units: bool
) -> tuple[float, float]:
    """A profile interval, widened where the units' scores vary more than the model says."""
    scores, information = surface.scores(best, free)
    line = int(np.flatnonzero(free == index)[0])
    covariance = _inverse(information)[line]
    influence, units = covariance @ scores, np.unique(life).size
    if units >= _MANY_UNITS:
        influence = np.bincount(life, influence)
    freedom = units - 2 if units >= _MANY_UNITS or (between_units and units > 1) else life.size - free.size
    cutoff = special.stdtrit(max(freedom, 1), 0.975) ** 2 * max(float(influence @ influence) / covariance[line], 1.0)
    reach = math.sqrt(cutoff * covariance[line])
    if life.size > _PROFILE_UP_TO:
        return max(best[index] - reach, surface.lower[index]), min(best[index] + reach, surface.upper[index])
    least, others = surface.deviance(best), free[free != index]
    return _profile_end(surface, best, others, index, -reach, least + cutoff), _profile_end(
        surface, best, others, index, reach, least + cutoff
    )


def _profile_end(surface: _Surface, best: Array, others: Array, index: int, reach: float, level: float) -> float:
    """Where the profile deviance first reaches `level` in the direction of `reach`, or the bound."""
    inside, known = best, {float(best[index]): surface.deviance(best) - level}

    def excess(value: float) -> float:
        nonlocal inside
        if value not in known:
            start = inside.copy()
            start[index] = value
            point, deviance, _ = surface.minimise(start, others, 1e-3)
            known[value] = min(deviance - level, 1e6)
            inside = point if deviance < level else inside
        return known[value]

    near, reach = float(best[index]), math.copysign(min(abs(reach), 3 + abs(best[index])), reach)
    while True:
        far = float(np.clip(best[index] + reach, surface.lower[index], surface.upper[index]))
        if excess(far) > 0:
            return float(optimize.brentq(excess, near, far, xtol=2e-3 * abs(far - near)))
        if far in (surface.lower[index], surface.upper[index]):
            return far
        near, reach = far, 2 * reach


def estimate(readings: Readings, log_reference: float, fits_power: bool) -> Estimate:
    surface = _Surface(readings, _LOWER, _UPPER, lambda point: point)
    life = readings.life[surface.used]
    fixed = [POWER] * (not fits_power) + [CV_SQUARED] * (np.unique(life).size < 2)
    free = np.setdiff1d(np.arange(5), fixed)
    spread = 0.0 if CV_SQUARED in fixed else 0.2
    starts = [[0, 1, 0.5, 0.2, spread], [0, 1, 0.05, 2, spread], [0, 1, 3, 0.01, spread]][
        : 1 if life.size > _PROFILE_UP_TO else 3
    ]
    best, _, converged = min(
        (surface.minimise(np.array(start, float), free, 1e-7) for start in starts), key=lambda found: found[1]
    )
    intervals = {int(i): _interval(surface, best, free, i, life, i == CV_SQUARED) for i in free if i != LOG_SPEED}

    # To profile the rate of shocks, it takes the place of their size.
    def with_shock_size(point: Array) -> Array:
        sized = point.copy()
        sized[SHOCK] = math.exp(min(max(point[LOG_SPEED] - point[SHOCK] - point[POWER] * log_reference, -40), 40))
        return sized

    by_rate, lower, upper = best.copy(), _LOWER.copy(), _UPPER.copy()
    by_rate[SHOCK] = best[LOG_SPEED] - math.log(best[SHOCK]) - best[POWER] * log_reference
    lower[SHOCK], upper[SHOCK] = by_rate[SHOCK] - 60, by_rate[SHOCK] + 60
    rate_interval = _interval(_Surface(readings, lower, upper, with_shock_size), by_rate, free, SHOCK, life, True)
    open_ended = rate_interval[1] >= upper[SHOCK] or intervals[SHOCK][0] <= _LOWER[SHOCK]
    intervals[SHOCK] = (0.0 if intervals[SHOCK][0] <= _LOWER[SHOCK] else intervals[SHOCK][0], intervals[SHOCK][1])
    rate_interval = (rate_interval[0], math.inf if open_ended else rate_interval[1])
    return Estimate(best, intervals, float(by_rate[SHOCK]), rate_interval, converged)
