"""Warnings about a log. Each check gives a list of sentences, which is empty where all is well."""

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.cells import Parsed
from cbp_baselines.plant.logs.columns import Columns
from cbp_baselines.plant.logs.replacements import LOWEST_USUAL_QUANTILE
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

_MAX_UNREADABLE_SHARE = 0.2  # Of a column's filled cells.
_FEW_UNREADABLE = 2  # So many pass in any column, however short.
_SPREADSHEET_DAYS = (36_526, 54_789)  # The years 2000 to 2049.
_MAX_LINES_NAMED = 10
_WILD_RATE_FACTOR = 5  # Times the 90th percentile of the rates.
_MAX_SHARED_TIMES = 0.1  # As a share of the rows.
_MAX_OFFSET_SHARE = 0.3  # Of the failure limit.


def unreadable_cells(role: str, column: Parsed, columns: Columns) -> list[str]:
    """A few unreadable cells get a warning, and many raise an InputError."""
    count = int(column.unreadable.sum())
    if not count:
        return []
    first = int(column.unreadable.argmax())
    cell = pd.Series(columns.cells[role], dtype=object).iloc[first]
    finding = f"{count:,} {role} cells cannot be read, such as {str(cell)[:40]!r} on line {columns.lines[first]}"
    filled = count + np.isfinite(column.values).sum()
    if count > max(_MAX_UNREADABLE_SHARE * filled, _FEW_UNREADABLE):
        expected = "plain numbers or whole dates" if role == "time" else "plain numbers"
        raise InputError(f"{finding}. Write {expected}, or check --{role}.")
    return [f"{finding}. They count as empty."]


def spreadsheet_dates(times: Array) -> list[str]:
    known = pd.Series(times).dropna()
    if len(known) and known.between(*_SPREADSHEET_DAYS).all():
        return ["The times look like a spreadsheet's dates. If so, they count days: pass --time-unit days."]
    return []


def lone_readings(lines: pd.Series) -> list[str]:
    if lines.empty:
        return []
    named = ", ".join(map(str, lines[:_MAX_LINES_NAMED]))
    return [f"{len(lines):,} lone readings far from their neighbours count as empty: line {named}."]


def misread_signs(rows: pd.DataFrame, failure_at: float) -> list[str]:
    """Signs that the log does not mean what it is read as."""
    warnings = []
    running = rows[(rows["rate"] > 0) & (rows["elapsed"] > 0)]
    if len(running) and running["rate"].max() > _WILD_RATE_FACTOR * running["rate"].quantile(0.9):
        line = running["line"][running["rate"].idxmax()]
        warnings.append(f"The rate on line {line} is far above all others, and sets max_rate. Check it.")
    if rows.duplicated(["life", "time"]).mean() > _MAX_SHARED_TIMES:
        warnings.append(
            "Many readings of a unit share one time. If its clock restarts at each replacement, give each part "
            "a name of its own."
        )
    if rows["life"].nunique() > 2 and rows["wear"].quantile(LOWEST_USUAL_QUANTILE) > _MAX_OFFSET_SHARE * failure_at:
        warnings.append("No reading is near 0. Wear must count from 0 for a new unit, so subtract any offset.")
    return warnings
