"""Which of a header's columns are read, and as what."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cbp_baselines.plant.logs.header import find_column, is_name, missing_column, normalised
from cbp_baselines.plant.logs.log_format import LogFormat
from cbp_gym.errors import InputError

_NEAR_MISS = 0.75  # As difflib's ratio: one wrong letter in four.
_MAX_WIDE_GUESS = 2_000  # Columns.


@dataclass(frozen=True)
class ColumnRoles:
    """The columns to read, each by its index in the header.

    Attributes:
        header: The names of all columns.
        roles: The column of each role that has one.
        filters: The column of each of `where`'s names.
        spare: The other columns that have a name. Where no column holds the wear, these may be the units.
    """

    header: Sequence[Any]
    roles: dict[str, int]
    filters: dict[str, int]
    spare: list[int]

    def indices(self) -> set[int]:
        units = [] if "wear" in self.roles else self.spare
        return {*self.roles.values(), *self.filters.values(), *units}

    def spare_names(self) -> list[Any]:
        return [self.header[index] for index in self.spare]


def find_layout(header: Sequence[Any], form: LogFormat, optional_unit: bool) -> ColumnRoles:
    """Locate the columns, or name the one that is missing. With `optional_unit`, that of the units may be."""
    wanted = form.column_names()
    roles: dict[str, int] = {}
    for role, name in wanted.items():
        index = find_column(header, name, role)
        if index in roles.values():
            raise InputError(f"The column {name!r} is named for two roles. Give --{role} a column of its own.")
        if index is not None:
            roles[role] = index
    filters = {}
    for name in form.conditions():
        index = find_column(header, name, "where")
        if index is None:
            raise missing_column(header, "where", name)
        filters[name] = index
    taken = {*roles.values(), *filters.values()}
    spare = [index for index, cell in enumerate(header) if is_name(cell) and index not in taken]
    layout = ColumnRoles(header, roles, filters, spare)

    may_be_wide = _may_be_wide(layout, form)
    may_be_missing = {
        "rate": form.rate == LogFormat.rate and not _expects_rate(layout, form),
        "wear": may_be_wide,
        "unit": may_be_wide or optional_unit,
    }
    for role in ("time", "wear", "rate", "unit", "replacements"):
        if role in wanted and role not in roles and not may_be_missing.get(role):
            raise missing_column(header, role, wanted[role])
    return layout


def _may_be_wide(layout: ColumnRoles, form: LogFormat) -> bool:
    if "wear" in layout.roles or "unit" in layout.roles or not layout.spare:
        return False
    names_are_defaults = form.wear == LogFormat.wear and form.unit == LogFormat.unit
    return form.wide or (names_are_defaults and 1 < len(layout.spare) <= _MAX_WIDE_GUESS)


def _expects_rate(layout: ColumnRoles, form: LogFormat) -> bool:
    """Whether the user spoke of a rate, or a column is nearly named so."""
    if form.needs_rate or form.rate_means in ("after", "total"):
        return True
    names = [normalised(name) for name in layout.spare_names()]
    misspelt = difflib.get_close_matches("rate", [name for name in names if name.startswith("r")], cutoff=_NEAR_MISS)
    return bool(misspelt) or any("rate" in name for name in names)
