"""A sweep's folder: `sweep.json` says whose it is, `pieces/` holds finished rows, `results.csv` the table."""

import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from types import CodeType
from typing import Any

import joblib
import pandas as pd

from cbp_baselines.report.tables import write_csv
from cbp_gym import files
from cbp_gym.errors import InputError

FORMAT_VERSION = 1
Row = dict[str, Any]
_CONSTANT = (int, float, str, bytes, tuple, Path, type(None))


class SweepStore:
    def __init__(self, out: files.PathLike, function: Callable[..., Any], instances: list[Row]) -> None:
        self._folder = Path(out)
        manifest = self._folder / "sweep.json"
        own = {
            "format_version": FORMAT_VERSION,
            "function": _name(function),
            "code": _digest(_behaviour(function)),
            "instances": len(instances),
            "grid": _digest(instances),
        }
        if manifest.exists():
            stored = files.read_json(manifest, FORMAT_VERSION)
            differs = [key for key in ("function", "code", "grid") if stored.get(key) != own[key]]
            if differs:
                raise InputError(
                    f"{out} holds another sweep's results, with a different {differs[0]} ({stored.get('instances')} "
                    f"instances of {stored.get('function')}). Choose another folder, or remove that one."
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


def _digest(value: Any) -> str:
    def encoded(each: Any) -> Any:
        if callable(each):
            return [_name(each), _behaviour(each)]
        return each.tolist() if hasattr(each, "tolist") else str(each) if isinstance(each, Path) else joblib.hash(each)

    return hashlib.sha256(json.dumps(value, default=encoded).encode()).hexdigest()[:24]


def _name(function: Any) -> str:
    if isinstance(function, functools.partial):
        return _name(function.func)
    return str(getattr(function, "__qualname__", type(function).__qualname__))


def _behaviour(function: Any) -> Any:
    """What tells two functions of one name apart: their code, and the constants bound to them."""
    if isinstance(function, functools.partial):
        return [_behaviour(function.func), function.args, function.keywords]
    if str(getattr(function, "__module__", "")).startswith(("cbp_baselines.", "cbp_agents.")):
        return None  # The package's own studies stay readable across releases.
    if not hasattr(function, "__code__"):
        return {
            name: value for name, value in getattr(function, "__dict__", {}).items() if isinstance(value, _CONSTANT)
        }
    bound = [cell.cell_contents for cell in function.__closure__ or ()]
    bound += [function.__globals__.get(name) for name in function.__code__.co_names]
    bound += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return [_code(function.__code__), [value for value in bound if isinstance(value, _CONSTANT)]]


def _code(code: CodeType) -> Any:
    constants = [
        _code(each)
        if isinstance(each, CodeType)
        else sorted(map(repr, each))
        if isinstance(each, frozenset)
        else repr(each)
        for each in code.co_consts
    ]
    return [code.co_code.hex(), code.co_names, constants]
