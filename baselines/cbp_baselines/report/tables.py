"""Tables as files."""

import json
from typing import Any

import pandas as pd

from cbp_gym import files

# A spreadsheet runs text that starts like a formula. A leading apostrophe keeps it text.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _safe_cell(cell: Any) -> Any:
    """A container as JSON, and text so that no spreadsheet runs it."""
    if isinstance(cell, dict | list | tuple):
        return json.dumps(files.plain(cell), default=repr)
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def write_csv(path: files.PathLike, table: pd.DataFrame, digits: int | None = None) -> None:
    files.write_file(path, csv_text(table, digits))


def csv_text(table: pd.DataFrame, digits: int | None = None) -> str:
    """`table` without its index. Floats keep `digits` significant digits, or by default all."""
    safe = table.copy()
    for column in table.select_dtypes(exclude=["number", "bool"]):
        safe[column] = table[column].map(_safe_cell)
    safe = safe.rename(columns=_safe_cell)
    float_format = None if digits is None else f"%.{digits}g"
    return str(safe.to_csv(index=False, lineterminator="\n", float_format=float_format))
