"""Cells as moments in time. One order of day, month and year must fit the whole column."""

import datetime as dt
import math
import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.numbers import Parsed, distinct, tidy
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

# Where the year, the month and the day stand.
DATE_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_STAMP = re.compile(r"(.+?)(?:(?:[T_]|,?\s+(?:at\s+)?)(\d{1,2}:\d\d.*|\d{1,2} ?[AaPp]\.?[Mm]\.?))?")
_CLOCK = re.compile(
    r"(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?)?",
    re.I,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:T?([0-2]\d)([0-5]\d)?([0-5]\d)?(Z)?)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")


def _as_text(cell: Any) -> str:
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00")[:6]) + (compact[7] or "")
    return text


def holds_dates(cells: Any) -> bool:
    """Whether most of a sample of the column reads as dates. 20240131 counts as one."""
    if isinstance(cells, pd.Series) and cells.dtype.kind in "Mm":
        return True
    sample = [cell for cell in map(tidy, list(cells[:: max(len(cells) // 200, 1)])) if not pd.isna(cell)]
    stamps = [_STAMP.fullmatch(_as_text(cell)) for cell in sample]
    dated = sum(any(math.isfinite(_day(stamp[1], order)) for order in DATE_ORDERS) for stamp in stamps if stamp)
    return dated > len(sample) / 2


def _day(text: str, order: str) -> float:
    """The days since 1970, or NaN. Only a date that leaves it open follows `order`."""
    parts = re.findall(r"\d+|[a-z]{3,}", _WEEKDAY.sub("", text.lower()))
    if len(parts) != 3 or re.fullmatch(
        r"\d{1,3}([.,])\d{3}[.,]\d+|[\d.,]+e[+-]?\d+|\d+ \d{3}[ .,]\d+|\d+:.*", text.lower()
    ):
        return math.nan
    named = [place for place, part in enumerate(parts) if part.isalpha()]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "year-first"
    elif named and (order != "year-first" or len(parts[2]) == 4 or named == [0]):
        order = "month-first" if named == [0] else "day-first"
    year, month, day = (parts[place] for place in DATE_ORDERS[order])
    try:
        number = [name.startswith(month) for name in _MONTHS].index(True) + 1 if month.isalpha() else int(month)
        full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
        return (
            float((dt.date(full_year, number, int(day)) - dt.date(1970, 1, 1)).days)
            if len(year) in (2, 4) and len(day) <= 2
            else math.nan
        )
    except (ValueError, OverflowError):
        return math.nan


def _clock(text: str | None) -> tuple[float, bool]:
    """The seconds since midnight, in UTC where there is a zone, and whether there is one."""
    if text is None:
        return 0.0, False
    found = _CLOCK.fullmatch(text)
    if not found or int(found[1]) > (12 if found[4] else 24) or int(found[2] or 0) > 59:
        return math.nan, False
    hour = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    seconds = 3600 * hour + 60 * int(found[2] or 0) + float((found[3] or "0").replace(",", "."))
    offset = (3600 * int(found[7] or 0) + 60 * int(found[8] or 0)) * (-1 if found[6] == "-" else 1)
    return seconds - offset, bool(found[5] or found[6])


def parse_dates(cells: Any, lines: Array, order: str | None) -> Parsed:
    """The column in seconds."""
    if isinstance(cells, pd.Series) and cells.dtype.kind in "Mm":
        return Parsed((cells - cells.min()).dt.total_seconds().to_numpy(float), np.zeros(len(cells), bool))
    codes, uniques = distinct(cells)
    stamps = [None if cell is None else _STAMP.fullmatch(_as_text(cell)) for cell in uniques]
    date_codes, dates = pd.factorize(pd.Series([stamp[1] if stamp else "" for stamp in stamps], dtype=object))
    clock = cache(_clock)
    clocks = np.array([clock(stamp[2] if stamp else None) for stamp in stamps])
    days = _settle_order(list(dates), order, lambda place: lines[np.argmax(date_codes[codes] == place)])
    seconds = days[date_codes] * SECONDS["days"] + clocks[:, 0]
    zoned = clocks[np.isfinite(seconds), 1]
    if zoned.any() and not zoned.all():
        raise InputError("Some times name a time zone and others do not. Give every time one, or none.")
    filled = np.array([cell is not None for cell in uniques])
    return Parsed(seconds[codes], (filled & np.isnan(seconds))[codes])


def _settle_order(dates: list[str], order: str | None, line_of: Any) -> Array:
    readings = {each: np.array([_day(date, each) for date in dates]) for each in DATE_ORDERS}
    readable = np.isfinite(list(readings.values())).any(axis=0)
    allowed = [order] if order else list(DATE_ORDERS)
    fitting = [each for each in allowed if np.isfinite(readings[each][readable]).all()]
    if not fitting:
        nearest = max(allowed, key=lambda each: np.isfinite(readings[each]).sum())
        place = int(np.argmax(readable & np.isnan(readings[nearest])))
        raise InputError(
            f"The date {dates[place]!r} on line {line_of(place)} is not {nearest}. Write all dates in one order, "
            "and check --dates."
        )
    for other in fitting[1:]:
        differs = readable & (readings[other] != readings[fitting[0]])
        if differs.any():
            place = int(np.argmax(differs))
            raise InputError(
                f"The date {dates[place]!r} on line {line_of(place)} is ambiguous: no date settles the order of "
                f"day and month. Pass {' or '.join(f'--dates {each}' for each in fitting)}."
            )
    return readings[fitting[0]]
