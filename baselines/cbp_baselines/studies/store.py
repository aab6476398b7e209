"""A sweep's folder: `sweep.json` says whose it is, `pieces/` holds finished rows, `results.csv` the table."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_baselines.report.tables import write_csv
from cbp_baselines.studies import fingerprint
from cbp_gym import files
from cbp_gym.errors import InputError

FORMAT_VERSION = 1
Row = dict[str, Any]


class SweepStore:
    def __init__(self, out: files.PathLike, function: Callable[..., Any], instances: list[Row]) -> None:
        self._folder = Path(out)
        manifest = self._folder / "sweep.json"
        own: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "function": fingerprint.name(function),
            "code": fingerprint.digest(function),
            "instances": len(instances),
            "grid": fingerprint.digest(instances),
            "variables": fingerprint.variables(function),
        }
        if manifest.exists():
            stored = files.read_json(manifest, FORMAT_VERSION)
            differs = [key for key in ("function", "code", "grid") if stored.get(key) != own[key]]
            if differs:
                raise InputError(
                    f"{out} holds another sweep's results, with a different {differs[0]} ({stored.get('instances')} "
                    f"instances of {stored.get('function')}). Choose another folder, or remove that one."
                )
            changed = [name for name, held in stored.get("variables", {}).items() if held != own["variables"].get(name)]
            if changed:
                warnings.warn(
                    f"The function reads {', '.join(changed)}, which changed since {out} was begun. Its stored rows "
                    "are reused, so choose another folder if they depend on that.",
                    stacklevel=3,
                )
        elif (self._folder / "results.csv").exists() or (self._folder / "pieces").exists() or self._folder.is_file():
            raise InputError(f"{out} holds results of unknown origin. Choose another folder, or remove them.")
        else:
            files.write_file(manifest, files.to_json(own))

    def load(self) -> dict[int, Row]:
        rows: dict[int, Row] = {}
        for path in sorted((self._folder / "pieces").glob("*.json")):
            try:
                rows |= {int(index): dict(row) for index, row in files.read_json(path, FORMAT_VERSION)["rows"].items()}
            except (InputError, KeyError, TypeError, ValueError, AttributeError):
                continue  # A damaged piece is computed again.
        return rows

    def add(self, rows: dict[int, Row]) -> None:
        if rows:
            piece = json.dumps({"format_version": FORMAT_VERSION, "rows": rows})
            files.write_file(self._folder / "pieces" / f"{min(rows):07}.json", piece)

    def finish(self, table: pd.DataFrame) -> None:
        write_csv(self._folder / "results.csv", table)
