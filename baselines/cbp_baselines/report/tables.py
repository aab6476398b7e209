"""Tables as files."""

import json
from typing import Any

import pandas as pd

from cbp_gym import files


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula. A leading apostrophe keeps it text."""
    if isinstance(cell, dict | list | tuple):
        return json.dumps(files.plain(cell), default=repr)
    return (
        f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else cell
    )


def write_csv(path: files.PathLike, table: pd.DataFrame, digits: int | None = None) -> None:
    safe = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        safe[name] = table[name].map(_as_text)
    text = safe.rename(columns=_as_text).to_csv(
        index=False, lineterminator="\n", float_format=digits and f"%.{digits}g"
    )
    files.write_file(path, text)
