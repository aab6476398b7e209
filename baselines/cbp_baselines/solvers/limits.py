"""How much a solver may take. Estimates are for one core of the reference machine, so they refuse alike anywhere."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cbp_baselines.progress import duration_text
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym.errors import InputError

MAX_BYTES = 4_000_000_000
# A compiled loop cannot be interrupted, so it returns to Python about this often.
SECONDS_A_CALL = 0.1
_MINUTES_VARIABLE = "CBP_SOLVER_MINUTES"
_USUAL_MINUTES = 10.0
_OPTIONAL_TIME_SHARE = 0.25
_OPTIONAL_MEMORY_SHARE = 0.4  # A search holds its best solution meanwhile.
_is_optional = ContextVar("is_optional", default=False)


def check_affordable(what: str, seconds: float, memory: float, remedy: str) -> None:
    """Refuse work that would take too long or too much memory.

    Args:
        what: The work, as the subject of a sentence.
        seconds: The estimate of its time, or 0 if there is none.
        memory: The estimate of its peak memory, in bytes.
        remedy: A sentence on how to ask for less.
    """
    time_text = f"about {duration_text(seconds)}"
    most_bytes = MAX_BYTES * (_OPTIONAL_MEMORY_SHARE if _is_optional.get() else 1)
    if memory > most_bytes:
        needs = f"{time_text} and {memory / 1e9:.3g} GB" if seconds else f"about {memory / 1e9:.3g} GB"
        raise UnsolvableError(f"{what} would take {needs}, over the limit of {most_bytes / 1e9:g} GB. {remedy}")
    minutes = _allowed_minutes() * (_OPTIONAL_TIME_SHARE if _is_optional.get() else 1)
    if seconds > 60 * minutes:
        raise UnsolvableError(
            f"{what} would take {time_text}, over the limit of {minutes:g} minutes. {remedy} To wait for it, set the "
            f"environment variable {_MINUTES_VARIABLE} to a higher limit."
        )


@contextmanager
def optional_work() -> Iterator[None]:
    """Lower the limits, for one of several solves that a search can do without."""
    token = _is_optional.set(True)
    try:
        yield
    finally:
        _is_optional.reset(token)


def blocks(count: int, seconds: float) -> list[slice]:
    """Cut `count` like items, which take `seconds` in all, into blocks of about `SECONDS_A_CALL`."""
    size = count if seconds <= SECONDS_A_CALL else int(count * SECONDS_A_CALL / seconds)
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _allowed_minutes() -> float:
    given = os.environ.get(_MINUTES_VARIABLE) or _USUAL_MINUTES
    try:
        if float(given) > 0:
            return float(given)
    except ValueError:
        pass
    raise InputError(f"The environment variable {_MINUTES_VARIABLE} must be a positive number, not {given!r:.60}.")
