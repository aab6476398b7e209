"""How long a unit lasts, in exposure: until its shocks add up to the steady wear that it has left."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from cbp_gym.arrays import Array

BAND = (0.1, 0.5, 0.9)
LEAST_CV_SQUARED = 1e-8


@dataclass(frozen=True)
class Lifetimes:
    """With `n` shocks left and a Gamma base rate, the exposure to failure is a beta-prime variable.

    The fields are numbers, or arrays with an entry a unit.

    Attributes:
        base_rate: The mean unit's shocks per unit of exposure.
        cv_squared: The squared coefficient of variation of the base rate. It may include what is unknown of the mean.
    """

    base_rate: Any
    cv_squared: Any

    @property
    def _shape(self) -> Any:
        return 1 / np.maximum(self.cv_squared, LEAST_CV_SQUARED)

    def widened(self, log_variance: ArrayLike) -> "Lifetimes":
        """With a further error in the logarithm of the base rate, whose mean stays where it is."""
        cv_squared = self.cv_squared + np.asarray(log_variance)
        shift = self._mean_log_factor() - Lifetimes(1.0, cv_squared)._mean_log_factor()
        return Lifetimes(self.base_rate * np.exp(shift), cv_squared)

    def _mean_log_factor(self) -> Any:
        """The mean logarithm of a unit's base rate over the mean one."""
        return special.digamma(self._shape) - np.log(self._shape)

    def base_rates_at(self, shares: Array) -> Array:
        """The base rates that these shares of units stay below."""
        return np.asarray(self.base_rate * special.gammaincinv(self._shape, shares) / self._shape)

    def quantiles(self, shocks_left: ArrayLike, shares: ArrayLike = BAND) -> Array:
        """The exposure by which these shares of units have failed. The arguments broadcast."""
        ratios = special.betaincinv(shocks_left, self._shape, shares)
        complements = special.betaincinv(self._shape, shocks_left, 1 - np.asarray(shares))
        return np.asarray(self._shape / self.base_rate * ratios / complements.clip(1e-300))

    def survival(self, shocks_left: ArrayLike, exposure: ArrayLike) -> Array:
        """The probability of surviving an exposure. The arguments broadcast."""
        mean_shocks = self.base_rate * np.asarray(exposure)
        return np.asarray(special.betainc(self._shape, shocks_left, self._shape / (self._shape + mean_shocks)))
