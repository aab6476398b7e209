"""The lists of contexts: the parameters that vary, their ranges, and the draws from those."""

import math
import reprlib
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.contexts import Context

MAX_CONTEXTS = 10_000
USUAL_LENGTHS = {"train": 1000, "test": 200, "shifted": 200}
# How far a shifted parameter may lie outside its range, as a share of the range's logarithm.
_SHIFT = 0.25
_DIGITS = 6  # Draws are rounded, so that no computer's `exp` gives another list.
# Each list has a stream of draws for each parameter, and then these two.
_SIDE_STREAM, _SHIFT_STREAM = range(len(Context._fields), len(Context._fields) + 2)

# The value of each range's parameter, in one context.
Values = tuple[float, ...]
# Raises `InputError` if a machine with these parameters breaks the model.
Check = Callable[[Mapping[str, float]], object]


class Range(NamedTuple):
    """The values from which one parameter is drawn, evenly in its logarithm."""

    name: str
    low: float
    high: float

    @property
    def is_whole(self) -> bool:
        return self.name == "failure_level"

    def at(self, share: float) -> float:
        """The value this far from `low` to `high`. The share may lie outside 0 to 1."""
        return float(self.low * (self.high / self.low) ** share)

    def rounded(self, value: float) -> float:
        return round(value) if self.is_whole else float(f"{value:.{_DIGITS}g}")

    def entries(self, values: Array) -> Array:
        """What an observation shows: the range maps onto ±2/3, and the furthest shifts onto ±1."""
        shares = np.log(values / self.low) / math.log(self.high / self.low)
        return np.asarray((shares - 0.5) / (0.5 + _SHIFT))


def parse_ranges(vary: Any, check: Check) -> tuple[Range, ...]:
    """In the order of `Context`'s fields, whatever the dict's."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(
            f'vary must be a dict with at least one range, such as {{"base_rate": [0.25, 4]}}, not '
            f"{reprlib.repr(vary)}."
        )
    for name in vary:
        if name not in Context._fields:
            raise unknown_name("key of vary:", name, Context._fields)
    ranges = tuple(_parse_range(name, vary[name]) for name in Context._fields if name in vary)
    highest = {each.name: each.high for each in ranges}
    others = highest if _holds(check, highest) else {each.name: each.low for each in ranges}
    check(others)  # What fails at both ends more likely lies in another argument.
    for each in ranges:
        for end in (each.low, each.high):
            try:
                check({**others, each.name: end})
            except InputError as error:
                raise InputError(
                    f"With {each.name} = {end:g} from vary, the arguments break the model: {error}"
                ) from None
    check(highest)
    return ranges


def _parse_range(name: str, given: Any) -> Range:
    label = f"vary[{name!r}]"
    low, high = (_checked(label, name, end) for end in checks.listed(label, given, 2, 2, "numbers, low and high"))
    if low >= high:
        raise InputError(
            f"{label} is empty: its low end ({low:g}) must be below its high end ({high:g}). To fix {name}, leave it "
            "out of vary."
        )
    return Range(name, low, high)


def _checked(label: str, name: str, value: Any) -> float:
    if name == "failure_level":
        return checks.whole(label, value, 1, checks.MAX_LEVELS)
    return checks.positive(label, value)


def parse_own_list(given: Any, ranges: tuple[Range, ...], check: Check) -> tuple[Values, ...]:
    """A user's list of dicts."""
    contexts = checks.listed("contexts", given, 1, MAX_CONTEXTS, 'dicts, or be "train", "test" or "shifted"')
    parsed = []
    for number, context in enumerate(contexts):
        try:
            parsed.append(_parse_context(context, ranges, check))
        except InputError as error:
            raise InputError(f"contexts[{number}]: {error}") from None
    return tuple(parsed)


def _parse_context(context: Any, ranges: tuple[Range, ...], check: Check) -> Values:
    names = [each.name for each in ranges]
    if not isinstance(context, Mapping):
        raise InputError(f"It must be a dict with the keys of vary, not {reprlib.repr(context)}.")
    for name in context:
        if name not in names:
            raise unknown_name("key, which vary lacks:", name, names)
    values = []
    for each in ranges:
        if each.name not in context:
            raise InputError(f"{each.name} is missing. Give it, or pass a vary without it.")
        value = _checked(each.name, each.name, context[each.name])
        if abs(each.entries(np.array(value))) > 1 + 1e-9:
            raise InputError(
                f"{each.name} must lie from {each.at(-_SHIFT):.6g} to {each.at(1 + _SHIFT):.6g}, where an observation "
                f"can show it, not at {value:g}. Widen its range in vary."
            )
        values.append(value)
    check(dict(zip(names, values, strict=True)))
    return tuple(values)


class Side(NamedTuple):
    """Where one parameter may be shifted to: from just outside its range to the furthest value."""

    place: int  # Of its range
    nearest: float
    furthest: float


def open_sides(ranges: tuple[Range, ...], check: Check) -> tuple[Side, ...]:
    """The sides of the ranges on which the model holds all the way out."""
    highest = {each.name: each.high for each in ranges}
    sides = []
    for place, each in enumerate(ranges):
        if each.is_whole:
            below = Side(place, each.low - 1, math.ceil(each.at(-_SHIFT)))
            above = Side(place, each.high + 1, math.floor(each.at(1 + _SHIFT)))
        else:
            margin = 10.0 ** (1 - _DIGITS)  # So that rounding neither comes back in nor goes too far.
            below = Side(place, each.low * (1 - margin), each.at(-_SHIFT) * (1 + margin))
            above = Side(place, each.high * (1 + margin), each.at(1 + _SHIFT) * (1 - margin))
        for side, has_room in ((below, below.furthest <= below.nearest), (above, above.furthest >= above.nearest)):
            if has_room and _holds(check, {**highest, each.name: side.furthest}):
                sides.append(side)
    if not sides:
        raise InputError('contexts="shifted" finds no value outside the ranges of vary that keeps to the model.')
    return tuple(sides)


def _holds(check: Check, parameters: Mapping[str, float]) -> bool:
    try:
        check(parameters)
    except InputError:
        return False
    return True


@lru_cache(maxsize=16)
def draw_list(name: str, ranges: tuple[Range, ...], length: int, sides: tuple[Side, ...]) -> tuple[Values, ...]:
    """The start of one of the fixed lists. With `sides`, one parameter of each context is moved to one of them."""
    columns = []
    for each in ranges:
        shares = _uniforms(name, Context._fields.index(each.name), length)
        columns.append([min(max(each.rounded(each.at(share)), each.low), each.high) for share in shares])
    if sides:
        draws = zip(_uniforms(name, _SIDE_STREAM, length), _uniforms(name, _SHIFT_STREAM, length), strict=True)
        for number, (side_draw, share) in enumerate(draws):
            place, nearest, furthest = sides[int(side_draw * len(sides))]
            columns[place][number] = ranges[place].rounded(nearest * (furthest / nearest) ** share)
    return tuple(zip(*columns, strict=True))


def _uniforms(list_name: str, stream: int, length: int) -> list[float]:
    """From the generator's raw bits, which NumPy keeps the same in every version."""
    bits = np.random.PCG64([list(USUAL_LENGTHS).index(list_name), stream]).random_raw(length)
    return [(each >> 11) * 2.0**-53 for each in bits.tolist()]
