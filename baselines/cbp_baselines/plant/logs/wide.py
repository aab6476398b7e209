"""A table with a column a unit, turned into one with a row a reading."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.cells import cell_text, is_summary, listing
from cbp_baselines.plant.logs.columns import Columns
from cbp_baselines.plant.logs.header import missing_column
from cbp_baselines.plant.logs.log_format import LogFormat
from cbp_baselines.plant.logs.numbers import rough_numbers
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

_FEWEST_GUESSED_UNITS = 3
_ROW_NUMBER = re.compile(r"|#|n[or]?\.?|num(ber)?|row|line|id|index|reading|unnamed.*", re.IGNORECASE)


def unit_columns(columns: Columns, form: LogFormat) -> tuple[dict[str, pd.Series], list[str]]:
    """Each unit's cells by its name, and the guesses made. Without `wide`, the table must be nothing else."""
    layout = columns.layout
    readings = {index: rough_numbers(columns.cells[index]) for index in layout.spare}
    candidates = [index for index in layout.spare if not _is_no_unit(layout.header[index], readings[index])]
    numeric = [index for index in candidates if np.isfinite(readings[index]).any()]
    names = [cell_text(layout.header[index]).strip() for index in numeric]
    guesses = []
    if not form.wide:
        if not (_are_labels(names) and _wear_alike([readings[index] for index in numeric])):
            raise missing_column(layout.header, "wear", form.wear)
        guesses.append(
            f"The columns {listing(names)} are taken to be a unit each, as with --wide. "
            "If one of them is the wear, name it with --wear."
        )
    if not names:
        raise InputError("With --wide each unit has a column of readings, but no other column holds a number.")
    repeated = pd.Series(names)[pd.Series(names).str.casefold().duplicated()]
    if len(repeated):
        raise InputError(f"Several columns are named {repeated.iloc[0]!r}. Give each unit a name of its own.")
    if "replacements" in layout.roles:
        raise InputError("One column cannot mark the replacements of a wide table's units. Drop --replacements.")
    passed_over = [layout.header[index] for index in layout.spare if index not in numeric]
    if passed_over:
        guesses.append(f"Under --wide, totals, row numbers and text are no units: {listing(passed_over)}.")
    if form.wide:
        guesses.append(f"Under --wide, the units are {listing(names)}.")
    return {name: columns.cells[index] for name, index in zip(names, numeric, strict=True)}, guesses


def _is_no_unit(name: Any, values: Array) -> bool:
    counts_rows = values.size > 2 and (np.diff(values) == 1).all()
    return is_summary(name) or bool(counts_rows and _ROW_NUMBER.fullmatch(cell_text(name).strip()))


def _are_labels(names: list[str]) -> bool:
    """Whether the names differ only in a number or a letter, as in A, B, C or pump-1, pump-2, pump-3."""
    stems = {re.sub(r"\d+|(?<![A-Za-z])[A-Za-z]$", "#", name) for name in names}
    are_axes = [name[-1].lower() for name in names] == ["x", "y", "z"]
    return len(names) >= _FEWEST_GUESSED_UNITS and len(stems) == 1 and not are_axes


def _wear_alike(columns: list[Array]) -> bool:
    """Whether the columns start close together, against how far they go, and all go one way."""
    readings = [column[np.isfinite(column)] for column in columns]
    firsts = np.array([each[0] for each in readings])
    lasts = np.array([each[-1] for each in readings])
    moves = lasts - firsts
    one_way = (moves >= 0).all() or (moves <= 0).all()
    return bool(one_way and min(np.ptp(firsts), np.ptp(lasts)) < np.median(np.abs(moves)) / 2)
