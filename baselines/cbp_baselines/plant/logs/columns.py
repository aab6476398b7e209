"""Read the wanted columns from a CSV file, an Excel workbook or a DataFrame."""

import csv
import io
import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cbp_baselines.plant.logs.header import HeaderScore, header_score, header_width
from cbp_baselines.plant.logs.layout import ColumnRoles, find_layout
from cbp_baselines.plant.logs.log_format import LogFormat
from cbp_baselines.progress import track_progress
from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, unknown_name

MAX_BYTES = 300_000_000
MAX_ROWS = 5_000_000
_LINES_A_SHOWING = 4096
_SHEET_BYTES_A_ROW = 20  # For a sheet that does not state its size
_DELIMITERS = ",;\t|"
_FULL_ROW = 4  # Cells: a unit, a time, a rate and a wear. Later ones may be left off.
_NUMBER_OR_DATE = re.compile(r"[-+]?[\d.][\d.,:/ TZe+-]*")
# How much of a file is searched for the header.
_HEAD_LINES = 100
_HEAD_CHARACTERS = 10_000_000
_HEAD_LINE_CHARACTERS = 100_000
# The first bytes of a file.
_XLSX_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"

_NumberedRows = Iterator[tuple[int, Sequence[Any]]]
_Locate = Callable[[Sequence[Any]], ColumnRoles]


@dataclass(frozen=True)
class Columns:
    """The wanted columns, not yet parsed.

    Attributes:
        layout: What each column is.
        cells: Each column's cells, by its index in the header.
        lines: Each row's line in the file, (rows,).
        delimiter: Empty unless the file is text.
    """

    layout: ColumnRoles
    cells: dict[int, pd.Series]
    lines: Array
    delimiter: str = ""


def read_columns(log: Any, form: LogFormat, optional_unit: bool) -> Columns:
    """A file's content tells its kind, whatever its name. With `optional_unit`, the units need no column."""
    wanted = form.column_names()
    locate = partial(find_layout, form=form, optional_unit=optional_unit)
    if isinstance(log, pd.DataFrame):
        return _from_data_frame(log, locate)
    if not isinstance(log, str | os.PathLike):
        raise InputError(
            f"A log is the path of a CSV or Excel file, a DataFrame, or a list of them, not {type(log).__name__}."
        )
    content = files.read_bytes(log, MAX_BYTES)
    if content.startswith(_XLSX_SIGNATURE):
        return _from_workbook(log, content, wanted, locate, form.sheet)
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError(f"{log} is an old or encrypted Excel file. Save it as plain .xlsx or as CSV.")
    if form.sheet is not None:
        raise InputError(f"{log} is not an Excel workbook, so it has no sheets. Drop --sheet.")
    text = files.decode_text(content).rstrip("\x1a\0")  # DOS's end-of-file mark, and padding.
    # Text in another encoding may pass for UTF-16, and then has no line ends.
    if not text.strip() or "\0" in text or "\n" not in text:
        raise InputError(
            f"{log} is empty, or not lines of text in a usual encoding. "
            "Save it as CSV in UTF-8 or as an Excel file, with a row a reading."
        )
    check_length(text.count("\n") - _HEAD_LINES)
    return _from_text(text, wanted, locate)


def check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"The log has over {MAX_ROWS:,} rows, which is the limit. Fit a sample of its units.")


def _from_data_frame(table: pd.DataFrame, locate: _Locate) -> Columns:
    check_length(len(table))
    layout = locate(list(table.columns))
    cells = {index: table.iloc[:, index] for index in layout.indices()}
    return Columns(layout, cells, lines=np.arange(1, len(table) + 1))


class _TextHeader(NamedTuple):
    score: HeaderScore
    lines_above: int
    delimiter: str


def _from_text(text: str, wanted: Mapping[str, str], locate: _Locate) -> Columns:
    header = _text_header(text, wanted)
    try:
        return _collect(_csv_rows(text, header), locate, header.delimiter, expected_lines=text.count("\n"))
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
    line = header.lines_above
    width = 0
    try:
        for row in reader:
            width = width or len(row)
            first_line = line + 1
            line = header.lines_above + reader.line_num
            if line > first_line and any(_holds_rows(cell, header.delimiter, width) for cell in row):
                raise InputError(f"The quote on line {first_line} is never closed. Check the log's quotes.")
            yield line, row
    except csv.Error as error:
        raise csv.Error(f"{error}, in the row that starts on line {line + 1}") from None


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a quoted cell has swallowed rows of the log, as against holding a note of several lines."""
    lines = [line for line in cell.split("\n") if line.strip(delimiter + " ")]
    rows = 0
    for line in lines:
        parts = line.split(delimiter)
        numbers = [part for part in parts if _NUMBER_OR_DATE.fullmatch(part.strip(' "'))]
        if len(numbers) >= 2 and len(parts) >= min(width, _FULL_ROW):
            rows += 1
    return rows > 0 and rows >= len(lines) / 2


class _SheetHeader(NamedTuple):
    score: HeaderScore
    lines_above: int
    worksheet: Any


def _from_workbook(path: Any, content: bytes, wanted: Mapping[str, str], locate: _Locate, sheet: str | None) -> Columns:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            stated_lines = {worksheet.title: worksheet.max_row for worksheet in book.worksheets}
            header = _workbook_header(book, wanted, sheet)
            expected_lines = stated_lines[header.worksheet.title] or len(content) // _SHEET_BYTES_A_ROW
            rows = enumerate(header.worksheet.iter_rows(values_only=True), start=1)
            return _collect(itertools.islice(rows, header.lines_above, None), locate, "", expected_lines)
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
    most_names = max(header.score.wanted_names for header in headers)
    complete = [header.worksheet.title for header in headers if header.score.wanted_names == most_names]
    if most_names and len(complete) > 1:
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


def _collect(rows: _NumberedRows, locate: _Locate, delimiter: str, expected_lines: int) -> Columns:
    """The first row is the header. Empty rows and repeats of the header are passed over."""
    _, header = next(rows, (0, []))
    layout = locate(header)
    width = header_width(header)
    cells: dict[int, list[Any]] = {index: [] for index in layout.indices()}
    lines = []
    with track_progress("Reading the log", expected_lines) as show:
        for line, row in rows:
            if line % _LINES_A_SHOWING == 0:
                show(line)
            if row == header or _is_empty(row):
                continue
            if delimiter and len(row) > width and not _is_empty(row[width:]):
                raise InputError(
                    f"Line {line} has {len(row)} cells, and the header names {width}. Name every column, and put "
                    f"quotes around any cell that holds a {delimiter!r}."
                )
            for index, column in cells.items():
                column.append(row[index] if index < len(row) else None)
            lines.append(line)
    check_length(len(lines))
    series = {index: pd.Series(column, dtype=object) for index, column in cells.items()}
    return Columns(layout, series, np.array(lines, np.int64), delimiter)


def _is_empty(row: Sequence[Any]) -> bool:
    for cell in row:
        is_filled = cell.strip() if type(cell) is str else cell is not None
        if is_filled:
            return False
    return True
