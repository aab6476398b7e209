"""The folders of releases 0.1 and 0.2, which hold one digest of the whole grid and know a row by its place in that."""

import hashlib
import io
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.report.tables import csv_text
from cbp_baselines.sweeps.fingerprint import POLICY_SETTINGS
from cbp_baselines.sweeps.kinds import ENV_TYPES
from cbp_gym.envs.unwrapping import unwrap

Row = dict[str, Any]


class _BytecodeError(Exception):
    """The digest of this value held bytecode."""


def released_places(folder: Path, manifest: dict[str, Any], instances: list[Row]) -> list[int] | None:
    """The place among `instances` of each of the folder's. None if its grid is not among them.

    A grid that holds functions has a digest that cannot be made again. It is known by its size and its table.
    """
    count = manifest.get("instances")
    for places in _candidates(folder, instances, count if type(count) is int else 0):
        try:
            if len(places) == count and released_digest([instances[place] for place in places]) == manifest.get("grid"):
                return places
        except _BytecodeError:
            if places == _places_in_table(folder, instances, unless_finished=places if len(instances) == count else []):
                return places
    return None


def _candidates(folder: Path, instances: list[Row], count: int) -> Iterator[list[int]]:
    first = list(range(min(count, len(instances))))
    yield first
    yield _places_in_table(folder, instances, first)


def _places_in_table(folder: Path, instances: list[Row], unless_finished: list[int]) -> list[int]:
    """By the arguments in `results.csv`, which only a finished sweep has."""
    grid = pd.DataFrame(instances)
    with suppress(OSError, ValueError, KeyError):
        given, stored = (_cells(table, list(grid)) for table in (io.StringIO(csv_text(grid)), folder / "results.csv"))
        places: dict[tuple[str, ...], list[int]] = {}
        for place, cells in enumerate(given):
            places.setdefault(cells, []).append(place)
        return [places[cells].pop(0) for cells in stored if places.get(cells)]
    return unless_finished


def _cells(table: Any, columns: list[str]) -> list[tuple[str, ...]]:
    """Without what differs for equal arguments: a function's address, and the ".0" of a column that has fractions."""
    texts = pd.read_csv(table, dtype=str, keep_default_na=False)[columns].replace(r" at 0x\w+|\.0$", "", regex=True)
    return list(texts.itertuples(index=False, name=None))


def released_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=_described, skipkeys=True).encode()).hexdigest()[:24]


def _described(value: Any) -> Any:
    if isinstance(value, ReferencePolicy):
        return [value.name, value.problem, *(getattr(value, setting, None) for setting in POLICY_SETTINGS)]
    if isinstance(value, ENV_TYPES):
        env = unwrap(value)
        return [env.problem.to_arguments(), [type(wrapper).__name__ for wrapper in env.wrappers]]
    if callable(value):
        raise _BytecodeError
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else joblib.hash(value)
