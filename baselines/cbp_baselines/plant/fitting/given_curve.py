"""Does the log agree with a wear curve that the user gave? The curve's values get a power, which should come out 1."""

import math
from typing import NamedTuple

import numpy as np

from cbp_baselines.plant.fitting.estimation import search
from cbp_baselines.plant.fitting.intervals import spread_at
from cbp_baselines.plant.fitting.likelihood import Parameters, ScaledReadings
from cbp_baselines.plant.fitting.scale_choice import sample_of
from cbp_gym.model.curves import Curve, Power

# In the deviance. Chance gains the larger once in 200 with eight units, and less often with more.
_BETTER, _FAR_BETTER = 5, 11
_TOLERATED_FACTOR = 1.15  # Between the two curves' speeds, at the lowest or the highest rate
_POWER = Parameters._fields.index("power")


class CurveVerdict(NamedTuple):
    """A clause that says how the log rules the curve out, or else `warnings` where it only speaks against it."""

    ruled_out: str | None = None
    warnings: tuple[str, ...] = ()


def judge_given_curve(readings: ScaledReadings, wear_curve: Curve | None, best: Parameters) -> CurveVerdict:
    """`best` is the fit with that curve."""
    readings = sample_of(readings)
    widest = np.abs(readings.log_rate).max()
    if wear_curve is None or widest < 1e-6:
        return CurveVerdict()
    given = search(readings, fits_power=False, start=best)
    # A wrong curve passes for a wide spread between units, so one search starts without either.
    starts = (best, best._replace(log_speed=0.0, power=0.0, cv_squared=0.1))
    free = min((search(readings, True, start) for start in starts), key=lambda each: each.minimum.deviance)
    widening = spread_at(free.surface, free.minimum.point, free.free).widenings[_POWER]
    gain = (given.minimum.deviance - free.minimum.deviance) / widening
    exponent = float(free.minimum.point[_POWER])
    if not (gain > _BETTER and abs(exponent - 1) * widest > math.log(_TOLERATED_FACTOR)):
        return CurveVerdict()
    if isinstance(wear_curve, Power):
        finding = f"the given wear power of {wear_curve.power:g}, and fits one of {exponent * wear_curve.power:z.2f}"
    else:
        finding = f"the given wear curve, and wear depends {'more' if exponent > 1 else 'less'} on the rate"
    if gain > _FAR_BETTER:
        return CurveVerdict(ruled_out=f"the log rules out {finding}")
    return CurveVerdict(warnings=(f"The log speaks against {finding}. Lives at the other rates may be far off.",))
