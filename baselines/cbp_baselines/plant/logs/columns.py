"""Read the wanted columns from a CSV file, an Excel workbook or a DataFrame."""

import csv
import io
import itertools
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.header import HeaderScore, header_score, header_width, locate_columns
from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, unknown_name

MAX_BYTES = 300_000_000
MAX_ROWS = 5_000_000
_DELIMITERS = ",;\t|"
_MAX_LINES_IN_A_ROW = 20  # A longer row of CSV is taken for a quote that is never closed.
# How much of a file is searched for the header.
_HEAD_LINES = 100
_HEAD_CHARACTERS = 10_000_000
_HEAD_LINE_CHARACTERS = 100_000
# The first bytes of a file.
_XLSX_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"

_NumberedRows = Iterator[tuple[int, Sequence[Any]]]


@dataclass(frozen=True)
class Columns:
    """The wanted columns, not yet parsed.

    Attributes:
        cells: Each role's cells, as a list or a Series.
        lines: Each row's line in the file, (rows,).
        delimiter: Empty unless the file is text.
    """

    cells: dict[str, Any]
    lines: Array
    delimiter: str = ""


def read_columns(log: Any, wanted: Mapping[str, str], sheet: str | None = None) -> Columns:
    """`wanted` maps each role to the name of its column. A file's content tells its kind, whatever its name."""
    if isinstance(log, pd.DataFrame):
        return _from_data_frame(log, wanted)
    if not isinstance(log, str | os.PathLike):
        raise InputError(f"A log is the path of a CSV or Excel file, or a DataFrame, not {type(log).__name__}.")
    content = files.read_bytes(log, MAX_BYTES)
    if content.startswith(_XLSX_SIGNATURE):
        return _from_workbook(log, content, wanted, sheet)
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError(f"{log} is an old or encrypted Excel file. Save it as plain .xlsx or as CSV.")
    if sheet is not None:
        raise InputError(f"{log} is not an Excel workbook, so it has no sheets. Drop --sheet.")
    text = files.decode_text(content).rstrip("\x1a\0")  # DOS's end-of-file mark, and padding.
    if not text.strip() or "\0" in text:
        raise InputError(f"{log} is empty, or not text. A log is a CSV or Excel file with a row a reading.")
    if text.count("\n") > MAX_ROWS + _HEAD_LINES:
        raise _too_long()
    return _from_text(text, wanted)


def _too_long() -> InputError:
    return InputError(f"The log has over {MAX_ROWS:,} rows, which is the limit. Fit a sample of its units.")


def _from_data_frame(table: pd.DataFrame, wanted: Mapping[str, str]) -> Columns:
    if len(table) > MAX_ROWS:
        raise _too_long()
    indices = locate_columns(list(table.columns), wanted)
    cells = {role: table.iloc[:, index] for role, index in indices.items()}
    return Columns(cells, lines=np.arange(1, len(table) + 1))


class _TextHeader(NamedTuple):
    score: HeaderScore
    lines_above: int
    delimiter: str


def _from_text(text: str, wanted: Mapping[str, str]) -> Columns:
    header = _text_header(text, wanted)
    try:
        return _collect(_csv_rows(text, header), wanted, header.delimiter)
    except csv.Error as error:
        raise InputError(f"The log is not valid CSV: {error}. Check its quotes.") from None


def _text_header(text: str, wanted: Mapping[str, str]) -> _TextHeader:
    """The line and the delimiter that give the best header. Of equals, the highest line is taken."""
    first_lines = itertools.islice(io.StringIO(text[:_HEAD_CHARACTERS]), _HEAD_LINES)
    head = [line[:_HEAD_LINE_CHARACTERS] for line in first_lines]
    candidates = []
    for delimiter in _DELIMITERS:
        for lines_above, line in enumerate(head):
            row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            candidates.append(_TextHeader(header_score(row, wanted), lines_above, delimiter))
    return max(candidates, key=lambda header: (header.score, -header.lines_above))


def _csv_rows(text: str, header: _TextHeader) -> _NumberedRows:
    """The rows from the header on, each with the line of the file on which it ends."""
    lines = itertools.islice(io.StringIO(text), header.lines_above, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=header.delimiter != "\t")
    previous_line = header.lines_above
    for row in reader:
        line = header.lines_above + reader.line_num
        if line > previous_line + _MAX_LINES_IN_A_ROW:
            raise csv.Error(f"the quote on line {previous_line + 1} is never closed")
        yield line, row
        previous_line = line


class _SheetHeader(NamedTuple):
    score: HeaderScore
    lines_above: int
    worksheet: Any


def _from_workbook(path: Any, content: bytes, wanted: Mapping[str, str], sheet: str | None) -> Columns:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            header = _workbook_header(book, wanted, sheet)
            rows = enumerate(header.worksheet.iter_rows(values_only=True), start=1)
            return _collect(itertools.islice(rows, header.lines_above, None), wanted, delimiter="")
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a workbook that can be read ({error}). Save it again as .xlsx or CSV."
        ) from error


def _workbook_header(book: Any, wanted: Mapping[str, str], sheet: str | None) -> _SheetHeader:
    """The best header on the named sheet, or else on any sheet."""
    if sheet is not None and sheet not in book.sheetnames:
        raise unknown_name("sheet", sheet, book.sheetnames)
    worksheets = [book[sheet]] if sheet else book.worksheets
    headers = [_sheet_header(worksheet, wanted) for worksheet in worksheets]
    complete = [header.worksheet.title for header in headers if header.score.wanted_names == len(wanted)]
    if len(complete) > 1:
        raise InputError(f"Several sheets hold a log: {', '.join(complete)}. Choose one with --sheet.")
    return max(headers, key=lambda header: header.score)


def _sheet_header(worksheet: Any, wanted: Mapping[str, str]) -> _SheetHeader:
    worksheet.reset_dimensions()  # The size that a sheet states can be wrong.
    head = itertools.islice(worksheet.iter_rows(values_only=True), _HEAD_LINES)
    scores = [header_score(row, wanted) for row in head]
    if not scores:
        return _SheetHeader(HeaderScore(wanted_names=0, words=0), 0, worksheet)
    best = max(scores)
    return _SheetHeader(best, scores.index(best), worksheet)


def _collect(rows: _NumberedRows, wanted: Mapping[str, str], delimiter: str) -> Columns:
    """The first row is the header. Empty rows and repeats of the header are passed over."""
    _, header = next(rows, (0, []))
    indices = locate_columns(header, wanted)
    width = header_width(header)
    cells: dict[str, list[Any]] = {role: [] for role in indices}
    lines = []
    for line, row in rows:
        if row == header or _is_empty(row):
            continue
        if delimiter and len(row) > width and not _is_empty(row[width:]):
            raise InputError(
                f"Line {line} has {len(row)} cells, and the header names {width}. Name every column, and put "
                f"quotes around any cell that holds a {delimiter!r}."
            )
        for role, index in indices.items():
            cells[role].append(row[index] if index < len(row) else None)
        lines.append(line)
    if len(lines) > MAX_ROWS:
        raise _too_long()
    return Columns(cells, np.array(lines, np.int64), delimiter)


def _is_empty(row: Sequence[Any]) -> bool:
    for cell in row:
        is_filled = cell.strip() if type(cell) is str else cell is not None
        if is_filled:
            return False
    return True
