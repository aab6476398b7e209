"""Cells as moments in time. One order of day, month and year must fit the whole column."""

import datetime as dt
import math
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.cells import DistinctCells, Parsed, cell_text, sample_cells
from cbp_baselines.plant.logs.places import RowOrigins
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

DATE_ORDERS = ("day-first", "month-first", "year-first")
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_EPOCH = dt.date(1970, 1, 1)
_CENTURY_PIVOT = 70  # Years of two digits run from 1970 to 2069.

_TIMESTAMP = re.compile(
    r"""
    (?P<date>.+?)
    (?:
        (?:[T_] | ,?\s+(?:at\s+)?)
        (?P<clock>\d{1,2}:\d\d.* | \d{1,2}[ ]?[AaPp]\.?[Mm]\.?)  # 14:30 and all that follows, or 2 pm
    )?
    """,
    re.VERBOSE,
)
_CLOCK = re.compile(
    r"""
    (?P<hour>\d{1,2}) (?: :(?P<minute>\d\d) (?: :(?P<second>\d\d(?:[.,]\d+)?) )? )?
    \s* (?: (?P<half_of_day>[ap])\.?m\.? )?
    \s* (?P<utc>z|utc|gmt)?
    \s* (?: (?P<offset_sign>[+-]) (?P<offset_hours>\d\d?) :? (?P<offset_minutes>\d\d)? )?
    """,
    re.VERBOSE | re.IGNORECASE,
)
# 20240131, 2024013114 or 20240131T143000Z
_COMPACT_TIMESTAMP = re.compile(
    r"""
    (?P<year>(?:19|20)\d\d) (?P<month>0[1-9]|1[0-2]) (?P<day>[0-3]\d)
    (?: T? (?P<hour>[0-2]\d) (?P<minute>[0-5]\d)? (?P<second>[0-5]\d)? (?P<utc>Z)? )?
    """,
    re.VERBOSE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")
_DATE_PART = re.compile(r"\d+|[a-z]{3,}")
# These have three groups of digits too.
_NOT_A_DATE = re.compile(
    r"""
      \d{1,3}[.,]\d{3}[.,]\d+  # 1,234.5
    | [\d.,]+e[+-]?\d+         # 1.2e3
    | \d+[ ]\d{3}[ .,]\d+      # 1 234,5
    | \d+:.*                   # 12:30:05
    """,
    re.VERBOSE,
)


def holds_dates(cells: Any) -> bool:
    """Whether most of a sample of the column reads as dates. 20240131 counts as one."""
    if _has_time_dtype(cells):
        return True
    sample = sample_cells(cells)
    return sum(map(_is_date, sample)) > len(sample) / 2


def parse_dates(cells: Any, places: RowOrigins, order: str | None) -> Parsed:
    """The column in seconds. `order` is None where the dates are to settle it."""
    if _has_time_dtype(cells):
        seconds = (cells - cells.min()).dt.total_seconds().to_numpy(float)
        return Parsed(seconds, unreadable=np.zeros(len(cells), bool))
    distinct = DistinctCells(cells)
    stamps = [_split_timestamp(cell) for cell in distinct.cells]

    # Many timestamps share a date or a time of day, so each of those is read once.
    date_codes, dates = pd.factorize(pd.Series([date for date, _ in stamps], dtype=object))
    read_clock = cache(_read_clock)
    time_of_day, has_zone = np.array([read_clock(clock) for _, clock in stamps]).T

    def place_of_date(index: int) -> str:
        return places.of(int(np.argmax(date_codes[distinct.codes] == index)))

    days = _days_in_one_order(list(dates), order, place_of_date)
    seconds = days[date_codes] * SECONDS["days"] + time_of_day
    has_zone = has_zone[np.isfinite(seconds)]
    if has_zone.any() and not has_zone.all():
        raise InputError("Some times name a time zone and others do not. Give every time one, or none.")
    return distinct.to_rows(seconds)


def _has_time_dtype(cells: Any) -> bool:
    return isinstance(cells, pd.Series) and cells.dtype.kind == "M"


def _is_date(cell: Any) -> bool:
    date, _ = _split_timestamp(cell)
    return any(math.isfinite(_read_date(date, order)) for order in DATE_ORDERS)


def _split_timestamp(cell: Any) -> tuple[str, str | None]:
    """The text of the date, which may be empty, and that of the time of day, if there is one."""
    if cell is None:
        return "", None
    text = cell_text(cell)
    compact = _COMPACT_TIMESTAMP.fullmatch(text)
    if compact:
        text = "{year}-{month}-{day} {hour}:{minute}:{second}".format_map(compact.groupdict(default="00"))
        text += compact["utc"] or ""
    stamp = _TIMESTAMP.fullmatch(text)
    if not stamp:
        return "", None
    return stamp["date"], stamp["clock"]


def _read_date(text: str, order: str) -> float:
    """The days since 1970, or NaN. Only a date that leaves it open follows `order`."""
    text = text.lower()
    parts = _DATE_PART.findall(_WEEKDAY.sub("", text))
    if len(parts) != 3 or _NOT_A_DATE.fullmatch(text):
        return math.nan
    order = _order_shown(parts, order)
    if order == "day-first":
        day, month, year = parts
    elif order == "month-first":
        month, day, year = parts
    else:
        year, month, day = parts
    if len(year) not in (2, 4) or len(day) > 2:
        return math.nan
    try:
        date = dt.date(_year_number(year), _month_number(month), int(day))
    except (ValueError, OverflowError):
        return math.nan
    return float((date - _EPOCH).days)


def _order_shown(parts: list[str], default: str) -> str:
    """The order that a year of four digits or the name of a month shows, or else `default`."""
    first, middle, last = parts
    if len(first) == 4 and first.isdigit():
        return "year-first"
    if middle.isalpha() or last.isalpha():
        may_be_year_first = default == "year-first" and len(last) != 4  # As in 24-Jan-31.
        return "year-first" if may_be_year_first else "day-first"
    if first.isalpha():
        return "month-first"
    return default


def _year_number(text: str) -> int:
    year = int(text)
    if len(text) == 4:
        return year
    return 2000 + year if year < _CENTURY_PIVOT else 1900 + year


def _month_number(text: str) -> int:
    """From digits or the start of an English name. Anything else raises a ValueError."""
    if text.isalpha():
        for number, name in enumerate(_MONTHS, start=1):
            if name.startswith(text):
                return number
    return int(text)


def _read_clock(text: str | None) -> tuple[float, bool]:
    """The seconds since midnight, in UTC where there is a zone, and whether there is one. NaN if unreadable."""
    if text is None:
        return 0.0, False
    clock = _CLOCK.fullmatch(text)
    if not clock:
        return math.nan, False
    hour = int(clock["hour"])
    minute = int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    half_of_day = clock["half_of_day"]
    last_hour = 12 if half_of_day else 24
    if hour > last_hour or minute > 59:
        return math.nan, False
    if half_of_day:
        hour %= 12
        if half_of_day.lower() == "p":
            hour += 12
    offset = 3600 * int(clock["offset_hours"] or 0) + 60 * int(clock["offset_minutes"] or 0)
    if clock["offset_sign"] == "-":
        offset = -offset
    has_zone = bool(clock["utc"] or clock["offset_sign"])
    return 3600 * hour + 60 * minute + second - offset, has_zone


def _days_in_one_order(dates: list[str], given_order: str | None, place_of_date: Callable[[int], str]) -> Array:
    """Each date's days since 1970, in the order that reads every date that any order can read. Shape (dates,)."""
    days = {}
    for order in DATE_ORDERS:
        days[order] = np.array([_read_date(date, order) for date in dates])
    readable = np.isfinite(list(days.values())).any(axis=0)

    def first_date(where: Array) -> str:
        index = int(np.argmax(where))
        return f"{dates[index]!r} on {place_of_date(index)}"

    allowed = [given_order] if given_order else list(DATE_ORDERS)
    fitting = [order for order in allowed if np.isfinite(days[order][readable]).all()]
    if not fitting:
        nearest = max(allowed, key=lambda order: np.isfinite(days[order]).sum())
        misfits = readable & np.isnan(days[nearest])
        raise InputError(
            f"The date {first_date(misfits)} is not {nearest}. Write all dates in one order, and check --dates."
        )
    chosen, *others = fitting
    for other in others:
        differs = readable & (days[other] != days[chosen])
        if differs.any():
            flags = " or ".join(f"--dates {order}" for order in fitting)
            raise InputError(
                f"The date {first_date(differs)} is ambiguous: no date settles the order of day and month. "
                f"Pass {flags}."
            )
    return days[chosen]
