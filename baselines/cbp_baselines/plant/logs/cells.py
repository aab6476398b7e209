"""What all columns share: tidy cells, each read once however often it occurs."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbp_gym.arrays import Array

# A word for a missing value can also be a name, as NA is of North America. A sign cannot.
_MISSING_WORDS = {"na", "n/a", "n.a.", "nan", "nat", "null", "none", "missing"}
_MISSING_SIGNS = {"", "-", "--", "–", "—", "?", ".", "\\n", "#n/a"}
_MISSING = _MISSING_WORDS | _MISSING_SIGNS
# Turns the minus sign into a hyphen, and drops invisible characters.
_TO_PLAIN = str.maketrans("−", "-", "\u200b\ufeff\u200e\u200f")
_SUMMARIES = {"total", "grand total", "subtotal", "sum", "mean", "average", "avg"}
_SAMPLE_SIZE = 200
# The most that a message shows of a list of names.
_MAX_NAMES = 30
_MAX_NAME_LENGTH = 40


@dataclass(frozen=True)
class Parsed:
    """A column as numbers. `values` is NaN where a cell is empty or `unreadable`. Both have the shape (rows,)."""

    values: Array
    unreadable: Array


def tidy(cell: Any, is_name: bool = False) -> Any:
    """A cell without stray spaces, or None if it is empty or says so. A name may be a word such as NA."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TO_PLAIN)
    text = cell.strip()
    if text[:1] in ("'", "="):  # How spreadsheets force a cell to stay text.
        text = text.lstrip("'=").strip('"')
    missing = _MISSING_SIGNS if is_name else _MISSING
    return None if text.lower() in missing else text


def cell_text(cell: Any) -> str:
    """The cell as it was typed: a whole number that is held as a float loses its ".0"."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def is_summary(name: Any) -> bool:
    """Whether a unit's name is that of a spreadsheet's total or mean."""
    return str(name).strip(" :").casefold() in _SUMMARIES


def is_missing_word(name: str) -> bool:
    """Whether a unit's name is also a usual word for a missing value."""
    return name.lower() in _MISSING_WORDS


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a terminal shows them and does not obey them."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def listing(cells: Sequence[Any]) -> str:
    """The first of these cells, for a message."""
    shown = ", ".join(printable(cell_text(cell).strip()[:_MAX_NAME_LENGTH]) for cell in cells[:_MAX_NAMES])
    rest = len(cells) - _MAX_NAMES
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def sample_cells(cells: pd.Series) -> list[Any]:
    """Tidy cells from all over a column, without the empty ones."""
    stride = max(len(cells) // _SAMPLE_SIZE, 1)
    return [cell for cell in map(tidy, cells.iloc[::stride]) if not pd.isna(cell)]


class DistinctCells:
    """A column's distinct `cells`, tidied, and each row's index among them in `codes`, of shape (rows,)."""

    def __init__(self, column: Any, are_names: bool = False) -> None:
        self.codes, uniques = pd.factorize(pd.Series(column, dtype=object))
        self.cells: list[Any] = [tidy(cell, are_names) for cell in uniques]
        self.cells.append(None)  # pandas gives a missing cell the code −1.

    def to_rows(self, values: Array) -> Parsed:
        """The whole column, from a value or NaN for each distinct cell."""
        filled = np.array([cell is not None for cell in self.cells])
        unreadable = filled & np.isnan(values)
        return Parsed(values[self.codes], unreadable[self.codes])
