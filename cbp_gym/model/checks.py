"""Checks on single arguments, and the limits on size.

Each check returns its value as a plain Python type, or raises an `InputError` that calls the argument `name`.
"""

import numbers
import reprlib
from typing import Any

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

MAX_LEVELS = 5_000
MAX_INTERVALS = 100_000
MAX_RATES = 10_000
MAX_MACHINES = 10_000
MAX_ROWS = 1_000_000
MAX_CELLS = 20_000_000  # rows × machines
MAX_POINTS = 200_000
MAX_SHOCKS = 1e9  # expected over the horizon at the maximum rate, were there no failure
LARGEST = 1e15
SMALLEST = 1e-15


def _is_real_between(value: Any, low: float, high: float) -> bool:
    """Both ends are included. NaN lies in no range, and a bool is not taken for a number."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and low <= value <= high


def number(name: str, value: Any, low: float = 0.0, high: float = LARGEST) -> float:
    if not _is_real_between(value, low, high):
        kind = "a positive, finite number" if low > 0 else "a finite number"
        raise InputError(f"{name} must be {kind} from {low:g} to {high:g}, not {reprlib.repr(value)}.")
    return float(value)


def positive(name: str, value: Any, high: float = LARGEST) -> float:
    return number(name, value, SMALLEST, high)


def whole(name: str, value: Any, low: int, high: int) -> int:
    """A whole number, which may be written as a float such as 3.0."""
    if not (_is_real_between(value, low, high) and value == int(value)):
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {reprlib.repr(value)}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {reprlib.repr(value)}.")
    return bool(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def listed(name: str, value: Any, shortest: int, longest: int, holding: str) -> list[Any]:
    """A list of `shortest` to `longest` entries, themselves unchecked. `holding` describes them in the message."""
    if not is_list(value):
        raise InputError(f"{name} must be a list of {holding}, not {reprlib.repr(value)}.")
    if not shortest <= len(value) <= longest:
        count = f"{shortest:,}" if shortest == longest else f"{shortest:,} to {longest:,}"
        raise InputError(f"{name} has {len(value):,} entries, and must have {count}: {holding}.")
    return list(value)


def whole_array(name: str, given: Any, high: int) -> Array:
    values = within(name, given, high)
    if (values != np.rint(values)).any():
        raise InputError(f"{name} must hold whole numbers.")
    return values.astype(np.int64)


def within(name: str, given: Any, high: float) -> Array:
    """A number, or an array of them, from 0 to `high`."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {given!r:.60}.") from None
    outside = ~((values >= 0) & (values <= high * (1 + 1e-9)))
    if outside.any():
        raise InputError(f"{name} must lie from 0 to {high:g}, not at {values[outside][0]:g}.")
    return np.asarray(np.minimum(values, high))
