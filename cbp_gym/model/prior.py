"""How an unknown base rate is drawn, and what an episode tells about it."""

from dataclasses import dataclass

import numpy as np

from cbp_gym.arrays import Array


@dataclass(frozen=True)
class GammaPrior:
    """A Gamma prior on one machine's base rate.

    After `level` shocks and an exposure of `∫ wear(s) dt`, the posterior is Gamma with shape `shape + level`
    (the paper's α₀ + x) and rate `rate + exposure` (β₀ + E).

    Attributes:
        mean: The mean base rate.
        cv: Its coefficient of variation.
        max_exposure: The exposure of a whole horizon at the maximum rate.
    """

    mean: float
    cv: float
    max_exposure: float

    @property
    def shape(self) -> float:
        return self.cv**-2

    @property
    def rate(self) -> float:
        return self.shape / self.mean

    def posterior_mean(self, level: Array | int, exposure: Array | float) -> Array:
        return np.asarray((self.shape + level) / (self.rate + exposure))

    def usual_exposure(self, level: Array | int) -> Array:
        """The default where no history is given: what a machine of the mean rate needs to reach `level`."""
        return np.asarray(level / self.mean)
