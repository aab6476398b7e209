"""The map from a reading to steady wear, which is what the model's levels count.

Where wear speeds up or slows down as it grows, the levels are unevenly spaced in the reading. The logarithm of the
map's slope is linear between knots, and constant outside them. A compiled `table` has a column a knot, and three lines:
the wear, which counts from a new unit's reading towards the limit; the log of the slope; and the steady wear.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined

_WEAR, _LOG_SLOPE, _STEADY = range(3)
_FLAT = 1e-9  # A smaller change in the log of the slope counts as none.


@dataclass(frozen=True)
class WearScale:
    """A gauge's readings as steady wear, which runs from 0 when new to `span` at the limit.

    Attributes:
        new_at: The reading of a new unit.
        failure_at: The reading at which a unit has failed. It is below `new_at` where the reading falls.
        speeds: Pairs of a reading and how fast it moves there, relative to the others. Empty for a straight scale.
    """

    new_at: float
    failure_at: float
    speeds: tuple[tuple[float, float], ...] = ()

    @classmethod
    def of(cls, fit: Mapping[str, Any]) -> "WearScale":
        """From a scenario's `[fit]` table."""
        return cls(fit.get("new_at", 0.0), fit["failure_at"], tuple(map(tuple, fit.get("wear_scale", ()))))

    @property
    def span(self) -> float:
        return float(abs(self.failure_at - self.new_at))

    @property
    def direction(self) -> float:
        """1 where the reading rises with wear, and −1 where it falls."""
        return math.copysign(1, self.failure_at - self.new_at)

    def text(self, reading: float) -> str:
        """A reading, to four digits of the way from new to the limit, however far from 0 that lies."""
        decimals = 3 - math.floor(math.log10(self.span))
        return f"{round(reading, decimals):z.12g}"

    def steady(self, readings: ArrayLike) -> Array:
        """The steady wear behind readings of any shape."""
        wear = self.direction * (np.asarray(readings, float) - self.new_at)
        return steady_wears(self._table, wear.ravel()).reshape(wear.shape) if self.speeds else np.asarray(wear)

    def readings(self, steady: ArrayLike) -> Array:
        """The inverse of `steady`."""
        amounts = np.asarray(steady, float)
        wear = _shown_wears(self._table, amounts.ravel()).reshape(amounts.shape) if self.speeds else amounts
        return np.asarray(self.new_at + self.direction * wear)

    def steady_noise(self, readings: ArrayLike, noise: float) -> Array:
        """The standard deviation in steady wear of these readings, if theirs is `noise`."""
        centres = np.asarray(readings, float)
        return np.asarray(np.abs(self.steady(centres + noise) - self.steady(centres - noise)) / 2)

    @cached_property
    def _table(self) -> Array:
        readings, speeds = np.array(self.speeds, float).T
        return scale_table(self.direction * (readings - self.new_at), -np.log(speeds), self.span)


@compiled
def scale_table(knots: Array, log_slopes: Array, fixed_point: float) -> Array:
    """The table with these slopes up to a common factor, which maps both 0 and `fixed_point` to themselves."""
    table = np.zeros((3, knots.size))
    for knot in range(knots.size):
        table[_WEAR, knot] = knots[knot]
        table[_LOG_SLOPE, knot] = log_slopes[knot]
    for knot in range(knots.size - 1):
        change = log_slopes[knot + 1] - log_slopes[knot]
        mean_slope = math.exp(log_slopes[knot]) * (1.0 if abs(change) < _FLAT else math.expm1(change) / change)
        table[_STEADY, knot + 1] = table[_STEADY, knot] + mean_slope * (knots[knot + 1] - knots[knot])
    at_zero = steady_wear(table, 0.0)
    factor = fixed_point / (steady_wear(table, fixed_point) - at_zero)
    for knot in range(knots.size):
        table[_STEADY, knot] = (table[_STEADY, knot] - at_zero) * factor
        table[_LOG_SLOPE, knot] += math.log(factor)
    return table


@inlined
def _piece(table: Array, line: int, amount: float) -> tuple[int, float]:
    """The knot that an amount of wear or of steady wear is measured from, and the gradient of the log slope there."""
    last = table.shape[1] - 1
    knot = 0
    while knot < last and amount >= table[line, knot + 1]:
        knot += 1
    if knot == last or amount < table[line, 0]:
        return knot, 0.0
    change = table[_LOG_SLOPE, knot + 1] - table[_LOG_SLOPE, knot]
    return knot, 0.0 if abs(change) < _FLAT else change / (table[_WEAR, knot + 1] - table[_WEAR, knot])


@inlined
def steady_wear(table: Array, wear: float) -> float:
    knot, gradient = _piece(table, _WEAR, wear)
    distance = wear - table[_WEAR, knot]
    stretched = math.expm1(gradient * distance) / gradient if gradient else distance
    return float(table[_STEADY, knot] + math.exp(table[_LOG_SLOPE, knot]) * stretched)


@inlined
def shown_wear(table: Array, steady: float) -> float:
    knot, gradient = _piece(table, _STEADY, steady)
    stretched = (steady - table[_STEADY, knot]) * math.exp(-table[_LOG_SLOPE, knot])
    distance = math.log1p(gradient * stretched) / gradient if gradient else stretched
    return float(table[_WEAR, knot] + distance)


@inlined
def slope_at(table: Array, wear: float) -> float:
    knot, gradient = _piece(table, _WEAR, wear)
    return math.exp(table[_LOG_SLOPE, knot] + gradient * (wear - table[_WEAR, knot]))


@compiled
def steady_wears(table: Array, wears: Array) -> Array:
    return np.array([steady_wear(table, wear) for wear in wears])


@compiled
def _shown_wears(table: Array, steadies: Array) -> Array:
    return np.array([shown_wear(table, steady) for steady in steadies])
