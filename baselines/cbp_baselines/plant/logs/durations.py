"""Cells as lengths of time: an hour meter's 950:00:00, and the durations of Excel and pandas."""

import datetime as dt
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.cells import DistinctCells, Parsed, sample_cells
from cbp_baselines.plant.logs.dates import SECONDS
from cbp_baselines.plant.logs.numbers import rough_number

_DURATION = re.compile(
    r"""
    (?: (?P<days>\d{1,9}) \s* days? ,? \s* )?
    (?: (?P<hours>\d{1,9} | \d{1,3}(?:[,.\ ]\d{3}){1,2}) : (?P<minutes>[0-5]\d)
        (?: : (?P<seconds>[0-5]\d(?:[.,]\d+)?) )?
    )?
    """,
    re.VERBOSE | re.ASCII,
)
# A duration in a cell that is formatted as a time of day arrives as a date soon after Excel's day 0.
_EXCEL_DAY_ZERO = dt.datetime(1899, 12, 31)
_AFTER_EXCELS_LEAP_DAY = dt.datetime(1900, 3, 1)  # Excel counts a 29 February 1900.
_LAST_DURATION_YEAR = 1930


def holds_durations(cells: pd.Series) -> bool:
    """Whether most of a sample of the column reads as durations. A plain 0 says nothing either way."""
    if cells.dtype.kind != "O":
        return bool(cells.dtype.kind == "m")
    sample = [cell for cell in sample_cells(cells) if rough_number(cell) != 0]
    return sum(math.isfinite(_seconds(cell)) for cell in sample) > len(sample) / 2


def parse_durations(cells: pd.Series) -> Parsed:
    """The column in seconds."""
    if cells.dtype.kind == "m":
        return Parsed(cells.dt.total_seconds().to_numpy(float), unreadable=np.zeros(len(cells), bool))
    distinct = DistinctCells(cells)
    return distinct.to_rows(np.array([_seconds(cell) for cell in distinct.cells]))


def _seconds(cell: Any) -> float:
    """A tidy cell's length in seconds, or NaN."""
    if isinstance(cell, dt.datetime):
        if cell.tzinfo or cell.year > _LAST_DURATION_YEAR:
            return math.nan
        leap_days = 1 if cell >= _AFTER_EXCELS_LEAP_DAY else 0
        cell = cell - _EXCEL_DAY_ZERO + dt.timedelta(days=leap_days)
    if isinstance(cell, dt.timedelta):
        return cell.total_seconds()
    duration = _DURATION.fullmatch(str(cell))
    if not duration:
        return 0.0 if rough_number(cell) == 0 else math.nan
    parts = duration.groupdict(default="0")
    parts["hours"] = re.sub(r"\D", "", parts["hours"])
    return sum(float(text.replace(",", ".")) * SECONDS[unit] for unit, text in parts.items())
