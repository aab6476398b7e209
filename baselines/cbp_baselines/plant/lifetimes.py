"""How long a unit lasts, in exposure: until its shocks add up to the steady wear that it has left."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from cbp_gym.arrays import Array

BAND = (0.1, 0.5, 0.9)
_LEAST_CV_SQUARED = 1e-8


@dataclass(frozen=True)
class Lifetimes:
    """With `n` shocks left and a Gamma base rate, the exposure to failure is a beta-prime variable.

    Attributes:
        base_rate: The mean unit's shocks per unit of exposure.
        cv_squared: The squared coefficient of variation of the base rate. It may include what is unknown of the mean.
    """

    base_rate: float
    cv_squared: float

    @property
    def _shape(self) -> float:
        return 1 / max(self.cv_squared, _LEAST_CV_SQUARED)

    def quantiles(self, shocks_left: ArrayLike, shares: ArrayLike = BAND) -> Array:
        """The exposure by which these shares of units have failed. The arguments broadcast."""
        ratios = special.betaincinv(shocks_left, self._shape, shares)
        complements = special.betaincinv(self._shape, shocks_left, 1 - np.asarray(shares))
        return np.asarray(self._shape / self.base_rate * ratios / complements.clip(1e-300))

    def survival(self, shocks_left: ArrayLike, exposure: ArrayLike) -> Array:
        """The probability of surviving an exposure. The arguments broadcast."""
        mean_shocks = self.base_rate * np.asarray(exposure)
        return np.asarray(special.betainc(self._shape, shocks_left, self._shape / (self._shape + mean_shocks)))
