"""Checks on what a system's methods return. Each error names the method and the state."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cbp_gym.errors import InputError
from cbp_gym.model.checks import LARGEST

_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


class AnswerError(Exception):
    """What is wrong with an answer. `refusal` adds whose answer it was."""


def refusal(system: Any, method: str, arguments: tuple[Any, ...], error: Exception) -> InputError:
    call = f"{type(system).__name__}.{method}({', '.join(map(shown, arguments))})"
    if isinstance(error, AnswerError):
        return InputError(f"{call} {error}")
    return InputError(f"{call} raised {type(error).__name__}: {error}")


def shown(value: Any) -> str:
    """A user's value, cut short for a message."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # An integer or a nesting that has grown without end
        text = f"a huge {type(value).__name__}"
    return text if len(text) <= 120 else f"{text[:119]}…"


def number(what: str, value: Any, low: float = -LARGEST, high: float = LARGEST) -> float:
    is_number = isinstance(value, _NUMBERS) or (hasattr(value, "__float__") and np.ndim(value) == 0)
    if not (is_number and low <= value <= high):
        kind = f"a finite number from {low:g} to {high:g}" if high < math.inf else f"a number from {low:g} up"
        raise AnswerError(f"gives {what} {shown(value)}. It must be {kind}.")
    return float(value)


def pair(first: str, answer: Any) -> tuple[Any, Any]:
    """`first` says what comes before the state."""
    if not (isinstance(answer, tuple | list) and len(answer) == 2):
        raise AnswerError(f"gives {shown(answer)}, where a pair of {first} and a state belongs.")
    return answer[0], answer[1]


def pairs(first: str, answer: Any) -> Any:
    """Something to iterate over. A method that returns nothing has no pairs."""
    if answer is None:
        return ()
    if not hasattr(answer, "__iter__"):
        raise AnswerError(f"gives {shown(answer)}. It must yield pairs of {first} and a state.")
    return answer


def flag(value: Any) -> bool:
    if not (isinstance(value, _NUMBERS) and value in (0, 1)):
        raise AnswerError(f"gives {shown(value)}. It must be True or False.")
    return bool(value)


def names_of(answer: Any, reserved: tuple[str, ...]) -> tuple[str, ...]:
    """The keys of the first state's dict."""
    _check_mapping(answer)
    for name in answer:
        if not (isinstance(name, str) and name) or name.startswith("_") or name in reserved:
            raise AnswerError(
                f"gives the name {shown(name)}. A name is text that does not begin with an underscore, and the env "
                f"itself uses {', '.join(reserved)}."
            )
    return tuple(answer)


def entries(answer: Any, names: tuple[str, ...], largest: float) -> list[float]:
    """The values of a dict, in the order of `names`."""
    _check_mapping(answer)
    if len(answer) != len(names) or not all(name in answer for name in names):
        raise AnswerError(f"gives the names {shown(list(answer))}. Every state must have {shown(list(names))}.")
    return [number(f"{name} =", answer[name], -largest, largest) for name in names]


def _check_mapping(answer: Any) -> None:
    if not isinstance(answer, dict | Mapping):
        raise AnswerError(f"gives {shown(answer)}. It must be a dict from names to numbers.")
