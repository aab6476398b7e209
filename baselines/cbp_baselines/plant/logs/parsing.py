"""A table of cells as rows of numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs import log_warnings
from cbp_baselines.plant.logs.cells import DistinctCells, Parsed, cell_text, printable
from cbp_baselines.plant.logs.dates import SECONDS, holds_dates, parse_dates
from cbp_baselines.plant.logs.durations import holds_durations, parse_durations
from cbp_baselines.plant.logs.log_format import LogFormat
from cbp_baselines.plant.logs.numbers import parse_numbers
from cbp_baselines.plant.logs.sources import Table
from cbp_gym.errors import unknown_name


@dataclass(frozen=True)
class ParsedLog:
    """A log in the files' order.

    Attributes:
        rows: The columns `unit`, `time`, `logged_rate`, `reading`, `mark` and `source`, the row's index in the table.
        time_unit: The name of the unit of time, where it is known.
        has_timestamps: Whether the times count from the earliest timestamp, so that time 0 means nothing.
        warnings: Sentences on what may be wrong in the log.
    """

    rows: pd.DataFrame
    time_unit: str | None
    has_timestamps: bool
    warnings: list[str]


def parse_table(table: Table, form: LogFormat) -> ParsedLog:
    times = table.cells["time"]
    has_durations = holds_durations(times)
    has_timestamps = not has_durations and holds_dates(times)
    has_plain_times = not (has_durations or has_timestamps)
    roles = ("time", "rate", "wear") if has_plain_times else ("rate", "wear")
    numeric = {role: table.cells[role] for role in roles if role in table.cells}
    parsed = parse_numbers(numeric, table.places, table.delimiters, form.decimal)

    time_unit = form.time_unit
    warnings = []
    if has_plain_times:
        if time_unit is None:
            warnings += log_warnings.spreadsheet_dates(parsed["time"].values)
    else:
        time_unit = time_unit or "hours"
        if time_unit not in SECONDS:
            raise unknown_name("time unit for timestamps and durations:", time_unit, SECONDS)
        if has_durations:
            seconds = parse_durations(times)
            warnings += log_warnings.times_of_day(seconds.values, times)
        else:
            seconds = _from_earliest(parse_dates(times, table.places, form.dates))
        parsed["time"] = Parsed(seconds.values / SECONDS[time_unit], seconds.unreadable)
    for role, column in parsed.items():
        warnings += log_warnings.unreadable_cells(role, column, table.cells[role], table.places)

    rows = pd.DataFrame(
        {
            "unit": _labels(DistinctCells(table.cells["unit"], are_names=True)),
            "time": parsed["time"].values,
            "logged_rate": parsed["rate"].values if "rate" in parsed else 1.0,
            "reading": parsed["wear"].values,
            "mark": _labels(DistinctCells(table.cells["replacements"])) if form.marks else 0,
            "source": np.arange(len(times)),
        }
    )
    return ParsedLog(rows, time_unit, has_timestamps, warnings)


def _from_earliest(seconds: Parsed) -> Parsed:
    earliest = np.fmin.reduce(seconds.values)  # Passes over NaN.
    return Parsed(seconds.values - earliest, seconds.unreadable)


def _labels(distinct: DistinctCells) -> pd.Categorical:
    """Names that differ only in case are one, under the spelling that comes first. All are safe to print."""
    first_spellings: dict[str, str] = {}
    names = []
    for cell in distinct.cells:
        text = printable(cell_text(cell))
        spelling = first_spellings.setdefault(text.casefold(), text)
        names.append(None if cell is None else spelling)
    return pd.Categorical(names)[distinct.codes]
