"""Warnings about a log. Each check gives a list of sentences, which is empty where all is well."""

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.cells import Parsed
from cbp_baselines.plant.logs.dates import SECONDS
from cbp_baselines.plant.logs.places import RowOrigins
from cbp_baselines.plant.logs.steps import LOWEST_USUAL_QUANTILE
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

_MAX_UNREADABLE_SHARE = 0.2  # Of a column's filled cells.
_FEW_UNREADABLE = 2  # So many pass in any column, however short.
_SPREADSHEET_DAYS = (36_526, 54_789)  # The years 2000 to 2049.
_WILD_RATE_FACTOR = 5  # Times the 90th percentile of the rates.
_MAX_SHARED_TIMES = 0.1  # As a share of the rows.
_MAX_OFFSET_SHARE = 0.3  # Of the distance to the limit.
_UNLIKELY = 0.05  # The probability below which a new part's constant readings are implausible.


def unreadable_cells(role: str, column: Parsed, cells: pd.Series, places: RowOrigins) -> list[str]:
    """A few unreadable cells get a warning, and many raise an InputError."""
    count = int(column.unreadable.sum())
    if not count:
        return []
    first = int(column.unreadable.argmax())
    finding = f"{count:,} {role} cells cannot be read, such as {str(cells.iloc[first])[:40]!r} on {places.of(first)}"
    filled = count + np.isfinite(column.values).sum()
    if count > max(_MAX_UNREADABLE_SHARE * filled, _FEW_UNREADABLE):
        expected = "plain numbers, durations or whole dates" if role == "time" else "plain numbers"
        raise InputError(f"{finding}. Write {expected}, or check --{role}.")
    return [f"{finding}. They count as empty."]


def spreadsheet_dates(times: Array) -> list[str]:
    known = pd.Series(times).dropna()
    if len(known) and known.between(*_SPREADSHEET_DAYS).all():
        return ["The times look like a spreadsheet's dates. If so, they count days: pass --time-unit days."]
    return []


def times_of_day(seconds: Array, cells: pd.Series) -> list[str]:
    if cells.dtype.kind == "m" or np.fmax.reduce(seconds) >= SECONDS["days"]:
        return []
    return ["The times are read as hours and minutes of running. If they are times of day, add their dates."]


def dropouts(rows: pd.DataFrame, places: RowOrigins) -> list[str]:
    if rows.empty:
        return []
    return [
        f"{len(rows):,} readings far off their unit's path are taken for a gauge's dropout or spike, and count as "
        f"empty: {places.listed(rows['source'])}. If parts were replaced there, mark that with --replacements COLUMN."
    ]


def repairs(rows: pd.DataFrame, places: RowOrigins) -> list[str]:
    if rows.empty:
        return []
    return [
        f"{len(rows):,} falls in the wear are taken for partial repairs, each the start of a new segment of the same "
        f"unit: {places.listed(rows['source'])}. If parts were replaced there, mark that with --replacements COLUMN."
    ]


def dead_gauges(rows: pd.DataFrame, places: RowOrigins) -> list[str]:
    """Guessed new parts that run and never read anything but 0, where other readings move."""
    readings = rows.dropna(subset="wear")
    steps = readings[(readings["rate"] > 0) & (readings["elapsed"] > 0)]
    reads_zero = (readings["reading"] == 0).groupby(readings["life"]).all()
    suspects = rows[rows["guessed"] & rows["life"].map(reads_zero).fillna(False).astype(bool)]
    changes = readings.groupby("life")["wear"].diff()[~readings["life"].isin(suspects["life"])].dropna()
    still_share = (changes == 0).mean()
    still_steps = suspects["life"].map(steps["life"].value_counts()).fillna(0)
    suspects = suspects[still_share**still_steps < _UNLIKELY]
    if suspects.empty:
        return []
    return [
        f"The readings stay at 0 while the unit runs, from {places.listed(suspects['source'])}. That is taken for a "
        "replacement, but may be a dead gauge. If so, empty those cells."
    ]


def misread_signs(rows: pd.DataFrame, span: float, places: RowOrigins) -> list[str]:
    """Signs that the log does not mean what it is read as. `span` is the wear at the limit."""
    warnings = []
    running = rows[(rows["rate"] > 0) & (rows["elapsed"] > 0)]
    if len(running) and running["rate"].max() > _WILD_RATE_FACTOR * running["rate"].quantile(0.9):
        place = places.of(running["source"][running["rate"].idxmax()])
        warnings.append(f"The rate on {place} is far above all others. Check it, since it sways the result.")
    if rows.duplicated(["life", "time"]).mean() > _MAX_SHARED_TIMES:
        warnings.append(
            "Many readings of a unit share one time. If its clock restarts at each replacement, give each part "
            "a name of its own."
        )
    fails_at_zero = rows[(rows["reading"] == 0) & (rows["wear"] > span)]
    if len(fails_at_zero):
        warnings.append(
            f"Readings of exactly 0 count as failures: {places.listed(fails_at_zero['source'])}. If the gauge was dead "
            "there, empty those cells."
        )
    return warnings + _offset(rows, span)


def _offset(rows: pd.DataFrame, span: float) -> list[str]:
    if rows["life"].nunique() > 2 and rows["wear"].quantile(LOWEST_USUAL_QUANTILE) > _MAX_OFFSET_SHARE * span:
        return ["No reading is near that of a new unit. If the gauge has an offset, give it with --new-at."]
    return []
