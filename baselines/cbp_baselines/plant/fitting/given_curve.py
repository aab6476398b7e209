"""Does the log agree with a wear curve that the user gave? The curve's values get a power, which should come out 1."""

import math

import numpy as np

from cbp_baselines.plant.fitting.estimation import search
from cbp_baselines.plant.fitting.intervals import spread_at
from cbp_baselines.plant.fitting.likelihood import Parameters, ScaledReadings
from cbp_baselines.plant.fitting.scale_choice import sample_of
from cbp_gym.model.curves import Curve, Power

_FAR_BETTER = 11  # In the deviance. Chance gains that much once in 200 with eight units, and less often with more.
_TOLERATED_FACTOR = 1.15  # Between the two curves' speeds, at the lowest or the highest rate
_POWER = Parameters._fields.index("power")


def ruled_out_curve(readings: ScaledReadings, wear_curve: Curve | None, best: Parameters) -> str | None:
    """A clause that says how the log rules the given curve out, if it does. `best` is the fit with that curve."""
    readings = sample_of(readings)
    widest = np.abs(readings.log_rate).max()
    if wear_curve is None or widest < 1e-6:
        return None
    given = search(readings, fits_power=False, start=best)
    # A wrong curve passes for a wide spread between units, so one search starts without either.
    starts = (best, best._replace(log_speed=0.0, power=0.0, cv_squared=0.1))
    free = min((search(readings, True, start) for start in starts), key=lambda each: each.minimum.deviance)
    widening = spread_at(free.surface, free.minimum.point, free.free).widenings[_POWER]
    gain = (given.minimum.deviance - free.minimum.deviance) / widening
    exponent = float(free.minimum.point[_POWER])
    if not (gain > _FAR_BETTER and abs(exponent - 1) * widest > math.log(_TOLERATED_FACTOR)):
        return None
    if isinstance(wear_curve, Power):
        fitted = exponent * wear_curve.power
        return f"the log rules out the given wear power of {wear_curve.power:g}, and fits one of {fitted:z.2f}"
    return f"the log rules out the given wear curve, and wear depends {'more' if exponent > 1 else 'less'} on the rate"
