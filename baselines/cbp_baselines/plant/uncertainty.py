"""What a fit leaves unknown, and the lifetimes that allow for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_baselines.plant.lifetimes import LEAST_CV_SQUARED, Lifetimes
from cbp_gym.arrays import Array


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors of the logarithm of a unit's speed of wear. A scenario stores them as `fit.uncertainty`.

    Attributes:
        speed: From the mean unit's speed at `best_known_rate`, and from any spread between units that the scenario
            leaves out. Where the scenario's base rate is unknown, a unit's own log reduces this part.
        scale: From the curve of the wear scale.
        power: That of the wear curve's power, which counts more the further a rate lies from `best_known_rate`.
        best_known_rate: Where the errors in the speed and in the power are uncorrelated.
    """

    speed: float = 0.0
    scale: float = 0.0
    power: float = 0.0
    best_known_rate: float = 1.0

    @classmethod
    def of(cls, fit: Mapping[str, Any]) -> "Uncertainty":
        """From a scenario's `[fit]` table. There is none without one."""
        return cls(**fit.get("uncertainty", {}))

    def lasting_variance(self, rate: ArrayLike) -> Array:
        """The part that no reading of one unit reduces, at these rates."""
        distance = np.log(np.where(np.asarray(rate) > 0, rate, self.best_known_rate) / self.best_known_rate)
        return np.asarray(self.scale**2 + (self.power * distance) ** 2)

    def of_speed(self, base_rate: float, prior_cv: float, shocks: ArrayLike, exposure: ArrayLike) -> Lifetimes:
        """The Gamma posterior of a unit that took `shocks` in `exposure`, under a prior that `speed` widens."""
        prior_shape = 1 / max(prior_cv**2 + self.speed**2, LEAST_CV_SQUARED)
        shape = prior_shape + np.asarray(shocks)
        return Lifetimes(shape / (prior_shape / base_rate + np.asarray(exposure)), 1 / shape)
