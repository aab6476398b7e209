"""Curves as the kernels read them: packed end to end in one flat array."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined, inlined_by_numba, without_refcounts
from cbp_gym.model.curves import Curve, Power

T = TypeVar("T", bound=Hashable)

# The head of a packed curve. Its rates and then its values follow.
_POWER, _SCALE, _POINTS, _HEAD = range(4)
_SPLITTER = 2.0**27 + 1


class PackedCurve(NamedTuple):
    """`scale·rate^power`; or where `power` is 0, straight lines through `rates` and `values`, shape (points,)."""

    power: float
    scale: float
    rates: Array
    values: Array


def pack_curve(curve: Curve) -> Array:
    head = np.zeros(_HEAD)
    if isinstance(curve, Power):
        head[_POWER] = curve.power
        head[_SCALE] = curve.scale
        return head
    head[_POINTS] = len(curve.rates)
    return np.concatenate([head, curve.rates, curve.values])


def pack_each(items: Sequence[T], pack: Callable[[T], Array]) -> tuple[Array, Array]:
    """Pack each distinct item once, end to end. Returns that array, and where each of `items` starts in it."""
    numbers: dict[T, int] = {}
    number_of_each = [numbers.setdefault(item, len(numbers)) for item in items]
    parts = [pack(item) for item in numbers]
    starts = np.cumsum([0, *(part.size for part in parts)])
    return np.concatenate(parts), starts[number_of_each]


@inlined_by_numba
def view_curve(packed: Array, start: int) -> PackedCurve:
    """The curve that begins at `packed[start]`."""
    points = int(packed[start + _POINTS])
    rates_start = start + _HEAD
    values_start = rates_start + points
    return PackedCurve(
        packed[start + _POWER],
        packed[start + _SCALE],
        packed[rates_start:values_start],
        packed[values_start : values_start + points],
    )


@inlined
def power_and_scale(packed: Array, start: int) -> tuple[float, float]:
    """Those two fields alone, for a hot loop that changes curves too often to slice out a whole view of each."""
    return packed[start + _POWER], packed[start + _SCALE]


@inlined
def curve_at(curve: PackedCurve, rate: float) -> float:
    if curve.power > 0:
        return float(curve.scale * rate**curve.power)
    low = 0
    high = curve.rates.size - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if curve.rates[middle] <= rate:
            low = middle
        else:
            high = middle
    share = (rate - curve.rates[low]) / (curve.rates[high] - curve.rates[low])
    return float(curve.values[low] + share * (curve.values[high] - curve.values[low]))


@compiled
def _product_error(left: float, right: float) -> float:
    """What rounding takes from `left·right`, by Dekker's split of each into halves whose products are exact."""
    left_high = _SPLITTER * left - (_SPLITTER * left - left)
    right_high = _SPLITTER * right - (_SPLITTER * right - right)
    left_low = left - left_high
    right_low = right - right_high
    error = left_high * right_high - left * right
    return error + left_high * right_low + left_low * right_high + left_low * right_low


@compiled
def _three_halves_power(rate: float) -> float:
    """`rate·√rate`, with both roundings put right, so that it gives what `pow` does."""
    root = math.sqrt(rate)
    residual = (rate - root * root) - _product_error(root, root)
    return rate * root + (_product_error(rate, root) + residual * root / 2)


@inlined
def power_at(scale: float, power: float, rate: float) -> float:
    """What `apply_curve` gives for one rate of a power curve, to the last bit."""
    if power == 2:
        return scale * (rate * rate)
    if power == 0.5:
        return scale * math.sqrt(rate)
    if power == 1.5:
        return scale * _three_halves_power(rate)
    return float(scale * rate**power)


@without_refcounts
def _slow_curve_at(packed: Array, start: int, rate: float) -> float:
    curve = view_curve(packed, start)
    return power_at(curve.scale, curve.power, rate) if curve.power > 0 else curve_at(curve, rate)


@inlined
def packed_curve_at(packed: Array, start: int, rate: float) -> float:
    """The curve that begins at `packed[start]`. Only powers are compiled into the caller's loop."""
    power, scale = power_and_scale(packed, start)
    if power == 2:
        return scale * (rate * rate)
    if power == 1:
        return scale * rate
    if power == 0.5:
        return scale * math.sqrt(rate)
    if power > 0 and power != 1.5:
        return float(scale * rate**power)
    return _slow_curve_at(packed, start, rate)


@inlined
def apply_curve(curve: PackedCurve, rates: Array, out: Array, rows: int) -> None:
    """Write the curve at the first `rows` of `rates` to `out`. The usual powers avoid `pow`, which has no SIMD form."""
    if curve.power == 2:
        for row in range(rows):
            out[row] = curve.scale * (rates[row] * rates[row])
    elif curve.power == 1:
        for row in range(rows):
            out[row] = curve.scale * rates[row]
    elif curve.power == 0.5:
        for row in range(rows):
            out[row] = curve.scale * math.sqrt(rates[row])
    elif curve.power == 1.5:
        for row in range(rows):
            out[row] = curve.scale * _three_halves_power(rates[row])
    else:
        for row in range(rows):
            out[row] = curve_at(curve, rates[row])
