"""Cells as moments in time. pandas reads them, and one order of day, month and year must fit the whole column."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.cells import DistinctCells, Parsed, cell_text, sample_cells
from cbp_baselines.plant.logs.places import RowOrigins
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

DATE_ORDERS = ("day-first", "month-first", "year-first")
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}

# Every format is explicit. Left to guess, pandas swaps day and month cell by cell, and takes GMT+1 for UTC−1.
_YEAR_LEADS = ("%Y %m %d", "%Y %b %d", "%Y %B %d")
_MONTH_IS_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %d %y", "%B %d %y")
_DATES = {
    "day-first": (*_YEAR_LEADS, *_MONTH_IS_NAMED, "%d %m %Y", "%d %m %y", "%d %b %y", "%d %B %y"),
    "month-first": (*_YEAR_LEADS, *_MONTH_IS_NAMED, "%m %d %Y", "%m %d %y", "%d %b %y", "%d %B %y"),
    "year-first": (*_YEAR_LEADS, *_MONTH_IS_NAMED, "%y %m %d", "%y %b %d", "%y %B %d"),
}
# A format that fails is slow, so those of which a log can hold millions of distinct times come first.
_CLOCKS = ("%H:%M:%S.%f", "%I:%M:%S.%f%p", "%H:%M:%S", "%H:%M", "%I:%M:%S%p", "%I:%M%p", "%I%p", "%H", "%H%M", "%H%M%S")

_TIMESTAMP = re.compile(
    r"""
    (?: (?:mon|tue|wed|thu|fri|sat|sun)[a-z]* \.?,?\s* )?
    (?P<date> [^:]+? )
    (?:
        (?: [t_] | ,?\s+(?:at\s+)? )
        (?P<clock> \d\d?:\d\d (?: :\d\d(?:[.,]\d+)? )? (?: \s*[ap]\.?m\.? )? | \d\d?\s?[ap]\.?m\.? )
        \s* (?P<zone> (?:z|utc|gmt)? \s* (?:[+-][\d:]+)? )
    )?
    """,
    re.VERBOSE,
)
# 20240131, 2024013114 or 20240131T143000Z
_COMPACT_TIMESTAMP = re.compile(
    r"(?P<date> (?:19|20)\d{6} ) (?: t? (?P<clock> (?:[01]\d|2[0-4]) (?:[0-5]\d){0,2} ) (?P<zone> z? ) )?", re.VERBOSE
)
_NOT_A_DATE = re.compile(r"[\d.,]+e[+-]?\d+")  # 1.2e-05 has three groups of digits too.


def holds_dates(cells: pd.Series) -> bool:
    """Whether most of a sample of the column reads as dates. 20240131 counts as one."""
    if cells.dtype.kind == "M":
        return True
    dates = _split(sample_cells(cells))["date"]
    is_date = np.isfinite([_seconds(dates, _plain_date, formats) for formats in _DATES.values()]).any(axis=0)
    return bool(is_date.sum() > len(dates) / 2)


def parse_dates(cells: pd.Series, places: RowOrigins, order: str | None) -> Parsed:
    """The column in seconds, from an arbitrary origin. `order` is None where the dates are to settle it."""
    if cells.dtype.kind == "M":
        seconds = (cells - cells.min()).dt.total_seconds().to_numpy(float)
        return Parsed(seconds, unreadable=np.zeros(len(cells), bool))
    distinct = DistinctCells(cells)
    stamps = _split(distinct.cells)

    def first_date(where: Array) -> str:
        row = int(np.argmax(where[distinct.codes]))
        date = stamps["date"][distinct.codes[row]]
        return f"{date!r} on {places.of(row)}"

    seconds = _dates_in_one_order(stamps["date"], order, first_date)
    seconds += _seconds(stamps["clock"], _plain_clock, _CLOCKS)
    seconds += _seconds(stamps["zone"], _midnight_in, ["ISO8601"])
    seconds += SECONDS["days"] * stamps["clock"].str.startswith("24").to_numpy(bool)  # 24:00 is the next day's 0:00.
    has_zone = (stamps["zone"] != "")[np.isfinite(seconds)]
    if has_zone.any() and not has_zone.all():
        raise InputError("Some times name a time zone and others do not. Give every time one, or none.")
    return distinct.to_rows(seconds)


def _dates_in_one_order(dates: pd.Series, given_order: str | None, first_date: Callable[[Array], str]) -> Array:
    """Each date in seconds, in the order that reads every date that any order can read. Shape (dates,)."""
    seconds = {order: _seconds(dates, _plain_date, formats) for order, formats in _DATES.items()}
    readable = np.isfinite(list(seconds.values())).any(axis=0)
    allowed = [given_order] if given_order else list(DATE_ORDERS)
    fitting = [order for order in allowed if np.isfinite(seconds[order][readable]).all()]
    if not fitting:
        nearest = max(allowed, key=lambda order: np.isfinite(seconds[order]).sum())
        misfits = readable & np.isnan(seconds[nearest])
        raise InputError(
            f"The date {first_date(misfits)} is not {nearest}. Write all dates in one order, and check --dates."
        )
    chosen, *others = fitting
    for other in others:
        differs = readable & (seconds[other] != seconds[chosen])
        if differs.any():
            flags = " or ".join(f"--dates {order}" for order in fitting)
            raise InputError(
                f"The date {first_date(differs)} is ambiguous: no date settles the order of day and month. "
                f"Pass {flags}."
            )
    return seconds[chosen]


def _split(cells: Sequence[Any]) -> pd.DataFrame:
    """Each cell's `date`, `clock` and `zone`, which are empty where it has none."""
    texts = (cell_text(cell).lower() for cell in cells)
    stamps = (_COMPACT_TIMESTAMP.fullmatch(text) or _TIMESTAMP.fullmatch(text) for text in texts)
    parts = [stamp.groups(default="") if stamp else ("", "", "") for stamp in stamps]
    return pd.DataFrame(parts, columns=["date", "clock", "zone"], dtype=object)


def _seconds(texts: pd.Series, respell: Callable[[str], str], formats: Sequence[str]) -> Array:
    """Each respelled text's seconds since 1970, in the first format that reads it, or NaN. Shape (texts,)."""
    codes, distinct = pd.factorize(texts)
    respelled = np.array([respell(text) for text in distinct], object)
    seconds = np.full(len(distinct), np.nan)
    for form in formats:
        unread = np.isnan(seconds) & (respelled != "")
        if unread.any():
            moments = pd.to_datetime(respelled[unread], format=form, errors="coerce", utc=True)
            seconds[unread] = (moments - pd.Timestamp("1970-01-01", tz="UTC")).total_seconds()
    return np.asarray(seconds[codes])


def _plain_date(text: str) -> str:
    """Such as "31 jan 2024" for "31st-jan-2024". It is empty unless the text has three parts."""
    if _COMPACT_TIMESTAMP.fullmatch(text):
        return f"{text[:4]} {text[4:6]} {text[6:]}"
    parts = re.findall(r"\d+|[a-z]{3,}", re.sub(r"sept(?!ember)", "sep", text))
    return " ".join(parts) if len(parts) == 3 and not _NOT_A_DATE.fullmatch(text) else ""


def _plain_clock(text: str) -> str:
    """Such as "2:30:00.5pm" for "2:30:00,5 p.m.". Hour 24 becomes 0, and so does an empty text."""
    text = "".join(text.split()).rstrip(".").replace(".m", "m")
    text = text.replace(",", ".") or "00"
    return "00" + text[2:] if text.startswith("24") else text


def _midnight_in(zone: str) -> str:
    """The start of 1970 in this zone, which is as many seconds after that in UTC as the zone is behind."""
    offset = re.sub(r"[a-z\s]", "", zone) or "Z"  # pandas 2 gives a time without a zone that of the one before it.
    return f"1970-01-01 00:00{offset}"
