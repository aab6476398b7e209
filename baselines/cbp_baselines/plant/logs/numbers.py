"""Cells as numbers, under either decimal mark."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.cells import DistinctCells, Parsed
from cbp_baselines.plant.logs.places import RowOrigins
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

DECIMAL_MARKS = ("point", "comma")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"  # 1,234 or 1 234 or 1'234
    with_whole_part = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?"
    fraction_only = rf"[{decimal}]\d+"
    exponent = r"[eE][+-]?\d+"
    return re.compile(rf"[+-]?(?:{with_whole_part}|{fraction_only})(?:{exponent})?", re.ASCII)


_NUMBER = {"point": _number_pattern(decimal=".", thousands=","), "comma": _number_pattern(decimal=",", thousands=".")}
# Drops the separators of thousands, and makes the decimal mark a point.
_TO_PYTHON = {"point": str.maketrans("", "", ", '’"), "comma": str.maketrans(",", ".", ". '’")}


def _read_number(cell: Any, mark: str) -> float:
    """A tidy cell's value under this decimal mark, or NaN."""
    if not isinstance(cell, str):
        if isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
            return float(cell)  # type: ignore[arg-type]
        return math.nan
    if cell.endswith((")", "-")):  # Accountants write a negative number as (5) or 5-.
        cell = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", cell)
    digits = cell.removesuffix("%").rstrip()
    if not _NUMBER[mark].fullmatch(digits):
        return math.nan
    value = float(digits.translate(_TO_PYTHON[mark]))
    is_percentage = digits != cell
    return value / 100 if is_percentage else value


def rough_number(cell: Any) -> float:
    """A tidy cell's value under a decimal point, or else under a comma, or NaN."""
    value = _read_number(cell, "point")
    return _read_number(cell, "comma") if math.isnan(value) else value


def rough_numbers(cells: pd.Series) -> Array:
    """Each cell's `rough_number`, for a look at a column before the decimal mark is settled. Shape (rows,)."""
    distinct = DistinctCells(cells)
    return distinct.to_rows(np.array([rough_number(cell) for cell in distinct.cells])).values


class _TextColumn:
    """A column read under both decimal marks.

    Attributes:
        distinct: The column's distinct cells.
        with_point: Each one's value under a decimal point, or NaN.
        with_comma: Each one's value under a decimal comma, or NaN.
        evidence: Each mark that alone can read some cell.
        ambiguous: The indices of the distinct cells that have another value under each mark.
    """

    def __init__(self, cells: Any) -> None:
        self.distinct = DistinctCells(cells)
        self.with_point = np.array([_read_number(cell, "point") for cell in self.distinct.cells])
        self.with_comma = np.array([_read_number(cell, "comma") for cell in self.distinct.cells])
        point_reads = np.isfinite(self.with_point)
        comma_reads = np.isfinite(self.with_comma)
        self.evidence: set[str] = set()
        if (point_reads & ~comma_reads).any():
            self.evidence.add("point")
        if (comma_reads & ~point_reads).any():
            self.evidence.add("comma")
        self.ambiguous = np.flatnonzero(point_reads & comma_reads & (self.with_point != self.with_comma))

    def has_ambiguous_comma(self) -> bool:
        return any("," in self.distinct.cells[index] for index in self.ambiguous)

    def ambiguity_error(self, role: str, places: RowOrigins) -> InputError:
        index = self.ambiguous[0]
        place = places.of(int(np.argmax(self.distinct.codes == index)))
        return InputError(
            f"The {role} {self.distinct.cells[index]!r} on {place} could be {self.with_point[index]:g} or "
            f"{self.with_comma[index]:g}. Pass --decimal point or --decimal comma."
        )

    def parsed(self, mark: str) -> Parsed:
        """The column under `mark`. A cell that only the other mark can read is read under that one."""
        preferred = self.with_point if mark == "point" else self.with_comma
        other = self.with_comma if mark == "point" else self.with_point
        fallback = np.where(np.isfinite(other), other, np.nan)
        return self.distinct.to_rows(np.where(np.isfinite(preferred), preferred, fallback))


def parse_numbers(
    columns: Mapping[str, Any], places: RowOrigins, delimiters: set[str], decimal: str | None
) -> dict[str, Parsed]:
    """Read each column. Where 1,234 could be either, the column's other cells decide, and then the file's."""
    parsed = {}
    text_columns = {}
    for role, cells in columns.items():
        if isinstance(cells, pd.Series) and cells.dtype.kind in "fiu":  # Floats or integers.
            values = cells.to_numpy(float, na_value=np.nan)
            infinite = np.isinf(values)
            parsed[role] = Parsed(np.where(infinite, np.nan, values), unreadable=infinite)
        else:
            text_columns[role] = _TextColumn(cells)

    file_evidence = set().union(*(column.evidence for column in text_columns.values()))
    for role, column in text_columns.items():
        marks = {decimal} if decimal else (column.evidence or file_evidence)
        # Without evidence 1.234 has a decimal point, except between semicolons, which go with decimal commas.
        if not marks and ";" not in delimiters and not column.has_ambiguous_comma():
            marks = {"point"}
        if len(marks) != 1 and column.ambiguous.size:
            raise column.ambiguity_error(role, places)
        parsed[role] = column.parsed(min(marks, default="point"))  # One mark is left, or the choice changes nothing.
    return parsed
