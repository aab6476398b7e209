"""How much a solver may take. Estimates are for one core of the reference machine, so they refuse alike anywhere."""

import os

from cbp_baselines.progress import duration_text
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym.errors import InputError

MAX_BYTES = 4_000_000_000
# A compiled loop cannot be interrupted, so it returns to Python about this often.
SECONDS_A_CALL = 0.1
_MINUTES_VARIABLE = "CBP_SOLVER_MINUTES"
_USUAL_MINUTES = 10.0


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
    minutes = _allowed_minutes()
    if seconds > 60 * minutes:
        raise UnsolvableError(
            f"{what} would take {time_text}, over the limit of {minutes:g} minutes. {remedy} To wait for it, set the "
            f"environment variable {_MINUTES_VARIABLE} to a higher limit."
        )


def _allowed_minutes() -> float:
    given = os.environ.get(_MINUTES_VARIABLE) or _USUAL_MINUTES
    try:
        if float(given) > 0:
            return float(given)
    except ValueError:
        pass
    raise InputError(f"The environment variable {_MINUTES_VARIABLE} must be a positive number, not {given!r:.60}.")
