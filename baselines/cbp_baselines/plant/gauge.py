"""Readings as a scenario's levels, and back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_baselines.plant.wear_scale import WearScale
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.scenario import Scenario

_MOST_NOISE = 5  # In standard deviations
_SPREAD_WHEN_NEW = 0.3  # As a share of the span. Units differ where a new one does not read 0.


@dataclass(frozen=True)
class Gauge:
    """What a scenario's readings mean. Without a fit, they count levels.

    Attributes:
        scale: The map from a reading to steady wear.
        level_size: The steady wear of one level.
        noise: The standard deviation of a reading.
        failure_level: The level of a reading at or past the limit.
        is_fitted: Whether readings are in a log's units.
    """

    scale: WearScale
    level_size: float
    noise: float
    failure_level: int
    is_fitted: bool

    @classmethod
    def of(cls, scenario: Scenario) -> "Gauge":
        fit = scenario.fit
        failure_level = scenario.problem.failure_level
        if not fit:
            return cls(WearScale(0.0, failure_level), 1.0, 0.0, failure_level, is_fitted=False)
        return cls(WearScale.of(fit), fit["shock_size"], fit.get("reading_noise", 0), failure_level, is_fitted=True)

    def checked(self, reading: Any) -> float:
        """A reading that a user gave."""
        if not self.is_fitted:
            return checks.whole("wear, which counts levels here,", reading, 0, self.failure_level)
        number = checks.number("wear", reading, -checks.LARGEST)
        if self.is_before_new(number):
            raise InputError(
                f"wear is {number:g}, but readings run from {self.scale.new_at:.12g} when new to "
                f"{self.scale.failure_at:.12g} at the limit. Check its sign and its units."
            )
        return number

    def is_before_new(self, reading: float) -> bool:
        """Whether a reading lies further on the good side of new than any unit's should."""
        spread = _SPREAD_WHEN_NEW * self.scale.span if self.scale.new_at else 0.0
        return self.scale.direction * (self.scale.new_at - reading) > max(_MOST_NOISE * self.noise, spread)

    def has_failed(self, readings: ArrayLike) -> Array:
        return np.asarray(self.scale.direction * (np.asarray(readings) - self.scale.failure_at) >= 0)

    def level(self, reading: float) -> int:
        """The nearest level. Rounding down instead can lose half the profit, by running one shock too far."""
        if self.has_failed(reading):
            return self.failure_level
        nearest = math.floor(float(self.shocks(reading)) + 0.5)
        return min(nearest, self.failure_level - 1)

    def shocks(self, readings: ArrayLike) -> Array:
        """The levels behind readings, not rounded."""
        return np.asarray(self.scale.steady(readings).clip(0) / self.level_size)

    def readings(self, levels: ArrayLike) -> Array:
        """The inverse of `shocks`."""
        return self.scale.readings(np.asarray(levels) * self.level_size)

    def first_readings(self, levels: ArrayLike) -> Array:
        """The readings from which `level` gives these working levels."""
        return self.readings(np.maximum(np.asarray(levels) - 0.5, 0) if self.is_fitted else levels)
