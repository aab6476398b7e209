"""Find the wanted columns in a CSV file, an Excel workbook or a DataFrame."""

import csv
import io
import itertools
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, unknown_name

MAX_BYTES = 300_000_000
MAX_ROWS = 5_000_000
_HEADER_WITHIN = 100  # lines
_DELIMITERS = ",;\t|"


class MissingColumnError(InputError):
    def __init__(self, role: str, message: str) -> None:
        super().__init__(role, message)
        self.role = role

    def __str__(self) -> str:
        return str(self.args[1])


@dataclass(frozen=True)
class Columns:
    """The raw cells by role, and each row's line in the file. `delimiter` is empty unless the file is text."""

    cells: dict[str, Any]
    lines: Array
    delimiter: str = ""


def _key(name: Any) -> str:
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _matches(row: Sequence[Any], wanted: Mapping[str, str]) -> tuple[int, int]:
    """How well a row serves as the header: the wanted names in it, then its cells that hold words."""
    keys = [_key(cell) for cell in row if cell is not None]
    return sum(_key(name) in keys for name in wanted.values()), sum(key[:1].isalpha() for key in keys)


def _locate(header: Sequence[Any], wanted: Mapping[str, str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for role, name in wanted.items():
        found = [place for place, cell in enumerate(header) if _key(cell) == _key(name)]
        found = [place for place in found if header[place] == name] or found
        if not found:
            names = [str(cell).strip()[:40] for cell in header[:60] if cell is not None and str(cell).strip()]
            lone = ' For a log of one unit, pass --unit "".' * (role == "unit")
            raise MissingColumnError(
                role, f"{unknown_name('column', name, names)} Name the {role} column with --{role}.{lone}"
            )
        if len(found) > 1:
            raise InputError(f"The log has {len(found)} columns named {name!r}. Rename all but the {role} column.")
        if found[0] in places.values():
            raise InputError(f"The column {name!r} is named for two roles. Give --{role} a column of its own.")
        places[role] = found[0]
    return places


def read_columns(log: Any, wanted: Mapping[str, str], sheet: str | None = None) -> Columns:
    if isinstance(log, pd.DataFrame):
        if len(log) > MAX_ROWS:
            raise _too_long()
        places = _locate(list(log.columns), wanted)
        return Columns({role: log.iloc[:, place] for role, place in places.items()}, np.arange(1, len(log) + 1))
    if not isinstance(log, str | os.PathLike):
        raise InputError(f"A log is the path of a CSV or Excel file, or a DataFrame, not {type(log).__name__}.")
    content = files.read_bytes(log, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(log, content, wanted, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{log} is an old or encrypted Excel file. Save it as plain .xlsx or as CSV.")
    if sheet is not None:
        raise InputError(f"{log} is not an Excel workbook, so it has no sheets. Drop --sheet.")
    text = files.decode_text(content).rstrip("\x1a\0")
    if not text.strip() or "\0" in text:
        raise InputError(f"{log} is empty, or not text. A log is a CSV or Excel file with a row a reading.")
    if text.count("\n") > MAX_ROWS + _HEADER_WITHIN:
        raise _too_long()
    return _from_text(text, wanted)


def _too_long() -> InputError:
    return InputError(f"The log has over {MAX_ROWS:,} rows, which is the limit. Fit a sample of its units.")


def _from_text(text: str, wanted: Mapping[str, str]) -> Columns:
    head = [line[:100_000] for line in itertools.islice(io.StringIO(text[:10_000_000]), _HEADER_WITHIN)]
    candidates = [
        (_matches(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)), wanted), -skip, delimiter)
        for delimiter in _DELIMITERS
        for skip, line in enumerate(head)
    ]
    _, before, delimiter = max(candidates, key=lambda candidate: candidate[:2])
    lines = itertools.islice(io.StringIO(text), -before, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")

    def numbered() -> Iterator[tuple[int, list[str]]]:
        line = 0
        for row in reader:
            if reader.line_num > line + 20:
                raise csv.Error(f"the quote on line {line + 1 - before} is never closed")
            line = reader.line_num
            yield line - before, row

    try:
        return _collect(numbered(), wanted, delimiter)
    except csv.Error as error:
        raise InputError(f"The log is not valid CSV: {error}. Check its quotes.") from None


def _from_workbook(path: Any, content: bytes, wanted: Mapping[str, str], sheet: str | None) -> Columns:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise unknown_name("sheet", sheet, book.sheetnames)
            headers = []
            for page in [book[sheet]] if sheet else book.worksheets:
                page.reset_dimensions()
                rows = list(itertools.islice(page.iter_rows(values_only=True), _HEADER_WITHIN)) or [()]
                skip = max(range(len(rows)), key=lambda line: _matches(rows[line], wanted))
                headers.append((_matches(rows[skip], wanted), skip, page))
            fitting = [page.title for match, _, page in headers if match[0] == len(wanted)]
            if len(fitting) > 1:
                raise InputError(f"Several sheets hold a log: {', '.join(fitting)}. Choose one with --sheet.")
            _, skip, page = max(headers, key=lambda header: header[0])
            return _collect(itertools.islice(enumerate(page.iter_rows(values_only=True), 1), skip, None), wanted, "")
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a workbook that can be read ({error}). Save it again as .xlsx or CSV."
        ) from error


def _collect(rows: Iterable[tuple[int, Sequence[Any]]], wanted: Mapping[str, str], delimiter: str) -> Columns:
    """The first row is the header. Empty rows and repeats of the header are passed over."""
    rows = iter(rows)
    header = next(rows, (0, []))[1]
    places = _locate(header, wanted)
    width = max(place for place, cell in enumerate(header) if cell is not None and str(cell).strip()) + 1
    cells: dict[str, list[Any]] = {role: [] for role in places}
    sinks, lines = [(cells[role].append, place) for role, place in places.items()], []
    for line, row in rows:
        if row == header or not any(cell is not None and (type(cell) is not str or cell.strip()) for cell in row):
            continue
        if delimiter and len(row) > width and any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"Line {line} has {len(row)} cells, and the header names {width}. Name every column, and put "
                f"quotes around any cell that holds a {delimiter!r}."
            )
        for sink, place in sinks:
            sink(row[place] if place < len(row) else None)
        lines.append(line)
    if len(lines) > MAX_ROWS:
        raise _too_long()
    return Columns(cells, np.array(lines, np.int64), delimiter)
