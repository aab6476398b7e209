"""The risk of keeping to a schedule of rates, for a machine whose base rate is uncertain."""

import math

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import expm_multiply

from cbp_baselines.plant.lifetimes import Lifetimes
from cbp_baselines.solvers.outcome import Schedule
from cbp_gym.arrays import Array
from cbp_gym.model.curves import Curve

# The base rates that are averaged over, as normal scores. The faster ones hold the risk.
_SCORES = np.arange(-3.5, 5, 0.25)
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)


def schedule_risk(schedule: Schedule, wear: Curve, lifetimes: Lifetimes, is_continuous: bool) -> float:
    """The probability of a failure before the maintenance, from the schedule's first level and time.

    Args:
        schedule: The rates, which do not adapt to the base rate.
        wear: The machine's wear curve.
        lifetimes: What is known of its base rate.
        is_continuous: Whether the rate changes at each shock, and not only at the schedule's times.
    """
    base_rates = lifetimes.base_rates_at(special.ndtr(_SCORES))
    lengths = -np.diff(schedule.time_left, append=0)
    exposures = wear(schedule.rates) * lengths  # (levels, periods)
    step_back = _through_monitored_period if is_continuous else _through_held_period
    survival = np.ones((base_rates.size, len(exposures)))
    for exposure in exposures.T[::-1]:
        survival = step_back(survival, np.outer(base_rates, exposure))
    return float(np.clip(1 - _WEIGHTS @ survival[:, 0], 0, 1))


def _through_held_period(survival: Array, mean_shocks: Array) -> Array:
    """The survival from a period's start, given that from its end. All have shape (base rates, levels)."""
    levels = survival.shape[1]
    most = mean_shocks.max()
    probability = np.exp(-mean_shocks)
    earlier = probability * survival
    for count in range(1, min(levels, int(most + 8 * math.sqrt(most) + 12))):
        probability = probability[:, :-1] * mean_shocks[:, :-count] / count
        earlier[:, :-count] += probability * survival[:, count:]
    return np.asarray(earlier)


def _through_monitored_period(survival: Array, mean_shocks: Array) -> Array:
    """The same where each shock brings the next level's rate. The base rates' chains are laid end to end."""
    levels = survival.shape[1]
    mean_shocks = mean_shocks.clip(max=10 * levels)  # A level is as good as skipped, and more would only be slow.
    onwards = mean_shocks.copy()
    onwards[:, -1] = 0  # From the last level, a shock leads to failure.
    generator = sparse.diags_array([-mean_shocks.ravel(), onwards.ravel()[:-1]], offsets=[0, 1], format="csr")
    return np.asarray(expm_multiply(generator, survival.ravel()).reshape(survival.shape))
