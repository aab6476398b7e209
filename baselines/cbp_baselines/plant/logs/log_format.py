"""What the user says about a log, and the table in which a scenario stores that."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from cbp_baselines.plant.logs.cells import cell_text
from cbp_baselines.plant.logs.dates import DATE_ORDERS
from cbp_baselines.plant.logs.numbers import DECIMAL_MARKS
from cbp_baselines.plant.logs.rates import RATE_MEANINGS
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks

_CHOICES = {"dates": DATE_ORDERS, "decimal": DECIMAL_MARKS, "rate_means": RATE_MEANINGS}
_FLAGS = ("starts_new", "wide")
_TEXTS = ("time", "rate", "wear", "unit", "dates", "decimal", "time_unit", "sheet", "rate_means", "replacements")
_STORED = (*_TEXTS, *_FLAGS, "where", "needs_rate")


@dataclass(frozen=True)
class LogFormat:
    """The names of a log's columns, and what settles an ambiguous file.

    Attributes:
        time: The column of times, durations or timestamps.
        rate: The column of production rates. Empty means rate 1 throughout.
        wear: The column of readings.
        unit: The column of units. Empty means that each file is one unit.
        dates: The order of day, month and year.
        decimal: The decimal mark, "point" or "comma".
        time_unit: What timestamps and durations are counted in. For plain numbers it is only a name.
        sheet: The sheet of a workbook.
        new_at: The reading of a new unit. None has it guessed.
        starts_new: Whether each unit is new at time 0, which has no row.
        wide: Whether the log has a column of readings for each unit.
        rate_means: "before" (the default), "after" or "total".
        replacements: The column that marks replacements, "guess" or "none".
        where: The rows to read, as values by column or as a list of "COLUMN=VALUE".
        needs_rate: Whether a log without the default rate column is refused, and not read at rate 1.
    """

    time: str = "time"
    rate: str | None = "rate"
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
    needs_rate: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise unknown_name(f"value of {name}:", getattr(self, name), choices)
        for name in (*_FLAGS, "needs_rate"):
            checks.flag(name, getattr(self, name))
        if self.new_at is not None:
            checks.number("new_at", self.new_at, -checks.LARGEST)
        if not (isinstance(self.replacements, str) and self.replacements):
            raise InputError(f"replacements must be a column's name, guess or none, not {self.replacements!r}.")
        self.conditions()

    @property
    def marks(self) -> str | None:
        """The column that marks replacements, if there is one."""
        return None if self.replacements in ("guess", "none") else self.replacements

    def column_names(self) -> dict[str, str]:
        """The name of each column to look for, by its role."""
        names = {"time": self.time, "wear": self.wear}
        optional = {"rate": self.rate, "unit": self.unit, "replacements": self.marks}
        return names | {role: name for role, name in optional.items() if name}

    def conditions(self) -> dict[str, list[str]]:
        """`where`, as the values that each column may have."""
        if isinstance(self.where, Mapping):
            pairs = [(column, value) for column, values in self.where.items() for value in _as_list(values)]
        else:
            pairs = [_split_condition(text) for text in _as_list([] if self.where is None else self.where)]
        conditions: dict[str, list[str]] = {}
        for column, value in pairs:
            conditions.setdefault(str(column).strip(), []).append(cell_text(value))
        return conditions

    def stored(self) -> dict[str, Any]:
        """The fields that are not at their defaults, in TOML's types. `format_from` reads them back."""
        defaults = {field.name: field.default for field in fields(self)}
        table: dict[str, Any] = {}
        for name in _TEXTS:
            value = getattr(self, name)
            if value != defaults[name]:
                table[name] = "" if value is None else str(value)
        table |= {name: True for name in _FLAGS if getattr(self, name)}
        conditions = self.conditions()
        if conditions:
            table["where"] = {column: each[0] if len(each) == 1 else each for column, each in conditions.items()}
        return table


def format_from(stored: Mapping[str, Any], **overrides: Any) -> LogFormat:
    """The format of a later log of a fitted plant. That log needs a rate column, unless the fitted one had none.

    Args:
        stored: A scenario's `fit.log` table, which a user may have edited.
        overrides: Fields of `LogFormat`, which go before the stored ones.

    Raises:
        InputError: If a key is unknown or a value is invalid.

    Example:
        >>> form = format_from({"wear": "VB", "where": {"material": 1}}, new_at=0.0)
        >>> form.wear, form.conditions()
        ('VB', {'material': ['1']})
    """
    if not isinstance(stored, Mapping):
        raise InputError('fit.log must be a table, such as { time = "hours" }.')
    for name, value in stored.items():
        if name not in _STORED:
            raise unknown_name("key of fit.log:", name, _STORED)
        if name in _TEXTS and not isinstance(value, str):
            raise InputError(f"fit.log.{name} must be text in quotes, not {reprlib.repr(value)}.")
    try:
        LogFormat(**stored)
    except InputError as error:
        raise InputError(f"In the scenario's fit.log: {error}") from None
    known = [field.name for field in fields(LogFormat)]
    for name in overrides:
        if name not in known:
            raise unknown_name("argument", name, known)
    return LogFormat(**{"needs_rate": True, **stored, **overrides})


def _as_list(values: Any) -> list[Any]:
    return list(values) if isinstance(values, list | tuple | set) else [values]


def _split_condition(text: Any) -> tuple[str, str]:
    column, equals, value = str(text).partition("=")
    if not (isinstance(text, str) and equals and column.strip()):
        raise InputError(f"where takes COLUMN=VALUE, such as material=1, not {reprlib.repr(text)}.")
    return column, value
