"""What lies ahead of one machine that holds a rate."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cbp_baselines.plant.gauge import Gauge
from cbp_baselines.plant.lifetimes import Lifetimes
from cbp_baselines.plant.uncertainty import Uncertainty
from cbp_gym.model.curves import Curve

_NOISE_POINTS = 400
_NOISES = special.ndtri((np.arange(_NOISE_POINTS) + 0.5) / _NOISE_POINTS)  # Equally likely, in standard deviations


@dataclass(frozen=True)
class Outlook:
    """One machine as it is now.

    Attributes:
        gauge: What its readings mean.
        reading: Its reading now.
        wear: Its wear curve.
        speed: What is known of its base rate, at the rate that the fit knows best.
        uncertainty: That of the fit.
    """

    gauge: Gauge
    reading: float
    wear: Curve
    speed: Lifetimes
    uncertainty: Uncertainty

    @property
    def levels_left(self) -> int:
        return self.gauge.failure_level - self.gauge.level(self.reading)

    def lifetimes(self, rate: float) -> Lifetimes:
        """Under all that is unknown of its wear at this rate."""
        return self.speed.widened(self.uncertainty.lasting_variance(rate))

    def remaining_life(self, rate: float) -> list[float] | None:
        """By when 10%, 50% and 90% of such machines fail. None for a rate that does not wear."""
        wear = float(self.wear(rate))
        if wear == 0 or self.levels_left == 0:
            return None
        return [float(exposure / wear) for exposure in self.lifetimes(rate).quantiles(self.levels_left)]

    def risk(self, rate: float, duration: float) -> float:
        """The probability of a failure within `duration`, from the reading's level."""
        if self.levels_left == 0:
            return 1.0
        return float(1 - self.lifetimes(rate).survival(self.levels_left, self.wear(rate) * duration))

    def risk_from_true_wear(self, rate: float, duration: float) -> float:
        """The probability of being past the limit after `duration`, allowing for rounding and reading noise."""
        gauge = self.gauge
        true_readings = self.reading + gauge.noise * _NOISES
        shocks_left = gauge.scale.span / gauge.level_size - gauge.shocks(true_readings)
        # Wear that is short of the limit needs a shock to pass it, however little is left.
        survival = self.lifetimes(rate).survival(np.maximum(shocks_left, 1), self.wear(rate) * duration)
        return float(1 - np.where(gauge.has_failed(true_readings), 0, survival).mean())
