"""A log as lives: each unit's readings in order, from one replacement to the next."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs import log_warnings
from cbp_baselines.plant.logs.cells import is_missing_word, is_summary, listing
from cbp_baselines.plant.logs.clocks import lives_by_clock, oldest_first
from cbp_baselines.plant.logs.dropouts import dropouts
from cbp_baselines.plant.logs.log_format import LogFormat, format_from
from cbp_baselines.plant.logs.marks import marked_replacements
from cbp_baselines.plant.logs.new_reading import check_limit, guess_new_reading, trend
from cbp_baselines.plant.logs.parsing import parse_table
from cbp_baselines.plant.logs.places import RowOrigins
from cbp_baselines.plant.logs.rates import counter_resets, other_rates, rates_under
from cbp_baselines.plant.logs.replacements import repairs, replacements
from cbp_baselines.plant.logs.sources import Table, read_table, select_rows
from cbp_baselines.progress import Show, track_progress
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

__all__ = ["Log", "LogFormat", "format_from", "read_log"]

_COLUMNS = ["unit", "life", "time", "elapsed", "rate", "reading", "wear", "repaired", "line", "file"]

# A key of `Log.kept`. It counts the readings that show less wear than the one before, whichever way the gauge runs.
FALLING_READINGS = "falling readings, kept as noise"


@dataclass(frozen=True, eq=False)
class Log:
    """A log as it was read.

    Attributes:
        rows: Sorted, with the columns `unit`, `life`, `time`, `elapsed`, `rate`, `reading`, `wear`, `repaired`,
            `line` and `file`. `rate` held for the `elapsed` time since the life's previous row, and is NaN where
            unknown. `wear` is the `reading`'s distance from `new_at` towards the limit, and both are NaN where a row
            only adds exposure. `repaired` marks the first reading after a partial repair. `file` is empty unless the
            log is a list. The row that `starts_new` adds has the line of the one after it.
        rows_read: The number of rows before any was left out.
        left_out: What was left out, counted by reason.
        kept: What was unusual but kept, counted by kind.
        warnings: Sentences on what may be wrong in the log.
        time_unit: The name of the unit of time, where it is known.
        new_at: The reading of a new unit, as given or guessed.
        guesses: Sentences on what was guessed about the log, each with the flag that overrides it.
        other_rates: The column `rate` of `rows` under each other value of `rate_means` that the log allows.
        stored_format: The fields of `LogFormat` with which a later log of the same plant is read, in TOML's types.
        has_timestamps: Whether time 0 is only the earliest timestamp.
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
    has_timestamps: bool = False


@dataclass
class _Notes:
    """What the steps of reading have to tell the user, as in `Log`."""

    places: RowOrigins
    warnings: list[str]
    guesses: list[str]
    left_out: dict[str, int] = field(default_factory=dict)
    kept: dict[str, int] = field(default_factory=dict)

    def leave_out(self, rows: pd.DataFrame, dropped: pd.Series, reason: str) -> pd.DataFrame:
        """The other rows. The dropped ones are counted."""
        self.left_out[reason] = int(dropped.sum())
        return rows[~dropped]


def read_log(log: Any, form: LogFormat, failure_at: float, optional_unit: bool = False) -> Log:
    """Read a log, and split it into lives.

    Args:
        log: A DataFrame, the path of a CSV or Excel file, or a list of them.
        form: The names of its columns, and what settles its meaning.
        failure_at: The reading at which a unit has failed.
        optional_unit: Whether a log without the units' column is a log of one unit.

    Raises:
        InputError: If the log cannot be read or is ambiguous, or its readings move away from the limit.
    """
    table = read_table(log, form, optional_unit)
    with track_progress("Splitting the log into lives") as show:
        return _as_log(table, form, failure_at, show)


def _as_log(table: Table, form: LogFormat, failure_at: float, show: Show) -> Log:
    """`show` gets the share of the time that the steps so far usually take."""
    rows_read = table.places.lines.size
    table = select_rows(table, form.conditions())
    parsed = parse_table(table, form)
    show(0.3)
    notes = _Notes(table.places, list(parsed.warnings), list(table.guesses))
    notes.left_out["rows that --where does not select"] = rows_read - len(parsed.rows)
    rows = _usable_rows(parsed.rows, notes)
    show(0.45)

    new_at = _new_at(rows, form, failure_at, parsed.has_timestamps, notes)
    span = abs(failure_at - new_at)
    rows = rows.assign(wear=rows["reading"] - new_at if failure_at > new_at else new_at - rows["reading"])
    rows = _sort(rows, form, notes)
    show(0.7)
    if form.starts_new:
        rows = _start_new(rows, new_at, parsed.has_timestamps, notes.places)
    meaning = form.rate_means or "before"
    rows = _split_into_lives(rows.assign(rate=rates_under(meaning, rows)), form, span, notes)
    rows = rows.assign(
        rate=rates_under(meaning, rows),
        elapsed=rows.groupby("life")["time"].diff().fillna(0.0),
        line=notes.places.lines[rows["source"]],
        file=pd.Categorical(notes.places.names)[notes.places.files[rows["source"]]],
    )
    show(0.9)
    notes.warnings += log_warnings.dead_gauges(rows, notes.places)
    notes.warnings += log_warnings.misread_signs(rows, span, notes.places)
    _count(rows, meaning, notes)

    stored_format = replace(form, wide=table.is_wide).stored()
    if form.rate and "rate" not in table.cells:
        stored_format["needs_rate"] = False  # A later log may have the column or not.
    return Log(
        rows=rows[_COLUMNS],
        rows_read=rows_read,
        left_out=_without_zeros(notes.left_out),
        kept=_without_zeros(notes.kept),
        warnings=notes.warnings,
        time_unit=parsed.time_unit,
        new_at=new_at,
        guesses=notes.guesses,
        other_rates=other_rates(meaning, rows),
        stored_format=stored_format,
        has_timestamps=parsed.has_timestamps,
    )


def _usable_rows(rows: pd.DataFrame, notes: _Notes) -> pd.DataFrame:
    """The rows with a unit and a time, by unit and oldest first. A negative rate is unknown."""
    rows = _rows_with_a_unit(rows, notes)
    rows = notes.leave_out(rows, rows["time"].isna(), "rows with no time")
    summaries = list(filter(is_summary, rows["unit"].cat.categories))
    rows = notes.leave_out(rows, rows["unit"].isin(summaries), "rows of totals or means")
    if rows["reading"].isna().all():
        raise InputError("No row has a unit, a time and a wear. Check --unit, --time and --wear.")
    rows = oldest_first(rows)
    return rows.assign(logged_rate=rows["logged_rate"].where(rows["logged_rate"] >= 0), added=False)


def _rows_with_a_unit(rows: pd.DataFrame, notes: _Notes) -> pd.DataFrame:
    """A word such as NA names a unit only if that has a reading, since R writes it in every cell of an empty row."""
    is_word = rows["unit"].isin(list(filter(is_missing_word, rows["unit"].cat.categories)))
    names = list(rows[is_word].dropna(subset=["time", "reading"])["unit"].unique())
    if names:
        notes.guesses.append(f"{listing(names)} is taken for a unit's name. If it means no unit, empty those cells.")
    has_no_unit = rows["unit"].isna() | (is_word & ~rows["unit"].isin(names))
    return notes.leave_out(rows, has_no_unit, "rows with no unit")


def _first_lives(rows: pd.DataFrame, form: LogFormat) -> Array:
    """Number the lives that the units' names and clocks show, before any fall in the wear is looked at."""
    if form.replacements == "none":
        return np.asarray(rows["unit"].cat.codes, np.int64)
    return lives_by_clock(rows)


def _new_at(rows: pd.DataFrame, form: LogFormat, failure_at: float, has_timestamps: bool, notes: _Notes) -> float:
    """The reading of a new unit, as given or guessed, once it is seen to lie before the limit."""
    # Replacements are not known without the wear, so here only a clock that starts again divides a unit.
    rows = rows.assign(life=_first_lives(rows.assign(wear=rows["reading"]), form))
    rows = rows[["life", "time", "reading"]].sort_values(["life", "time"], kind="stable")
    direction = trend(rows)
    if form.new_at is not None:
        check_limit(failure_at, form.new_at, direction)
        return float(form.new_at)
    guess = guess_new_reading(rows, failure_at, direction, form, has_timestamps)
    check_limit(failure_at, guess.value, direction)
    notes.guesses.append(guess.sentence(can_start_new=not (has_timestamps or form.starts_new)))
    if guess.is_open and guess.value:
        notes.warnings.append(
            f"The log leaves open what a new unit reads, and lives are counted from {guess.value:.10g}. "
            "Give the true value with --new-at."
        )
    return guess.value


def _sort(rows: pd.DataFrame, form: LogFormat, notes: _Notes) -> pd.DataFrame:
    """The rows without repeats, by `life` as the clocks tell it and then by time."""
    rows = rows.assign(life=_first_lives(rows, form))
    rows = notes.leave_out(rows, rows.duplicated(["life", "time", "logged_rate", "wear", "mark"]), "repeated rows")
    notes.kept["rows out of order, sorted by time"] = int((rows.groupby("life")["time"].diff() < 0).sum())
    # At one moment, the worn reading comes before that of its replacement.
    rows = rows.sort_values(["life", "time", "wear", "logged_rate"], ascending=[True, True, False, True])
    return rows.reset_index(drop=True)


def _start_new(rows: pd.DataFrame, new_at: float, has_timestamps: bool, places: RowOrigins) -> pd.DataFrame:
    """Give each life a new unit's reading at time 0, where it has no reading then."""
    if has_timestamps:
        raise InputError("--starts-new needs times that count from when each unit was new, and these are timestamps.")
    if (rows["time"] < 0).any():
        place = places.of(rows["source"][rows["time"].idxmin()])
        raise InputError(f"The time on {place} is negative, but --starts-new has each unit new at time 0.")
    is_first = rows["life"].diff() != 0
    is_unread = is_first & (rows["time"] == 0) & rows["wear"].isna()
    rows = rows.assign(wear=rows["wear"].mask(is_unread, 0.0), reading=rows["reading"].mask(is_unread, new_at))
    added = rows[is_first & (rows["time"] > 0)].assign(time=0.0, wear=0.0, reading=new_at, added=True)
    added["mark"] = added["mark"].mask(added["added"])
    return pd.concat([added, rows]).sort_index(kind="stable").reset_index(drop=True)


def _split_into_lives(rows: pd.DataFrame, form: LogFormat, span: float, notes: _Notes) -> pd.DataFrame:
    """Start a new `life` at each replacement, take out the wrong readings, and mark the repairs."""
    if form.marks:
        marked, guesses = marked_replacements(rows, form.marks)
        notes.guesses += guesses
        rows = _with_new_lives(rows, marked)

    wrong = dropouts(rows)
    notes.warnings += log_warnings.dropouts(rows[wrong], notes.places)
    rows = rows.assign(wear=rows["wear"].mask(wrong), reading=rows["reading"].mask(wrong))

    rows = rows.assign(guessed=replacements(rows) if form.replacements == "guess" else False)
    rows = _with_new_lives(rows, rows["guessed"])
    is_replacement = (rows["life"].diff() != 0) & (rows["unit"].cat.codes.diff() == 0)
    if form.replacements == "guess" and is_replacement.any():
        notes.guesses.append(
            f"Parts are taken to have been replaced at {notes.places.listed(rows['source'][is_replacement])}. "
            "--replacements takes a column that marks them, or none."
        )

    previous_wear = rows.groupby("life")["wear"].shift()
    stuck = (previous_wear >= span) & (rows["wear"] == previous_wear)
    rows = notes.leave_out(rows, stuck, "readings stuck after failure").reset_index(drop=True)

    repaired = pd.Series(False, rows.index) if form.replacements == "none" else repairs(rows, span)
    notes.warnings += log_warnings.repairs(rows[repaired], notes.places)
    return rows.assign(repaired=repaired)


def _with_new_lives(rows: pd.DataFrame, is_new: pd.Series) -> pd.DataFrame:
    starts_life = (rows["life"].diff() != 0) | is_new
    return rows.assign(life=starts_life.cumsum() - 1)


def _count(rows: pd.DataFrame, meaning: str, notes: _Notes) -> None:
    readings = rows.dropna(subset="wear").groupby("life")["wear"]
    notes.left_out |= {
        "empty wear cells (their running time still counts)": int(rows["wear"].isna().sum()),
        "periods with no valid rate": int((rows["rate"].isna() & (rows["elapsed"] > 0)).sum()),
        "units with a single reading": int((readings.size() == 1).sum()),
    }
    repaired = int(rows["repaired"].sum())
    notes.kept |= {
        FALLING_READINGS: int((readings.diff() < 0).sum()) - repaired,
        "replacements, each the start of a new unit": int(rows["life"].nunique() - rows["unit"].nunique()),
        "partial repairs": repaired,
        "resets of the counter": counter_resets(rows) if meaning == "total" else 0,
    }


def _without_zeros(counts: dict[str, int]) -> dict[str, int]:
    return {reason: count for reason, count in counts.items() if count}
