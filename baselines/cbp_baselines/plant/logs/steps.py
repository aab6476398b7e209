"""A log as steps from each reading to the next, and how large a step noise and wear can make."""

import math
from functools import cached_property

import numpy as np
import pandas as pd

from cbp_gym.arrays import Array

LOWEST_USUAL_QUANTILE = 0.02
_HIGHEST_USUAL_QUANTILE = 0.95
_SD_PER_MEDIAN_DEVIATION = 1.48  # For normal noise.
_NOISE_LIMIT = 4.5  # In standard deviations.
_MIN_FALLS_FOR_NOISE = 3
_LEAST_FALL_SHARE = 0.1  # Of the usual range of wear, for a replacement.
_LEAST_CLEAR_SHARE = 0.04  # The same, for any fall that is not noise.
_NOISY_TICKS = 2.5
_LEAP_FACTOR = 4  # Times the upper quartile of the rises.
_NEARBY_STEPS = 3
_ENOUGH_FALLS = 8  # To show the noise by themselves.
_MANY_FALLS = 20
_DRIFT_ALLOWANCE = 1.5  # Wear hides part of each fall, so the falls understate the noise.
_ENOUGH_SMALL_RISES = 12  # To show, where no fall is as small, that there is no such noise.
_FEW_STEPS = 20  # Fewer say little about the noise.


def robust_sd(values: Array) -> float:
    return _SD_PER_MEDIAN_DEVIATION * float(np.median(np.abs(values - np.median(values))))


def _unknown_offset(wear: Array) -> float:
    """The lowest usual wear of a long log. In a short one, such as a worn unit's own, that says nothing of new."""
    return max(float(np.quantile(wear, LOWEST_USUAL_QUANTILE)), 0.0) if wear.size > _FEW_STEPS else 0.0


class Steps:
    """The rows that have a `wear`, in order. Every array has the shape (readings,).

    Attributes:
        index: Each reading's label in the rows.
        reading: The reading as logged.
        wear: The wear, less any offset that `new_at` has missed.
        change: The step from the life's previous reading, or NaN for its first.
        running: The production up to each reading, as time at the usual rate. Only differences in a life count.
        period: That of the step to each reading.
    """

    def __init__(self, rows: pd.DataFrame) -> None:
        rates = rows["rate"]
        relative_rates = (rates / rates[rates > 0].median()).fillna(1.0).clip(upper=10)
        running = (rows.groupby("life")["time"].diff().fillna(0.0) * relative_rates).cumsum()
        is_read = rows["wear"].notna().to_numpy()
        wear = rows["wear"].to_numpy()[is_read]
        self.index = rows.index[is_read]
        self.reading = rows["reading"].to_numpy()[is_read]
        self.wear = wear - _unknown_offset(wear)
        self.running = running.to_numpy()[is_read]
        self.period = np.diff(self.running, prepend=0.0)
        starts_life = np.diff(rows["life"].to_numpy()[is_read], prepend=-1) != 0
        self.change = np.where(starts_life, np.nan, np.diff(self.wear, prepend=0.0))
        self._changes = self.change[~starts_life]

    @cached_property
    def before(self) -> Array:
        """The life's previous wear, or NaN."""
        return np.asarray(np.where(np.isnan(self.change), np.nan, np.roll(self.wear, 1)))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the usual steps."""
        return robust_sd(self._changes) if self._changes.size else 0.0

    @cached_property
    def usual_range(self) -> float:
        return max(float(np.quantile(self.wear, _HIGHEST_USUAL_QUANTILE)), 0.0)

    @cached_property
    def clear_fall(self) -> float:
        """The size above which a fall is not noise. It is infinite where the log cannot tell."""
        falls = np.sort(-self._changes[self._changes < 0])
        if not falls.size:
            return _LEAST_CLEAR_SHARE * self.usual_range
        # A coarse gauge falls by a tick or two on the least noise.
        tick = float(np.diff(np.unique(self.wear)).min())
        least = max(_LEAST_CLEAR_SHARE * self.usual_range, _NOISY_TICKS * tick)
        # Among more falls the largest is larger.
        deviations = math.sqrt(2 * math.log(1000 * falls.size))
        limit = math.inf
        if self._changes.size >= _FEW_STEPS:
            limit = max(deviations, _NOISE_LIMIT) * self.spread or math.inf
        stands_apart = (falls > least) & self._stand_apart(falls, deviations)
        if stands_apart.any():
            limit = min(limit, 0.99 * float(falls[stands_apart.argmax()]))
        return max(limit, least)

    def _stand_apart(self, falls: Array, deviations: float) -> Array:
        """Whether each of the sorted falls is far above all smaller ones. The falls of noise crowd towards 0."""
        smaller = np.arange(falls.size)
        root_mean_square = np.sqrt((np.cumsum(falls**2) - falls**2) / np.maximum(smaller, 1))
        # Among many falls the median serves too, and small repairs do not inflate it.
        from_median = np.where(smaller >= _MANY_FALLS, _SD_PER_MEDIAN_DEVIATION * falls[smaller // 2], np.inf)
        noise = _DRIFT_ALLOWANCE * np.minimum(root_mean_square, from_median)
        small_rises = np.searchsorted(np.sort(self._changes[self._changes >= 0]), falls / 2)
        has_evidence = (smaller >= _ENOUGH_FALLS) | (small_rises >= _ENOUGH_SMALL_RISES)
        return np.asarray(has_evidence & (falls > deviations * noise))

    @cached_property
    def large_fall(self) -> float:
        """The size above which a fall may be a replacement."""
        small_falls = self.change[(self.change < 0) & (self.wear >= self.before / 2)]
        noise = 0.0
        if small_falls.size >= _MIN_FALLS_FOR_NOISE:
            noise = min(self.spread, 2 * math.sqrt(np.mean(small_falls**2)))
        return max(min(_NOISE_LIMIT * noise, self.clear_fall), _LEAST_FALL_SHARE * self.usual_range)

    @cached_property
    def large_rise(self) -> float:
        """The size above which a rise is a leap."""
        rises = self._changes[self._changes > 0]
        usual = float(np.quantile(rises, 0.75)) if rises.size else 0.0
        return max(_LEAP_FACTOR * usual, self.large_fall)

    @cached_property
    def usual_speed(self) -> float:
        """The wear per unit of `running`, without the large falls and what undoes them."""
        is_fall = self.change < -self.large_fall
        is_usual = np.isfinite(self.change) & ~is_fall & (self.change <= self.large_rise)
        total = self.period[is_usual].sum()
        return max(float(self.change[is_usual].sum() / total), 0.0) if total > 0 else 0.0

    @property
    def is_short(self) -> bool:
        return bool(self._changes.size < _FEW_STEPS)

    def speed_near(self, readings: Array, way: int) -> Array:
        """The speed over a few steps after these readings (`way` 1) or before them (−1). NaN where there is none."""
        rise = np.zeros(readings.size)
        running = np.zeros(readings.size)
        goes_on = np.ones(readings.size, bool)
        for count in range(_NEARBY_STEPS):
            step = (readings + 1 + count if way > 0 else readings - count) % self.wear.size
            goes_on &= self.change[step] >= -self.large_fall  # False at the start of a life, where the index wraps too.
            rise += np.where(goes_on, self.change[step], 0.0)
            running += np.where(goes_on, self.period[step], 0.0)
        return np.asarray(np.maximum(rise, 0) / np.where(running > 0, running, np.nan))
