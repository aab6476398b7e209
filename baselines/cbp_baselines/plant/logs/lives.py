"""A log as lives: each unit's readings in order, from one replacement to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs import doubts
from cbp_baselines.plant.logs.cells import DistinctCells, Parsed, cell_text
from cbp_baselines.plant.logs.columns import Columns, read_columns
from cbp_baselines.plant.logs.dates import DATE_ORDERS, SECONDS, holds_dates, parse_dates
from cbp_baselines.plant.logs.header import MissingColumnError
from cbp_baselines.plant.logs.numbers import DECIMAL_MARKS, parse_numbers
from cbp_baselines.plant.logs.replacements import lives_by_clock, lone_readings, oldest_first, replacements
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, unknown_name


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
    new_at: float | None = None
    starts_new: bool = False
    wide: bool = False
    rate_means: str | None = None
    replacements: str = "guess"
    where: Mapping[str, Any] | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.dates not in (None, *DATE_ORDERS):
            raise unknown_name("value of dates:", self.dates, DATE_ORDERS)
        if self.decimal not in (None, *DECIMAL_MARKS):
            raise unknown_name("value of decimal:", self.decimal, DECIMAL_MARKS)

    def column_names(self) -> dict[str, str]:
        """The name of each column to read, by its role."""
        names = {"time": self.time, "rate": self.rate, "wear": self.wear}
        if self.unit:
            names["unit"] = self.unit
        return names


@dataclass(frozen=True, eq=False)
class Log:
    """A log as it was read.

    Attributes:
        rows: Sorted, with the columns `unit`, `life`, `time`, `elapsed`, `rate`, `reading`, `wear`, `repaired` and
            `line`. `rate` held for the `elapsed` time since the life's previous row, and is NaN where unknown. `wear`
            is the `reading`'s distance from `new_at` towards the limit, and both are NaN where a row only adds
            exposure. `repaired` marks the first reading after a partial repair.
        rows_read: The number of rows before any was left out.
        left_out: What was left out, counted by reason.
        kept: What was unusual but kept, counted by kind.
        warnings: Sentences on what to doubt.
        time_unit: The name of the unit of time, where it is known.
        new_at: The reading of a new unit, as given or guessed.
        guesses: Sentences on what was guessed about the log, each with the flag that overrides it.
        other_rates: The column `rate` of `rows` under each other value of `rate_means` that the log allows.
        stored_format: The fields of `LogFormat` with which a later log of the same plant is read, in TOML's types.
    """

    rows: pd.DataFrame
    rows_read: int
    left_out: dict[str, int]
    kept: dict[str, int]
    warnings: list[str]
    time_unit: str | None
    new_at: float = 0.0
    guesses: list[str] = field(default_factory=list)
    other_rates: dict[str, Array] = field(default_factory=dict)
    stored_format: dict[str, Any] = field(default_factory=dict)


def read_log(log: Any, form: LogFormat, failure_at: float, optional_unit: bool = False) -> Log:
    """Read a DataFrame or a file. With `optional_unit`, a log without the unit's column is a log of one unit."""
    try:
        columns = read_columns(log, form.column_names(), form.sheet)
    except MissingColumnError as error:
        if optional_unit and error.role == "unit":
            return read_log(log, replace(form, unit=None), failure_at)
        raise
    rows_read = columns.lines.size
    if not rows_read:
        raise InputError("The log has a header and no readings. It needs a row a reading.")

    parsed, time_unit = _parse(columns, form)
    warnings = []
    for role, column in parsed.items():
        warnings += doubts.unreadable_cells(role, column, columns)
    if time_unit is None:
        warnings += doubts.spreadsheet_dates(parsed["time"].values)
    units = _unit_names(columns.cells["unit"] if form.unit else ["the unit"] * rows_read)
    values = {role: column.values for role, column in parsed.items()}
    rows = pd.DataFrame({"unit": units, **values, "line": columns.lines})

    left_out: dict[str, int] = {}
    rows = _leave_out(rows, rows["unit"].isna(), "rows with no unit", left_out)
    rows = _leave_out(rows, rows["time"].isna(), "rows with no time", left_out)
    if rows["wear"].isna().all():
        raise InputError("No row has a unit, a time and a wear. Check --unit, --time and --wear.")
    rows, out_of_order = _sort(rows, left_out)
    lone = lone_readings(rows)
    warnings += doubts.lone_readings(rows["line"][lone])
    rows = rows.assign(wear=rows["wear"].mask(lone))
    rows = _split_into_lives(rows, failure_at, left_out)

    warnings += doubts.misread_signs(rows, failure_at)
    readings = rows.dropna(subset="wear").groupby("life")["wear"]
    left_out["empty wear cells (their running time still counts)"] = int(rows["wear"].isna().sum())
    left_out["periods with no valid rate"] = int((rows["rate"].isna() & (rows["elapsed"] > 0)).sum())
    left_out["units with a single reading"] = int((readings.size() == 1).sum())
    kept = {
        "falling readings, kept as noise": int((readings.diff() < 0).sum()),
        "rows out of order, sorted by time": out_of_order,
        "replacements, each the start of a new unit": int(rows["life"].nunique() - rows["unit"].nunique()),
    }
    rows = rows.assign(reading=rows["wear"], repaired=False)
    return Log(rows, rows_read, _without_zeros(left_out), _without_zeros(kept), warnings, time_unit)


def _parse(columns: Columns, form: LogFormat) -> tuple[dict[str, Parsed], str | None]:
    """The time, the rate and the wear as numbers, and the unit of time. Timestamps count from the earliest."""

    def as_numbers(*roles: str) -> dict[str, Parsed]:
        cells = {role: columns.cells[role] for role in roles}
        return parse_numbers(cells, columns.lines, columns.delimiter, form.decimal)

    if not holds_dates(columns.cells["time"]):
        return as_numbers("time", "rate", "wear"), form.time_unit
    parsed = as_numbers("rate", "wear")
    time_unit = form.time_unit or "hours"
    if time_unit not in SECONDS:
        raise unknown_name("time unit for timestamps:", time_unit, SECONDS)
    seconds = parse_dates(columns.cells["time"], columns.lines, form.dates)
    earliest = np.fmin.reduce(seconds.values)  # Passes over NaN.
    parsed["time"] = Parsed((seconds.values - earliest) / SECONDS[time_unit], seconds.unreadable)
    return parsed, time_unit


def _unit_names(cells: Any) -> pd.Categorical:
    """Names that differ only in case are one unit, under the spelling that comes first."""
    distinct = DistinctCells(cells)
    first_spellings: dict[str, str] = {}
    names = []
    for cell in distinct.cells:
        text = cell_text(cell)
        spelling = first_spellings.setdefault(text.casefold(), text)
        names.append(None if cell is None else spelling)
    return pd.Categorical(names)[distinct.codes]


def _sort(rows: pd.DataFrame, left_out: dict[str, int]) -> tuple[pd.DataFrame, int]:
    """The rows without repeats, by `life` as the clocks tell it and then by time; and how many were out of order."""
    rows = oldest_first(rows)
    valid_rates = rows["rate"].where(rows["rate"] >= 0)
    rows = rows.assign(life=lives_by_clock(rows), rate=valid_rates)
    rows = _leave_out(rows, rows.duplicated(["life", "time", "rate", "wear"]), "repeated rows", left_out)
    out_of_order = int((rows.groupby("life")["time"].diff() < 0).sum())
    # At one moment, the worn reading comes before that of its replacement.
    rows = rows.sort_values(["life", "time", "wear", "rate"], ascending=[True, True, False, True])
    return rows, out_of_order


def _split_into_lives(rows: pd.DataFrame, failure_at: float, left_out: dict[str, int]) -> pd.DataFrame:
    """Start a new `life` at each replacement that the wear shows, and add each row's `elapsed` time."""
    starts_life = (rows["life"].diff() != 0) | replacements(rows)
    rows = rows.assign(life=starts_life.cumsum() - 1)
    previous_wear = rows.groupby("life")["wear"].shift()
    stuck = (previous_wear >= failure_at) & (rows["wear"] == previous_wear)
    rows = _leave_out(rows, stuck, "readings stuck after failure", left_out)
    elapsed = rows.groupby("life")["time"].diff().fillna(0.0)
    return rows.assign(elapsed=elapsed).reset_index(drop=True)


def _leave_out(rows: pd.DataFrame, dropped: pd.Series, reason: str, left_out: dict[str, int]) -> pd.DataFrame:
    """The other rows. The dropped ones are counted in `left_out`."""
    left_out[reason] = int(dropped.sum())
    return rows[~dropped]


def _without_zeros(counts: dict[str, int]) -> dict[str, int]:
    return {reason: count for reason, count in counts.items() if count}
