"""A sweep's folder: `sweep.json` says whose it is, `pieces/` holds finished rows, `results.csv` the table."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import cbp_gym
from cbp_baselines.report.tables import write_csv
from cbp_baselines.sweeps import fingerprint
from cbp_baselines.sweeps.settings import settings_of
from cbp_gym import files
from cbp_gym.errors import InputError

FORMAT_VERSION = 1
_FIRST_RELEASE = "0.1.0"  # Its pieces name no version.
Row = dict[str, Any]


class SweepStore:
    """Claims the folder `out` for a sweep, or reopens it if the same function and grid began it."""

    def __init__(self, out: files.PathLike, function: Callable[..., Any], instances: list[Row]) -> None:
        folder = Path(out)
        self._pieces = folder / "pieces"
        self._results = folder / "results.csv"
        manifest_path = folder / "sweep.json"
        manifest = _manifest(function, instances)
        if manifest_path.exists():
            stored = files.read_json(manifest_path, FORMAT_VERSION)
            if not self._pieces.exists() and self._all_failed():  # So mending the function costs no new folder.
                files.write_file(manifest_path, files.to_json(manifest))
                return
            _refuse_another_sweep(out, stored, manifest)
            _warn_of_changed_variables(out, stored, manifest)
        elif self._results.exists() or self._pieces.exists() or folder.is_file():
            raise InputError(f"{out} holds results of unknown origin. Choose another folder, or remove them.")
        else:
            files.write_file(manifest_path, files.to_json(manifest))

    def _all_failed(self) -> bool:
        """Whether the table of a finished sweep gives a failure in every row."""
        try:
            return bool(pd.read_csv(self._results)["failure"].notna().all())
        except (OSError, ValueError, KeyError):
            return False

    def load(self) -> dict[int, Row]:
        """The stored results, by each instance's place in the grid."""
        rows: dict[int, Row] = {}
        versions = set()
        for path in sorted(self._pieces.glob("*.json")):
            try:
                piece = files.read_json(path, FORMAT_VERSION)
                rows |= {int(index): dict(row) for index, row in piece["rows"].items()}
            except (InputError, KeyError, TypeError, ValueError, AttributeError):
                continue  # A damaged piece is computed again.
            versions.add(str(piece.get("package_version", _FIRST_RELEASE)))
        others = sorted(versions - {cbp_gym.__version__})
        if others:
            warnings.warn(
                f"{self._pieces.parent} holds rows from cbp-gym {', '.join(others)}, and this is "
                f"{cbp_gym.__version__}. They are reused, so choose another folder to compute them anew.",
                stacklevel=3,
            )
        return rows

    def add(self, rows: dict[int, Row]) -> None:
        """Store `rows` as one piece, named by its first instance."""
        if rows:
            piece = json.dumps({"format_version": FORMAT_VERSION, "package_version": cbp_gym.__version__, "rows": rows})
            files.write_file(self._pieces / f"{min(rows):07}.json", piece)

    def finish(self, table: pd.DataFrame) -> None:
        write_csv(self._results, table)


def begun_part(out: files.PathLike, instances: list[Row]) -> list[Row] | None:
    """The first few or all of these instances, if the sweep in `out` is of just those, and otherwise None."""
    manifest_path = Path(out) / "sweep.json"
    stored = files.read_json(manifest_path, FORMAT_VERSION) if manifest_path.exists() else {}
    count = stored.get("instances")
    is_start = type(count) is int and stored.get("grid") == fingerprint.digest(instances[:count])
    return instances[:count] if is_start else None


def extend_grid(out: files.PathLike, instances: list[Row]) -> None:
    """If the sweep in `out` is of the first few of these instances, make it one of them all. Its rows stay."""
    if begun_part(out, instances) not in (None, instances):
        manifest_path = Path(out) / "sweep.json"
        extended = {"instances": len(instances), "grid": fingerprint.digest(instances)}
        files.write_file(manifest_path, files.to_json(files.read_json(manifest_path, FORMAT_VERSION) | extended))


def _manifest(function: Callable[..., Any], instances: list[Row]) -> dict[str, Any]:
    """The content of `sweep.json`."""
    settings = settings_of(function)
    return {
        "format_version": FORMAT_VERSION,
        "function": fingerprint.name(function),
        "code": fingerprint.digest(function),
        "instances": len(instances),
        "grid": fingerprint.digest(instances),
        "constants": settings.constants,
        "containers": settings.containers,
        "variables": fingerprint.variables(function),
    }


def _changed(stored: dict[str, str], current: dict[str, str]) -> list[str]:
    return [name for name, digest in stored.items() if digest != current.get(name)]


def _refuse_another_sweep(out: files.PathLike, stored: dict[str, Any], current: dict[str, Any]) -> None:
    for key in ("function", "code", "grid"):
        if stored.get(key) != current[key]:
            raise InputError(
                f"{out} holds another sweep's results, with a different {key} ({stored.get('instances')} "
                f"instances of {stored.get('function')}). Choose another folder, or remove that one."
            )
    changed = _changed(stored.get("constants", {}), current["constants"])  # Release 0.1.0 listed none.
    if changed:
        raise InputError(
            f"{out} holds another sweep's results: the function reads {', '.join(changed)}, which changed since. "
            "Choose another folder, or remove that one."
        )


def _warn_of_changed_variables(out: files.PathLike, stored: dict[str, Any], current: dict[str, Any]) -> None:
    key = "containers" if "containers" in stored else "variables"  # Release 0.1.0 listed only the latter.
    changed = _changed(stored.get(key, {}), current[key])
    if changed:
        warnings.warn(
            f"The function reads {', '.join(changed)}, which changed since {out} was begun. Its stored rows "
            "are reused, so choose another folder if they depend on that.",
            stacklevel=4,  # Past `SweepStore` and `sweep`, to the user's call.
        )
