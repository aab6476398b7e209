"""The geometry behind a frontier: sample the curve `(f(s), r(s))`, and take its upper concave envelope."""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.curves import Curve, Power

_MAX_SAMPLES = 2_000_000


def sample_rates(revenue: Curve, wear: Curve, max_rate: float, accuracy: float) -> tuple[Array, float]:
    """Rising rates whose chords miss the curve `(f, r)` by less than `accuracy`, and the largest miss."""
    rates = np.unique(np.concatenate([revenue.knots, wear.knots, [max_rate]]).clip(max=max_rate))
    if not (isinstance(revenue, Power) or isinstance(wear, Power)):
        return rates, 0.0
    while True:
        middles = (rates[:-1] + rates[1:]) / 2
        misses = _chord_misses(revenue, wear, rates, middles)
        can_split = (middles > rates[:-1]) & (middles < rates[1:])
        split = (misses > accuracy) & can_split
        if not split.any() or rates.size > _MAX_SAMPLES:
            return rates, max(float(misses.max()), 0.0)
        rates = np.insert(rates, np.flatnonzero(split) + 1, middles[split])


def _chord_misses(revenue: Curve, wear: Curve, rates: Array, middles: Array) -> Array:
    """How far the curve can rise above the chord between each two neighbouring rates, shape (rates − 1,).

    Between knots, the curve is concave or convex throughout. A concave piece that rises `sag` above its
    chord at a share `θ` of the way along stays within `sag / min(θ, 1 − θ)` of it.
    """
    revenues = revenue(rates)
    wears = wear(rates)
    with np.errstate(divide="ignore", invalid="ignore"):
        rises = np.diff(revenues)
        share = (wear(middles) - wears[:-1]) / np.diff(wears)
        sag = revenue(middles) - revenues[:-1] - share * rises
        return np.asarray(np.minimum(np.nan_to_num(sag / np.minimum(share, 1 - share)), rises))


@compiled
def upper_envelope(wears: Array, revenues: Array) -> Array:
    """The indices of the envelope's corners, up to the first that earns the most. `wears` must not fall."""
    corners = np.zeros(wears.size, np.int64)
    count = 1
    for new in range(1, wears.size):
        if wears[new] <= wears[corners[count - 1]]:
            count -= 1
        elif revenues[new] <= revenues[corners[count - 1]]:
            continue
        while count > 1:
            before = corners[count - 2]
            last = corners[count - 1]
            # The slopes into and out of the last corner, each times both steps in wear.
            slope_in = (revenues[last] - revenues[before]) * (wears[new] - wears[last])
            slope_out = (revenues[new] - revenues[last]) * (wears[last] - wears[before])
            if slope_in > slope_out:
                break
            count -= 1
        corners[count] = new
        count += 1
    return corners[:count]
