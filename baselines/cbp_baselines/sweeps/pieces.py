"""A piece of a sweep: some instances that one worker runs in a row, and whose results are stored as one."""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_baselines.progress import raise_if_interrupt
from cbp_baselines.sweeps.store import Row

# A piece is cut short after this long, so that an interruption loses no more finished work than that.
PIECE_SECONDS = 1.0


@dataclass(frozen=True)
class Delivery:
    """What an instance returns if it has more to keep than its row, since its worker may not see the sweep's disk.

    Attributes:
        row: Its results.
        write: Writes the rest. The process that called `sweep` runs it, before it stores the row.
    """

    row: Row
    write: Callable[[], None]


# Both are keyed by an instance's place in the grid.
Piece = dict[int, Row]  # Its arguments.
Outcomes = dict[int, Row | Delivery | str]  # Its results, or the reason that it failed.


def run_piece(function: Callable[..., Any], piece: Piece) -> Outcomes:
    """The outcomes of as many instances as begin within `PIECE_SECONDS`, and at least the first."""
    outcomes: Outcomes = {}
    deadline = time.monotonic() + PIECE_SECONDS
    for index, arguments in piece.items():
        outcomes[index] = _run_instance(function, arguments)
        if time.monotonic() > deadline:
            break
    return outcomes


def _run_instance(function: Callable[..., Any], arguments: Row) -> Row | Delivery | str:
    try:
        return _as_outcome(function(**arguments))
    except Exception as error:
        raise_if_interrupt(error)
        return reason_of(error)


def reason_of(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _as_outcome(result: Any) -> Row | Delivery:
    if isinstance(result, Delivery):
        return Delivery(_as_row(result.row), result.write)
    return _as_row(result)


def _as_row(result: Any) -> Row:
    if hasattr(result, "to_dict"):
        result = result.to_dict()
    named = dict(result) if isinstance(result, Mapping) else {"value": result}
    # Through JSON, so that a fresh row equals one that was stored and read back.
    row: Row = json.loads(json.dumps(named, default=_numpy_to_json))
    return row


def _numpy_to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A result must be plain JSON, and {type(value).__name__} is not.")
