"""Checks on single arguments, and the limits on size."""

import numbers
import reprlib
from typing import Any

import numpy as np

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


def number(name: str, value: Any, low: float = 0.0, high: float = LARGEST) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= value <= high:  # type: ignore[operator]
        kind = "a positive, finite number" if low > 0 else "a finite number"
        raise InputError(f"{name} must be {kind} from {low:g} to {high:g}, not {reprlib.repr(value)}.")
    return float(value)


def positive(name: str, value: Any, high: float = LARGEST) -> float:
    return number(name, value, SMALLEST, high)


def whole(name: str, value: Any, low: int, high: int) -> int:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and low <= value <= high and value == int(value)):
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {reprlib.repr(value)}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {reprlib.repr(value)}.")
    return bool(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def listed(name: str, value: Any, shortest: int, longest: int, holding: str) -> list[Any]:
    if not is_list(value):
        raise InputError(f"{name} must be a list of {holding}, not {reprlib.repr(value)}.")
    if not shortest <= len(value) <= longest:
        count = f"{shortest:,}" if shortest == longest else f"{shortest:,} to {longest:,}"
        raise InputError(f"{name} has {len(value):,} entries, and must have {count}: {holding}.")
    return list(value)
