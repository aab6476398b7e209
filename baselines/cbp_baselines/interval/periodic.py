"""The profit rate by maintenance interval, where the wear is read at a fixed spacing from new.

An interval that is no multiple of the spacing ends in a shorter period, and may well be the best. Intervals whose last
periods are equally long share one recursion, so the search tries a few such lengths after every reading.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.
from numpy.typing import ArrayLike

from cbp_baselines.interval.long_run import LongRun
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import optional_work
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym.arrays import Array

_WIDENING = 2
_MOST_READINGS = 100_000
_POINTS_BEFORE_A_READING = 64
_PARTS_OF_A_GAP = 4
_PARTS_OF_AN_EARLY_GAP = 12  # With few readings, the length of the last period matters more.
_EARLY_GAPS = 4
_TRIES_A_PEAK = 8  # As a rule
_RIVALS = 3  # The most peaks that are climbed
_RIVAL_SHARE = 0.99  # of the best peak's lead over the wearless revenue
_RESOLUTION = 1e-3  # As a share of the interval


class PeriodicProfitRates:
    """The profit rates found so far.

    Args:
        profits: The optimal profits from new over given horizons.
        spacing: The time between two readings.
        bounds: What the problem can earn under any monitoring.
    """

    def __init__(self, profits: Callable[[Array], Array], spacing: float, bounds: LongRun) -> None:
        self._profits = profits
        self._spacing = spacing
        self._bounds = bounds
        self._rates: dict[float, float] = {}
        self._readings = 0

    @property
    def longest(self) -> float:
        """The longest interval searched."""
        return self._readings * self._spacing

    def at(self, horizons: ArrayLike) -> Array:
        """The profit rates of these intervals, shape (intervals,)."""
        asked = np.ravel(horizons).tolist()
        new = np.array([horizon for horizon in asked if horizon not in self._rates])
        if new.size:
            self._rates.update(zip(new.tolist(), (self._profits(new) / new).tolist(), strict=True))
        return np.array([self._rates[horizon] for horizon in asked])

    def curve(self) -> tuple[Array, Array]:
        """The intervals in order, and their profit rates."""
        horizons, rates = np.array(sorted(self._rates.items())).T
        return horizons, rates

    def best(self) -> tuple[float, float]:
        return max(self._rates.items(), key=lambda item: item[1])

    def search(self, shortest: float, first_longest: float) -> bool:
        """Find the highest peak from `shortest` on. The result is whether intervals beyond `longest` are ruled out."""
        if shortest < self._spacing:
            self.at(np.geomspace(shortest, self._spacing, _POINTS_BEFORE_A_READING, endpoint=False))
        is_settled = self._widen(math.ceil(first_longest / self._spacing))
        gaps = self._open_gaps()
        self._split(gaps, _PARTS_OF_A_GAP)
        self._split(gaps[gaps <= _EARLY_GAPS], _PARTS_OF_AN_EARLY_GAP)
        self._climb()
        return is_settled

    @property
    def _to_beat(self) -> float:
        return max(self.best()[1], self._bounds.wearless_revenue) + self._bounds.error

    def _widen(self, readings: int) -> bool:
        self._add_readings(readings)
        while self._bounds.ceiling(self.longest) > self._to_beat:
            try:
                with optional_work():
                    self._add_readings(_WIDENING * self._readings)
            except UnsolvableError:
                return False
        return True

    def _add_readings(self, readings: int) -> None:
        if readings > _MOST_READINGS:
            raise UnsolvableError(
                f"The search would pass {_MOST_READINGS:,} readings. Use a longer inspect_every, or 0 for continuous "
                "monitoring."
            )
        self.at(self._spacing * np.arange(1, readings + 1))
        self._readings = readings

    def _open_gaps(self) -> Array:
        """The gaps that may hide a better interval. Gap `k` follows the reading at `k` spacings."""
        gaps = np.arange(1, self._readings)
        starts = self._spacing * gaps
        at_top_revenue = (gaps * self.at(starts) + self._bounds.top_revenue) / (gaps + 1)  # More time adds no more.
        ceilings = np.minimum(at_top_revenue, [self._bounds.ceiling(start) for start in starts])
        return np.asarray(gaps[ceilings > self._to_beat])

    def _split(self, gaps: Array, parts: int) -> None:
        self.at(self._spacing * (gaps[:, None] + np.arange(1, parts) / parts))

    def _climb(self) -> None:
        """Refine the highest peak and its close rivals, each between the two intervals beside it."""
        horizons, rates = self.curve()
        leads = rates - self._bounds.wearless_revenue
        padded = np.pad(leads, 1, constant_values=-np.inf)
        is_peak = (leads >= padded[:-2]) & (leads >= padded[2:])
        peaks = np.flatnonzero(is_peak & (leads >= _RIVAL_SHARE * leads.max()))
        rivals = peaks[np.argsort(-leads[peaks])][:_RIVALS]
        tried_before = len(self._rates)

        def loss(horizon: float) -> float:
            rate = float(self.at(horizon).item())
            tried = len(self._rates) - tried_before
            show(tried / max(_TRIES_A_PEAK * rivals.size, tried + 1))
            return -rate

        with track_progress("Refining the best interval") as show:
            for peak in rivals:
                scipy.optimize.minimize_scalar(
                    loss,
                    bounds=(horizons[max(peak - 1, 0)], horizons[min(peak + 1, horizons.size - 1)]),
                    method="bounded",
                    options={"xatol": _RESOLUTION * horizons[peak]},
                )
