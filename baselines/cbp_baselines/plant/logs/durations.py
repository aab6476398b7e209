"""Cells as lengths of time: an hour meter's 950:00:00, and the durations of Excel and pandas."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.cells import DistinctCells, Parsed, sample_cells
from cbp_baselines.plant.logs.numbers import rough_number
from cbp_gym.arrays import Array

# pandas gets no other text. It would take 5 for nanoseconds and 0:00:01,5 for 15 seconds, and overflow at 292 years.
_DURATION = re.compile(
    r"""
    (?: ([1-5]?\d{1,4}) \s* days? ,? \s* )?
    (?: (\d{1,6} | \d{1,3}[,.\ ]\d{3}) : ([0-5]\d) (?: : ([0-5]\d(?:[.,]\d+)?) )? )?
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
    return bool(np.isfinite(_seconds(sample)).sum() > len(sample) / 2)


def parse_durations(cells: pd.Series) -> Parsed:
    """The column in seconds."""
    if cells.dtype.kind == "m":
        return Parsed(cells.dt.total_seconds().to_numpy(float), unreadable=np.zeros(len(cells), bool))
    distinct = DistinctCells(cells)
    return distinct.to_rows(_seconds(distinct.cells))


def _seconds(cells: Sequence[Any]) -> Array:
    """Each tidy cell's length in seconds, or NaN. Shape (cells,)."""
    durations = pd.to_timedelta([_plain_duration(cell) for cell in cells], errors="coerce")
    return np.asarray(durations.total_seconds())


def _plain_duration(cell: Any) -> dt.timedelta | str | None:
    """A tidy cell in a form that pandas reads, or None."""
    if isinstance(cell, dt.datetime) and not cell.tzinfo and cell.year <= _LAST_DURATION_YEAR:
        leap_days = 1 if cell >= _AFTER_EXCELS_LEAP_DAY else 0
        return cell - _EXCEL_DAY_ZERO + dt.timedelta(days=leap_days)
    if isinstance(cell, dt.timedelta):
        return cell
    duration = _DURATION.fullmatch(str(cell))
    if not duration:
        return dt.timedelta(0) if rough_number(cell) == 0 else None
    days, hours, minutes, seconds = duration.groups(default="0")
    return f"{days} days {re.sub('[,. ]', '', hours)}:{minutes}:{seconds.replace(',', '.')}"
