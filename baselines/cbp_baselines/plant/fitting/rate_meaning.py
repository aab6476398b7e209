"""Does the log's rate column mean something other than it was read as? Each other meaning is fitted and compared."""

from dataclasses import replace

import numpy as np

from cbp_baselines.plant.fitting.estimation import search
from cbp_baselines.plant.fitting.likelihood import Parameters, ScaledReadings
from cbp_baselines.plant.fitting.scale_choice import sample_of
from cbp_baselines.plant.fitting.scaling import ScaledLog, scale_log
from cbp_baselines.plant.logs.lives import Log
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.curves import Curve

_FAR_BETTER = 20  # in the deviance
_MEANINGS = {
    "before": "the rate since the previous row",
    "after": "the rate until the next row",
    "total": "a cumulative counter",
}


def better_meaning(log: Log, wear_curve: Curve | None, scaled: ScaledLog, best: Parameters) -> str | None:
    """A clause that names the meaning which fits far better than the one in use, if there is one."""
    own = _deviances(sample_of(scaled.readings), best)
    gains = {}
    for meaning, rates in log.other_rates.items():
        try:
            other = scale_log(log.rows.assign(rate=rates), wear_curve)
        except InputError:  # Too little is left to fit.
            continue
        readings = sample_of(replace(other.readings, knots=scaled.readings.knots))
        start = best._replace(log_speed=0.0, power=1.0)
        found = Parameters.from_vector(search(readings, wear_curve is None, start).minimum.point)
        gains[meaning] = np.nansum(own - _deviances(readings, found))
    if max(gains.values(), default=0) < _FAR_BETTER:
        return None
    meaning = max(gains, key=lambda name: gains[name])
    return f"the rate column fits far better as {_MEANINGS[meaning]}, so check whether --rate-means {meaning} is right"


def _deviances(readings: ScaledReadings, parameters: Parameters) -> Array:
    """Each row's share of the deviance, or NaN."""
    errors, variances = readings.innovations(parameters)
    return np.asarray(np.log(variances) + errors**2 / variances)
