"""Cells as numbers, under either decimal mark."""

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

DECIMAL_MARKS = ("point", "comma")
_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "nat",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
    "\\n",
}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{sign}]\d*)?|[{sign}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, sign, group in (("point", ".", ","), ("comma", ",", "."))
}
_TO_PYTHON = {"point": str.maketrans("", "", ", '’"), "comma": str.maketrans(",", ".", ". '’")}
_PLAIN = str.maketrans("−", "-", "\u200b\ufeff\u200e\u200f")


@dataclass(frozen=True)
class Parsed:
    """`values` is NaN where a cell is empty or `unreadable`."""

    values: Array
    unreadable: Array


def tidy(cell: Any) -> Any:
    """A cell without stray spaces, or None if it is empty or a usual word for that."""
    if not isinstance(cell, str):
        return cell
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_PLAIN)).strip()
    if text[:1] in ("'", "="):  # How spreadsheets force a cell to stay text.
        text = text.lstrip("'=").strip('"')
    return None if text.lower() in _MISSING else text


def distinct(cells: Any) -> tuple[Array, list[Any]]:
    """Each cell's place among the distinct tidy cells. The last of those is None."""
    codes, uniques = pd.factorize(pd.Series(cells, dtype=object))
    return codes, [*map(tidy, uniques), None]


def _read(cell: Any, mark: str) -> float:
    if isinstance(cell, str):
        if cell.endswith((")", "-")):  # How accountants write a negative number.
            cell = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", cell)
        text = cell.removesuffix("%").rstrip()
        if _SPELLINGS[mark].fullmatch(text):
            return float(text.translate(_TO_PYTHON[mark])) / (1 if len(text) == len(cell) else 100)
    elif isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
        return float(cell)  # type: ignore[arg-type]
    return math.nan


class _Column:
    """A column read under both marks. A cell that only one can read is evidence for it."""

    def __init__(self, cells: Any) -> None:
        self.codes, self.cells = distinct(cells)
        self.point, self.comma = (np.array([_read(cell, mark) for cell in self.cells]) for mark in DECIMAL_MARKS)
        by_point, by_comma = np.isfinite(self.point), np.isfinite(self.comma)
        self.evidence = {
            mark for mark, only in (("point", by_point > by_comma), ("comma", by_comma > by_point)) if only.any()
        }
        self.doubtful = np.flatnonzero(by_point & by_comma & (self.point != self.comma))

    def under(self, mark: str) -> Parsed:
        first, second = (self.point, self.comma) if mark == "point" else (self.comma, self.point)
        values = np.where(np.isfinite(first), first, np.where(np.isfinite(second), second, np.nan))
        filled = np.array([cell is not None for cell in self.cells])
        return Parsed(values[self.codes], (filled & np.isnan(values))[self.codes])


def parse_numbers(columns: Mapping[str, Any], lines: Array, delimiter: str, decimal: str | None) -> dict[str, Parsed]:
    """Read each column. Where 1,234 could be either, the column's other cells decide, and then the file's."""
    parsed, texts = {}, {}
    for role, cells in columns.items():
        if isinstance(cells, pd.Series) and cells.dtype.kind in "fiu":
            values = cells.to_numpy(float, na_value=np.nan)
            parsed[role] = Parsed(np.where(np.isinf(values), np.nan, values), np.isinf(values))
        else:
            texts[role] = _Column(cells)
    elsewhere = set().union(*(column.evidence for column in texts.values()))
    for role, column in texts.items():
        marks = {decimal} if decimal else column.evidence or elsewhere
        if not marks and delimiter != ";" and not any("," in column.cells[place] for place in column.doubtful):
            marks = {"point"}
        if len(marks) != 1 and column.doubtful.size:
            place = column.doubtful[0]
            raise InputError(
                f"The {role} {column.cells[place]!r} on line {lines[np.argmax(column.codes == place)]} could be "
                f"{column.point[place]:g} or {column.comma[place]:g}. Pass --decimal point or --decimal comma."
            )
        parsed[role] = column.under(min(marks, default="point"))
    return parsed
