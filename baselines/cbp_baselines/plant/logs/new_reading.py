"""Which way a log's readings go, and what a new unit reads."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.log_format import LogFormat
from cbp_baselines.plant.logs.steps import robust_sd
from cbp_gym.errors import InputError

_CLEAR_TREND = 2.5  # The excess of steps one way, over the root of their number.
_CLEAR = 3.5  # In standard errors.
_MEDIAN_ERROR = 1.25  # Times that of a mean.
_ENOUGH_LIVES = 5  # For their spread to count.
_EARLY_STEPS = 3  # Of each life, and more where that leaves fewer than _FEWEST_STEPS in all.
_FEWEST_STEPS = 20
_RUNNING_IN = 4  # Wear before the first reading may have been so many times faster than after it.
_STEADY = 1.5  # The same, for wear that shows no sign of slowing.
_NEGLIGIBLE = 0.01  # Of the distance to the limit.
_ALIKE = 0.05  # Of that distance: new units may differ by so much.
_SOME_WERE_WORN = 0.15  # The same: first readings that differ by more are not all those of new units.
NEAR_TIME_ZERO = 3  # In periods between readings.


@dataclass(frozen=True)
class NewReading:
    """A guess at the reading of a new unit, why it was made, and whether the log leaves it open."""

    value: float
    reason: str
    is_open: bool = False

    def sentence(self, can_start_new: bool) -> str:
        remedy = "--new-at sets it"
        if self.is_open and can_start_new:
            remedy += ", and --starts-new says that each unit was new at time 0"
        return f"A new unit is taken to read {self.value:.10g}: {self.reason}. {remedy}."


def trend(rows: pd.DataFrame) -> int:
    """1 where the readings plainly rise in each `life`, −1 where they plainly fall, and 0 otherwise."""
    by_life = rows.dropna(subset="reading").groupby("life")["reading"]
    signs = np.sign(by_life.diff().dropna())
    excess = float(signs.sum())
    if abs(excess) > _CLEAR_TREND * math.sqrt(signs.abs().sum()):
        return int(np.sign(excess))
    # Under heavy noise, whole lives show what single steps do not.
    moves = (by_life.last() - by_life.first())[by_life.size() > 1]
    is_clear = len(moves) >= _ENOUGH_LIVES and abs(moves.mean()) > 2 * _CLEAR * moves.sem()
    return int(np.sign(moves.mean())) if is_clear and excess * moves.mean() >= 0 else 0


def check_limit(failure_at: float, new_at: float, direction: int) -> None:
    """Refuse a limit that the readings, which go in `direction`, never approach."""
    if failure_at == new_at:
        raise InputError(f"The limit of {failure_at:g} is what a new unit reads. Check --failure-at and --new-at.")
    if direction * (failure_at - new_at) < 0:
        verb, side = ("rise", "above") if direction > 0 else ("fall", "below")
        raise InputError(
            f"The readings {verb} from {new_at:g} when new, away from the limit of {failure_at:g}. "
            f"Give a --failure-at {side} {new_at:g}, or check --wear and --new-at."
        )


def guess_new_reading(
    rows: pd.DataFrame, failure_at: float, direction: int, form: LogFormat, has_timestamps: bool
) -> NewReading:
    """Guess from the first readings of each `life`. The guess is exactly 0 wherever they allow that.

    Args:
        rows: Sorted by life and time.
        failure_at: The limit.
        direction: The readings' `trend`.
        form: Says whether each life began at time 0, and whether parts may have been replaced.
        has_timestamps: Whether time 0 is only the earliest timestamp.
    """
    readings = rows.dropna(subset="reading").drop_duplicates(["life", "time"])
    first_reading = readings.groupby("life")["reading"].first().median()
    sign = direction or (1 if failure_at >= first_reading else -1)
    start = _Start(readings, sign, limit=sign * failure_at)
    at_zero = start.firsts[start.times <= 0]
    early_wear = 2 * start.speed * start.period
    if has_timestamps:
        guess = start.guess_as_new(start.firsts, early_wear)
        if guess.value and len(start.firsts) < _ENOUGH_LIVES:
            guess = replace(guess, reason="that is the first reading, though it may be of a worn unit", is_open=True)
    elif len(at_zero):
        guess = start.guess_as_new(at_zero, allowance=0.0)
    else:
        guess = start.guess_from_later(form.starts_new)
    # A log may begin with worn parts, and show new ones only after its replacements.
    renewed = _after_replacements(readings, sign, start.noise)
    began_worn = renewed.median() < guess.value - _ALIKE * abs(start.limit - guess.value)
    if guess.value and began_worn and form.replacements != "none":
        guess = replace(start.guess_as_new(renewed, early_wear), reason="the readings go back to about that")
    return NewReading(sign * guess.value + 0.0, guess.reason, guess.is_open)  # Adding 0 turns −0 into 0.


def _after_replacements(readings: pd.DataFrame, sign: int, noise: float) -> pd.Series:
    """The signed readings that follow a large fall, and from which the wear then grows slowly."""
    signed = sign * readings["reading"]
    by_life = signed.groupby(readings["life"])
    fall = -by_life.diff()
    next_rise = -by_life.diff(-1)
    usual_range = signed.quantile(0.95) - signed.quantile(0.05)
    is_large = fall > max(usual_range / 4, 2 * _CLEAR * noise)
    is_dead_gauge = (signed == 0) & (next_rise == 0)
    return signed[is_large & (next_rise < fall / 2) & ~is_dead_gauge]


class _Start:
    """The early readings of each life, signed so that they rise.

    Attributes:
        firsts: Each life's first reading.
        times: The time of that reading.
        period: The usual time between early readings.
        speed: The mean early speed of wear.
        speed_error: Its standard error.
        noise: The most that a reading's noise can be.
    """

    def __init__(self, readings: pd.DataFrame, sign: int, limit: float) -> None:
        self.limit = limit
        order = readings.groupby("life").cumcount()
        steps_each = max(_EARLY_STEPS, math.ceil(_FEWEST_STEPS / readings["life"].nunique()))
        early = readings.assign(order=order, reading=sign * readings["reading"])[order <= steps_each]
        self._readings = early.pivot(index="life", columns="order", values="reading").reindex(columns=range(3))
        self._times = early.pivot(index="life", columns="order", values="time").reindex(columns=range(3))
        self.firsts = self._readings[0]
        self.times = self._times[0]
        steps = early.groupby("life")[["time", "reading"]].diff().dropna()
        self.period = self.speed = self.speed_error = self.noise = 0.0
        if len(steps):
            usual_size = steps["reading"].abs().quantile(0.75)
            rises = steps["reading"].clip(lower=-usual_size)  # A replacement says nothing of the speed.
            self.period = float(steps["time"].median())
            self.speed = max(float(rises.sum() / steps["time"].sum()), 0.0)
            self.speed_error = float(rises.std(ddof=0) * math.sqrt(len(steps)) / steps["time"].sum())
            self.noise = robust_sd(rises.to_numpy()) / math.sqrt(2)

    def guess_as_new(self, firsts: pd.Series, allowance: float) -> NewReading:
        """From first readings that may be those of new units, or may hold up to `allowance` of wear."""
        if self._allows_zero(firsts, allowance):
            return NewReading(0.0, "the first readings agree with that")
        return self._from_first_readings(firsts)

    def guess_from_later(self, starts_new: bool) -> NewReading:
        """From first readings that all come after time 0."""
        first_time = float(self.times.median())
        late = f"units are first read at about time {first_time:g}"
        factor = _STEADY if starts_new and not self._slows() else _RUNNING_IN
        allowance = factor * (self.speed + 2 * self.speed_error) * float(self.times.mean())
        has_no_speed = not self.period
        if self._allows_zero(self.firsts, math.inf if has_no_speed else allowance):
            return NewReading(0.0, f"{late}, and their wear by then agrees with that", is_open=not starts_new)
        if has_no_speed or not (starts_new or first_time <= NEAR_TIME_ZERO * self.period):
            value = self._from_first_readings(self.firsts).value
            return NewReading(value, f"{late}, which leaves it open, and read that then", is_open=True)
        value = self._rounded(self._extrapolated())
        if starts_new:
            return NewReading(value, "the first readings lead back to that at time 0")
        return NewReading(value, f"{late}, which leaves it open, and lead back to that at time 0", is_open=True)

    def _allows_zero(self, firsts: pd.Series, allowance: float) -> bool:
        centre = float(firsts.median())
        near_zero = max(_CLEAR * self.noise, _ALIKE * self.limit)
        all_are_above = firsts.min() > near_zero and centre > near_zero + allowance
        if self.limit <= 0 or all_are_above:
            return False
        spread = robust_sd(firsts.to_numpy())
        is_exact = len(firsts) >= _ENOUGH_LIVES and firsts.nunique() == 1
        noise = 0.0 if is_exact else max(spread, self.noise)
        median_error = _MEDIAN_ERROR * noise / math.sqrt(len(firsts))
        tolerance = max(spread, _CLEAR * median_error, _NEGLIGIBLE * self.limit)
        units_differ = spread > 2 * self.noise
        if units_differ:  # Some were worn already, and the least worn may be near 0.
            allowance = max(allowance, _CLEAR * spread)
        some_read_zero = (firsts.abs() <= tolerance).mean() >= 1 / 3
        return bool(-tolerance <= centre <= tolerance + allowance or some_read_zero)

    def _from_first_readings(self, firsts: pd.Series) -> NewReading:
        centre = float(firsts.median())
        spread = robust_sd(firsts.to_numpy())
        span = abs(self.limit - centre)
        if spread > max(2 * self.noise, _SOME_WERE_WORN * span):
            least_worn = self._rounded(float(firsts.quantile(0.05)))
            return NewReading(least_worn, "the first readings differ widely, and the least worn is that", is_open=True)
        value = self._rounded(centre) if spread else centre
        units_differ = spread > max(2 * self.noise, _ALIKE * span)
        return NewReading(value, "that is the median first reading", is_open=units_differ)

    def _slopes_and_curvatures(self) -> tuple[pd.Series, pd.Series]:
        """Each life's first and second divided differences, over its first three readings."""
        slopes = self._readings.diff(axis=1) / self._times.diff(axis=1)
        return slopes[1], (slopes[2] - slopes[1]) / (self._times[2] - self._times[0])

    def _curvature(self) -> float:
        """The mean second divided difference, or 0 unless it is clear."""
        _, curvature = self._slopes_and_curvatures()
        return float(curvature.mean()) if abs(curvature.mean()) > _CLEAR * curvature.sem() else 0.0

    def _slows(self) -> bool:
        return self._curvature() < 0

    def _extrapolated(self) -> float:
        """The mean reading at time 0, along a parabola where the readings clearly curve and a line otherwise."""
        curvature = self._curvature()
        if curvature:
            slopes, _ = self._slopes_and_curvatures()
            at_zero = self.firsts - self.times * (slopes - curvature * self._times[1])
        else:
            at_zero = self.firsts - self.times * self.speed
        return float(at_zero.clip(*at_zero.quantile([0.1, 0.9])).mean())

    def _rounded(self, value: float) -> float:
        """To three digits of the distance to the limit."""
        span = abs(self.limit - value)
        return round(value, 2 - math.floor(math.log10(span))) if span else value
