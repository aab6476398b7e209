"""A log as lives: each unit's readings in order, from one replacement to the next."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.columns import Columns, MissingColumnError, read_columns
from cbp_baselines.plant.logs.dates import DATE_ORDERS, SECONDS, holds_dates, parse_dates
from cbp_baselines.plant.logs.numbers import DECIMAL_MARKS, Parsed, distinct, parse_numbers
from cbp_baselines.plant.logs.replacements import clock_runs, lone_readings, oldest_first, replacements
from cbp_gym.errors import InputError, unknown_name

_MOST_UNREADABLE = 0.2  # of a column's filled cells
_SPREADSHEET_DAYS = (36_526, 54_789)  # The years 2000 to 2049.


@dataclass(frozen=True)
class LogFormat:
    """The names of the columns, and what settles an ambiguous file. An empty `unit` means a log of one unit."""

    time: str = "time"
    rate: str = "rate"
    wear: str = "wear"
    unit: str | None = "unit"
    dates: str | None = None
    decimal: str | None = None
    time_unit: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("dates", DATE_ORDERS), ("decimal", DECIMAL_MARKS)):
            if getattr(self, name) not in (None, *choices):
                raise unknown_name(f"value of {name}:", getattr(self, name), choices)


@dataclass(frozen=True, eq=False)
class Log:
    """`rows` is sorted, with the columns `unit`, `life`, `time`, `elapsed`, `rate`, `wear` and `line`.

    `rate` held for the `elapsed` time since the life's previous row, and is NaN where unknown. `wear` is NaN
    where a row only adds exposure. `left_out` and `kept` count rows by what was found in them.
    """

    rows: pd.DataFrame
    rows_read: int
    left_out: dict[str, int]
    kept: dict[str, int]
    warnings: list[str]
    time_unit: str | None


def _unit_names(cells: Any) -> pd.Categorical:
    """Names that differ only in case are one unit, under the spelling that comes first."""
    codes, names = distinct(cells)
    spellings: dict[str, str] = {}
    texts = [str(int(name) if isinstance(name, float) and name.is_integer() else name) for name in names]
    merged = [spellings.setdefault(text.casefold(), text) for text in texts]
    return pd.Categorical([None if name is None else text for name, text in zip(names, merged, strict=True)])[codes]


def _parse(columns: Columns, form: LogFormat) -> tuple[dict[str, Parsed], str | None]:
    cells, dated = columns.cells, holds_dates(columns.cells["time"])
    roles = ("rate", "wear") if dated else ("time", "rate", "wear")
    parsed = parse_numbers({role: cells[role] for role in roles}, columns.lines, columns.delimiter, form.decimal)
    if not dated:
        return parsed, form.time_unit
    unit = form.time_unit or "hours"
    if unit not in SECONDS:
        raise unknown_name("time unit for timestamps:", unit, SECONDS)
    moments = parse_dates(cells["time"], columns.lines, form.dates)
    since_first = moments.values - np.fmin.reduce(moments.values)
    return {**parsed, "time": Parsed(since_first / SECONDS[unit], moments.unreadable)}, unit


def _unreadable(role: str, column: Parsed, columns: Columns) -> list[str]:
    count = int(column.unreadable.sum())
    if not count:
        return []
    first = int(column.unreadable.argmax())
    cell = pd.Series(columns.cells[role], dtype=object).iloc[first]
    found = f"{count:,} {role} cells cannot be read, such as {str(cell)[:40]!r} on line {columns.lines[first]}"
    if count > max(_MOST_UNREADABLE * (count + np.isfinite(column.values).sum()), 2):
        raise InputError(f"{found}. Write plain numbers{' or whole dates' * (role == 'time')}, or check --{role}.")
    return [f"{found}. They count as empty."]


def read_log(log: Any, form: LogFormat, failure_at: float, optional_unit: bool = False) -> Log:
    wanted = {role: getattr(form, role) for role in ("time", "rate", "wear", "unit") if role != "unit" or form.unit}
    try:
        columns = read_columns(log, wanted, form.sheet)
    except MissingColumnError as error:
        if not (optional_unit and error.role == "unit"):
            raise
        return read_log(log, replace(form, unit=None), failure_at)
    if not columns.lines.size:
        raise InputError("The log has a header and no readings. It needs a row a reading.")
    parsed, time_unit = _parse(columns, form)
    warnings = [text for role, column in parsed.items() for text in _unreadable(role, column, columns)]
    times = pd.Series(parsed["time"].values).dropna()
    if time_unit is None and len(times) and times.between(*_SPREADSHEET_DAYS).all():
        warnings.append("The times look like a spreadsheet's dates. If so, they count days: pass --time-unit days.")
    units = _unit_names(columns.cells["unit"] if form.unit else ["the unit"] * columns.lines.size)
    rows = pd.DataFrame(
        {"unit": units, **{role: column.values for role, column in parsed.items()}, "line": columns.lines}
    )
    left_out: dict[str, int] = {}

    def without(table: pd.DataFrame, reason: str, dropped: Any) -> pd.DataFrame:
        left_out[reason] = int(dropped.sum())
        return table[~dropped]

    rows = without(rows, "rows with no unit", rows["unit"].isna())
    rows = without(rows, "rows with no time", rows["time"].isna())
    if rows["wear"].isna().all():
        raise InputError("No row has a unit, a time and a wear. Check --unit, --time and --wear.")
    rows = oldest_first(rows)
    rows = rows.assign(life=clock_runs(rows), rate=rows["rate"].where(rows["rate"] >= 0))
    rows = without(rows, "repeated rows", rows.duplicated(["life", "time", "rate", "wear"]))
    backwards = int((rows.groupby("life")["time"].diff() < 0).sum())
    # At one moment, the worn reading comes before that of its replacement.
    rows = rows.sort_values(["life", "time", "wear", "rate"], ascending=[True, True, False, True])
    lone = lone_readings(rows)
    if lone.any():
        lines = ", ".join(map(str, rows["line"][lone][:10]))
        warnings.append(f"{lone.sum():,} lone readings far from their neighbours count as empty: line {lines}.")
    rows = rows.assign(wear=rows["wear"].mask(lone))
    rows = rows.assign(life=((rows["life"].diff() != 0) | replacements(rows)).cumsum() - 1)
    earlier = rows.groupby("life")["wear"].shift()
    rows = without(rows, "readings stuck after failure", (earlier >= failure_at) & (rows["wear"] == earlier))
    rows = rows.assign(elapsed=rows.groupby("life")["time"].diff().fillna(0.0)).reset_index(drop=True)
    read = rows.dropna(subset="wear").groupby("life")["wear"]
    left_out["empty wear cells (their running time still counts)"] = int(rows["wear"].isna().sum())
    left_out["periods with no valid rate"] = int((rows["rate"].isna() & (rows["elapsed"] > 0)).sum())
    left_out["units with a single reading"] = int((read.size() == 1).sum())
    kept = {
        "falling readings, kept as noise": int((read.diff() < 0).sum()),
        "rows out of order, sorted by time": backwards,
        "replacements, each the start of a new unit": int(rows["life"].nunique() - rows["unit"].nunique()),
    }
    counts = ({reason: count for reason, count in each.items() if count} for each in (left_out, kept))
    return Log(rows, columns.lines.size, next(counts), next(counts), warnings + _doubts(rows, failure_at), time_unit)


def _doubts(rows: pd.DataFrame, failure_at: float) -> list[str]:
    """Signs that the log does not mean what it is read as."""
    texts, running = [], rows[(rows["rate"] > 0) & (rows["elapsed"] > 0)]
    if len(running) and running["rate"].max() > 5 * running["rate"].quantile(0.9):
        line = running["line"][running["rate"].idxmax()]
        texts.append(f"The rate on line {line} is far above all others, and sets max_rate. Check it.")
    if rows.duplicated(["life", "time"]).mean() > 0.1:
        texts.append(
            "Many readings of a unit share one time. If its clock restarts at each replacement, give each part "
            "a name of its own."
        )
    if rows["life"].nunique() > 2 and rows["wear"].quantile(0.02) > 0.3 * failure_at:
        texts.append("No reading is near 0. Wear must count from 0 for a new unit, so subtract any offset.")
    return texts
