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
_OPTIONAL_SHARE = 0.25
_share_of_limit = ContextVar("share_of_limit", default=1.0)


def check_affordable(what: str, seconds: float, memory: float, remedy: str) -> None:
    """Refuse work that would take too long or too much memory.

    Args:
        what: The work, as the subject of a sentence.
        seconds: The estimate of its time.
        memory: The estimate of its peak memory, in bytes.
        remedy: A sentence on how to ask for less.
    """
    time_text = f"about {duration_text(seconds)}"
    if memory > MAX_BYTES:
        raise UnsolvableError(
            f"{what} would take {time_text} and {memory / 1e9:.3g} GB, over the limit of {MAX_BYTES / 1e9:g} GB. "
            f"{remedy}"
        )
    minutes = _share_of_limit.get() * _allowed_minutes()
    if seconds > 60 * minutes:
        raise UnsolvableError(
            f"{what} would take {time_text}, over the limit of {minutes:g} minutes. {remedy} To wait for it, set the "
            f"environment variable {_MINUTES_VARIABLE} to a higher limit."
        )


@contextmanager
def optional_work() -> Iterator[None]:
    """Lower the limit of time, for one of several solves that a search can do without."""
    token = _share_of_limit.set(_OPTIONAL_SHARE)
    try:
        yield
    finally:
        _share_of_limit.reset(token)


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
