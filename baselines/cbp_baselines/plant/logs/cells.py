"""What all columns share: tidy cells, each read once however often it occurs."""

import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbp_gym.arrays import Array

_MISSING_WORDS = {"na", "n/a", "n.a.", "#n/a", "nan", "nat", "null", "none", "missing"}
_MISSING_SIGNS = {"", "-", "--", "–", "—", "?", ".", "\\n"}
_MISSING = _MISSING_WORDS | _MISSING_SIGNS
# Turns the minus sign into a hyphen, and drops invisible characters.
_TO_PLAIN = str.maketrans("−", "-", "\u200b\ufeff\u200e\u200f")


@dataclass(frozen=True)
class Parsed:
    """A column as numbers. `values` is NaN where a cell is empty or `unreadable`. Both have the shape (rows,)."""

    values: Array
    unreadable: Array


def tidy(cell: Any) -> Any:
    """A cell without stray spaces, or None if it is empty or a usual word for that."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TO_PLAIN)
    text = cell.strip()
    if text[:1] in ("'", "="):  # How spreadsheets force a cell to stay text.
        text = text.lstrip("'=").strip('"')
    return None if text.lower() in _MISSING else text


def cell_text(cell: Any) -> str:
    """The cell as it was typed: a whole number that is held as a float loses its ".0"."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


class DistinctCells:
    """A column's distinct `cells`, tidied, and each row's index among them in `codes`, of shape (rows,)."""

    def __init__(self, column: Any) -> None:
        self.codes, uniques = pd.factorize(pd.Series(column, dtype=object))
        self.cells: list[Any] = [*map(tidy, uniques), None]  # pandas gives a missing cell the code −1.

    def to_rows(self, values: Array) -> Parsed:
        """The whole column, from a value or NaN for each distinct cell."""
        filled = np.array([cell is not None for cell in self.cells])
        unreadable = filled & np.isnan(values)
        return Parsed(values[self.codes], unreadable[self.codes])
