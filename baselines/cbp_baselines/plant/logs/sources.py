"""One or several files, long or wide, as one table of cells with a row a reading."""

import os
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.cells import DistinctCells, cell_text, listing, printable, tidy
from cbp_baselines.plant.logs.columns import check_length, read_columns
from cbp_baselines.plant.logs.log_format import LogFormat
from cbp_baselines.plant.logs.numbers import rough_number
from cbp_baselines.plant.logs.places import RowOrigins
from cbp_baselines.plant.logs.wide import unit_columns
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

_ONLY_UNIT = "the unit"


@dataclass(frozen=True)
class Table:
    """A log's cells, not yet parsed.

    Attributes:
        cells: Each role's cells. There is no "rate" where the log has none.
        filters: The cells of each column that `where` names.
        places: Where each row came from.
        delimiters: Those of the text files.
        is_wide: Whether a file had a column a unit.
        guesses: Sentences on what was guessed.
    """

    cells: dict[str, pd.Series]
    filters: dict[str, pd.Series]
    places: RowOrigins
    delimiters: set[str]
    is_wide: bool = False
    guesses: list[str] = field(default_factory=list)


def read_table(log: Any, form: LogFormat, optional_unit: bool) -> Table:
    """Read a file or a DataFrame, or a list of them. In a list, one without a column of units is a unit."""
    if not isinstance(log, list | tuple):
        return _read_one(log, form, _ONLY_UNIT if optional_unit or not form.unit else None, file_name="")
    if not log:
        raise InputError("The list of logs is empty. Give at least one file or DataFrame.")
    may_be_unit = optional_unit or not form.unit or form.unit == LogFormat.unit
    tables = [
        _read_one(source, form, unit_name if may_be_unit else None, file_name)
        for source, (file_name, unit_name) in zip(log, _names(log), strict=True)
    ]
    return _joined(tables)


def select_rows(table: Table, conditions: dict[str, list[str]]) -> Table:
    """The rows that have one of its values in each column of `conditions`."""
    if not conditions:
        return table
    selected = np.ones(table.places.lines.size, bool)
    for column, values in conditions.items():
        distinct = DistinctCells(table.filters[column], are_names=True)
        selected &= np.any([_matches(distinct, column, value) for value in values], axis=0)
    if not selected.any():
        raise InputError(f"No row meets the conditions on {listing(list(conditions))} at once. Drop a --where.")
    cells = {role: column[selected] for role, column in table.cells.items()}
    return replace(table, cells=cells, filters={}, places=table.places.only(selected))


def _matches(distinct: DistinctCells, column: str, value: str) -> Array:
    """Whether each row's cell is this value, as text in any case or as a number. Shape (rows,)."""
    texts = ["" if cell is None else cell_text(cell) for cell in distinct.cells]
    text = tidy(value, is_name=True) or ""
    matches = np.array([each.casefold() == text.casefold() for each in texts])
    matches |= np.array([rough_number(cell) for cell in distinct.cells]) == rough_number(text)
    rows = matches[distinct.codes]
    if not rows.any():
        values = listing([each for each in dict.fromkeys(texts) if each])
        raise InputError(f"No row has {value!r} in the column {column!r}. For --where, choose from: {values}.")
    return np.asarray(rows)


def _names(sources: list[Any] | tuple[Any, ...]) -> list[tuple[str, str]]:
    """Each source's name in messages, and its name as a unit. Files of one name are told apart by their paths."""
    paths = [
        Path(source if isinstance(source, str | os.PathLike) else f"table {number}")
        for number, source in enumerate(sources, start=1)
    ]
    stems = Counter(path.stem.casefold() for path in set(paths))
    return [(path.name, path.stem) if stems[path.stem.casefold()] == 1 else (str(path), str(path)) for path in paths]


def _read_one(source: Any, form: LogFormat, unit_name: str | None, file_name: str) -> Table:
    """`unit_name` is for a source without a column of units, which is refused if that is None."""
    try:
        return _as_table(source, form, unit_name, printable(file_name))
    except InputError as error:
        message = f"In {file_name}: {error}" if file_name else str(error)
        raise InputError(printable(message)) from None


def _as_table(source: Any, form: LogFormat, unit_name: str | None, file_name: str) -> Table:
    columns = read_columns(source, form, optional_unit=unit_name is not None)
    layout = columns.layout
    size = columns.lines.size
    if not size:
        raise InputError("The log has a header and no readings. It needs a row a reading.")
    cells = {role: columns.cells[index] for role, index in layout.roles.items()}
    filters = {name: columns.cells[index] for name, index in layout.filters.items()}
    places = RowOrigins(columns.lines, np.zeros(size, np.int64), [file_name])
    is_wide = "wear" not in cells
    guesses: list[str] = []
    if is_wide:
        units, guesses = unit_columns(columns, form)
        check_length(size * len(units))
        repeated = np.tile(np.arange(size), len(units))
        cells = {role: column.iloc[repeated] for role, column in cells.items()}
        cells["wear"] = pd.concat(units.values())
        cells["unit"] = pd.Series(np.repeat(np.array(list(units), object), size), dtype=object)
        filters = {name: column.iloc[repeated] for name, column in filters.items()}
        places = places.only(repeated)
    elif "unit" not in cells:
        cells["unit"] = pd.Series([unit_name] * size, dtype=object)
        if file_name and form.unit:
            guesses.append("A file without a column of units is one unit, named after it. --unit names a column.")
    if form.rate and "rate" not in cells:
        others = f" The other columns are {listing(layout.spare_names())}." if layout.spare and not is_wide else ""
        guesses.append(f"The log has no column 'rate', so the rate is 1 throughout. --rate names a column.{others}")
    return Table(cells, filters, places, {columns.delimiter}, is_wide, guesses)


def _joined(tables: list[Table]) -> Table:
    names = [table.places.names[0] for table in tables]
    without_rate = [name for name, table in zip(names, tables, strict=True) if "rate" not in table.cells]
    if 0 < len(without_rate) < len(tables):
        raise InputError(f"{without_rate[0]} has no column 'rate', and other files have one. Add it.")
    sizes = [table.places.lines.size for table in tables]
    check_length(sum(sizes))
    lines = np.concatenate([table.places.lines for table in tables])
    return Table(
        cells={role: pd.concat([table.cells[role] for table in tables]) for role in tables[0].cells},
        filters={name: pd.concat([table.filters[name] for table in tables]) for name in tables[0].filters},
        places=RowOrigins(lines, np.repeat(np.arange(len(tables)), sizes), names),
        delimiters=set().union(*(table.delimiters for table in tables)),
        is_wide=any(table.is_wide for table in tables),
        guesses=list(dict.fromkeys(guess for table in tables for guess in table.guesses)),
    )
