"""Where the steps of a large fleet's solver fall: short enough to be stable, and shortest near the maintenance."""

import math

import numpy as np
from scipy import integrate

from cbp_gym.arrays import Array
from cbp_gym.model.curves import Power
from cbp_gym.variants.fleet import Fleet

# Runge–Kutta steps are stable up to about this many expected shocks in the whole fleet.
_SHOCKS_A_STEP = 1.7
# Values change fastest near the maintenance. There, this many steps go to each factor e in the time left,
_STEPS_AN_E_FOLD = 5
# from this share of the shortest mean time between shocks.
_FIRST_SHARE = 0.1
_FEWEST_STEPS = 30
_QUADRATURE_NODES = 2000


class TimeGrid:
    """Maps shares of the steps to times left.

    Attributes:
        stable_steps: How many steps the coarsest useful run takes.
    """

    def __init__(self, fleet: Fleet) -> None:
        horizon = fleet.horizon
        first_time = _FIRST_SHARE * min(1 / fleet.top_intensity, horizon)
        self._times = first_time * np.expm1(np.linspace(0, math.log1p(horizon / first_time), _QUADRATURE_NODES))
        self._times[-1] = horizon
        for_stability = _most_intensity(fleet, self._times + first_time) / _SHOCKS_A_STEP
        for_accuracy = _STEPS_AN_E_FOLD / (self._times + first_time)
        steps_a_time = np.hypot(np.maximum(for_stability, _FEWEST_STEPS / horizon), for_accuracy)
        self._steps = integrate.cumulative_trapezoid(steps_a_time, self._times, initial=0)
        self.stable_steps = float(self._steps[-1])

    def share_of_steps(self, time_left: float) -> float:
        """That of those which lead up to this time."""
        return float(np.interp(time_left, self._times, self._steps)) / self.stable_steps

    def times(self, steps: int) -> Array:
        """Rising from 0 to the horizon, shape (steps + 1,)."""
        return np.interp(np.linspace(0, self.stable_steps, steps + 1), self._steps, self._times)


def _most_intensity(fleet: Fleet, time_left: Array) -> Array:
    """About the most shocks per unit of time that the optimal rates bring in any state."""
    total = np.zeros(time_left.size)
    for base_rate, wear in zip(fleet.base_rates, fleet.wear, strict=True):
        intensity = base_rate * wear(fleet.max_rate)
        if isinstance(wear, Power) and wear.power > 1 and fleet.n_rates is None:
            # Such a machine spreads its levels over the time left, and the more evenly the higher its power.
            unevenness = wear.power / (wear.power - 1)
            intensity = np.minimum(intensity, unevenness * fleet.failure_level / time_left)
        total += intensity
    return total
