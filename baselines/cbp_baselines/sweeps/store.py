"""A sweep's folder: `sweep.json` says whose it is, `pieces/` holds finished rows, `results.csv` the table.

Each instance that the folder has met has a slot, which is known by a digest of its arguments. Pieces hold rows by slot.
"""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import cbp_gym
from cbp_baselines.report.tables import write_csv
from cbp_baselines.sweeps import fingerprint
from cbp_baselines.sweeps.fingerprint import Fingerprint
from cbp_baselines.sweeps.format_1 import released_places
from cbp_baselines.sweeps.reads import ARGUMENT
from cbp_baselines.sweeps.sources import changed_files, users_sources
from cbp_gym import files
from cbp_gym.errors import InputError

FORMAT_VERSION = 2
_PIECE_FORMAT_VERSION = 1
_FIRST_RELEASE = "0.1.0"  # Its pieces name no version.
_REMEDY = "Choose another folder, or remove that one."
_REUSED = "Its stored rows are reused, so choose another folder if they depend on that."
Row = dict[str, Any]


@dataclass(frozen=True)
class Part:
    """Something that rows depend on beside their arguments. It may change only while none of those is stored.

    Attributes:
        label: What messages call it, and the folder knows it by.
        fingerprint: What it is now.
        places: Those of the instances that depend on it, or None for all.
        remedy: For a change.
    """

    label: str
    fingerprint: Fingerprint
    places: Sequence[int] | None = None
    remedy: str = _REMEDY


@dataclass(frozen=True)
class Identity:
    """Whose a folder is.

    Attributes:
        function: Its name.
        parts: The function itself, or what it is made of.
        check_released: Refuses a folder of format 1, from its manifest and its instances with any results.
    """

    function: str
    parts: Sequence[Part]
    check_released: Callable[[dict[str, Any], list[Row]], None] | None = None


def value_part(label: str, value: Any) -> Part:
    return Part(label, Fingerprint(f"{value!r:.60}", fingerprint.digest(value)))


class SweepStore:
    """Claims the folder `out` for a sweep, or reopens it for any grid. The caller holds the folder's lock."""

    def __init__(self, out: files.PathLike, identity: Identity, instances: list[Row]) -> None:
        self._folder = Path(out)
        self._pieces = self._folder / "pieces"
        self._results = self._folder / "results.csv"
        self._manifest_path = self._folder / "sweep.json"
        self._warning_texts: list[str] = []
        if not self._manifest_path.exists() and (self._results.exists() or self._pieces.exists()):
            unknown = self._results if self._results.exists() else self._pieces
            raise InputError(f"{unknown} holds results of unknown origin. Choose another folder, or remove them.")

        stored = files.read_json(self._manifest_path, FORMAT_VERSION) if self._manifest_path.exists() else {}
        self._rows = self._read_pieces()
        keys = _keys(instances)
        # With no rows, as when every instance failed, nothing is lost. So mending the function costs no new folder.
        self._manifest = (
            self._reopened(stored, identity, instances, keys) if self._rows else _new_manifest(identity, [])
        )
        slots = {key: slot for slot, key in enumerate(self._manifest["instances"])}
        self._slots = [slots.setdefault(key, len(slots)) for key in keys]
        self._manifest["instances"] = list(slots)
        for part in identity.parts:
            self._enter(part)

        earlier = self._manifest["sources"]
        if changed := changed_files(earlier, users_sources(earlier)):
            self._warning_texts.append(f"{', '.join(changed)} changed since {out} was begun. {_REUSED}")
        self._write_manifest()

    def load(self) -> tuple[dict[int, Row], list[str]]:
        """The stored results by each instance's place in the grid, and what a user of those must know."""
        rows = {place: self._rows[slot] for place, slot in enumerate(self._slots) if slot in self._rows}
        return rows, self._warning_texts

    def add(self, rows: dict[int, Row]) -> None:
        """Store `rows`, by place, as one piece that is named by its first slot."""
        if rows:
            by_slot = {self._slots[place]: row for place, row in rows.items()}
            piece = {"format_version": _PIECE_FORMAT_VERSION, "package_version": cbp_gym.__version__, "rows": by_slot}
            files.write_file(self._pieces / f"{min(by_slot):07}.json", json.dumps(piece))

    def finish(self, table: pd.DataFrame) -> None:
        write_csv(self._results, table)
        self._write_manifest()  # The function may have imported more of the user's files.

    def _write_manifest(self) -> None:
        self._manifest["sources"] = users_sources({}) | self._manifest["sources"]
        files.write_file(self._manifest_path, json.dumps(self._manifest))

    def _read_pieces(self) -> dict[int, Row]:
        rows: dict[int, Row] = {}
        versions = set()
        for path in sorted(self._pieces.glob("*.json")):
            try:
                piece = files.read_json(path, _PIECE_FORMAT_VERSION)
                rows |= {int(slot): dict(row) for slot, row in piece["rows"].items()}
            except (InputError, KeyError, TypeError, ValueError, AttributeError):
                continue  # A damaged piece is computed again.
            versions.add(str(piece.get("package_version", _FIRST_RELEASE)))
        if others := sorted(versions - {cbp_gym.__version__}):
            self._warning_texts.append(
                f"{self._folder} holds rows from cbp-gym {', '.join(others)}, and this is {cbp_gym.__version__}. They "
                "are reused, so choose another folder to compute them anew."
            )
        return rows

    def _reopened(
        self, stored: dict[str, Any], identity: Identity, instances: list[Row], keys: list[str]
    ) -> dict[str, Any]:
        """The stored manifest, in today's format."""
        if stored.get("function") != identity.function:
            raise InputError(
                f"{self._manifest_path} is another sweep's, with a different function ({stored.get('function')}). "
                + _REMEDY
            )
        if stored["format_version"] == FORMAT_VERSION:
            if not all(isinstance(stored.get(key), type(empty)) for key, empty in _new_manifest(identity, []).items()):
                raise InputError(f"{self._manifest_path} is damaged. Restore it, or choose another folder.")
            return stored

        places = released_places(self._folder, stored, instances)
        if places is None:
            raise InputError(
                f"{self._folder} holds another sweep's results, with a different grid ({stored.get('instances')} "
                "instances). It is from an earlier release: resume it once with its own grid, and it can then grow."
            )
        if identity.check_released:
            identity.check_released(
                stored, [self._rows.get(slot, {}) | instances[place] for slot, place in enumerate(places)]
            )
        self._warning_texts.append(
            f"{self._folder} is from an earlier release, and is known by its function's name and its grid alone. The "
            "code of any function, the values that it reads and the content of any scenario file were not checked."
        )
        return _new_manifest(identity, [keys[place] for place in places])

    def _enter(self, part: Part) -> None:
        """Hold a part to what it was for its stored rows."""
        stored = self._manifest["parts"].get(part.label)
        slots = None if part.places is None else {self._slots[place] for place in part.places}
        if stored and (stored["slots"] is None or not self._rows.keys().isdisjoint(stored["slots"])):
            self._compare(part, Fingerprint(**stored["fingerprint"]))
            if slots is not None:
                stored["slots"] = sorted(slots.union(stored["slots"]))
        else:
            listed = None if slots is None else sorted(slots)
            self._manifest["parts"][part.label] = {"fingerprint": asdict(part.fingerprint), "slots": listed}
        if part.fingerprint.lacks_source:
            self._warning_texts.append(
                f"There is no source of {part.label}, so {self._folder} knows it by its name alone, and will not "
                "notice a change. Put it in a file, or pass another version= after each change."
            )

    def _compare(self, part: Part, before: Fingerprint) -> None:
        now = part.fingerprint
        known_before, known_now = (each.constants | each.containers for each in (before, now))
        change = None
        if before.name != now.name:
            change = f"was {before.name}, and is {now.name}"
        elif before.code != now.code and not (before.lacks_source or now.lacks_source):
            change = "has changed since"
        elif changed := ", ".join(key for key in sorted(known_before.keys() ^ known_now) if key.startswith(ARGUMENT)):
            change = f"has gained or lost {changed}"
        elif changed := _changed(before.constants, now.constants, now.lacks_source):
            change = f"reads {changed}, which changed since"
        if change:
            raise InputError(f"{self._folder} holds another sweep's results: {part.label} {change}. {part.remedy}")
        if changed := _changed(before.containers, now.containers, now.lacks_source):
            self._warning_texts.append(
                f"{part.label[0].upper()}{part.label[1:]} reads {changed}, which changed since {self._folder} was "
                f"begun. {_REUSED}"
            )


def _changed(before: dict[str, str], now: dict[str, str], may_lack: bool) -> str:
    """The names whose value is another. One that is gone counts too, unless `now` may lack some for want of source."""
    return ", ".join(name for name in before if before[name] != now.get(name) and (name in now or not may_lack))


def _new_manifest(identity: Identity, keys: list[str]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "function": identity.function,
        "parts": {},
        "sources": {},
        "instances": keys,
    }


def _keys(instances: list[Row]) -> list[str]:
    """An instance that a grid repeats is run as often, so each repeat has a key of its own."""
    seen: Counter[str] = Counter()
    keys = []
    for arguments in instances:
        key = fingerprint.digest(sorted(arguments.items()))
        keys.append(f"{key}-{seen[key]}" if seen[key] else key)
        seen[key] += 1
    return keys


def begun_part(out: files.PathLike, instances: list[Row]) -> list[Row] | None:
    """The first few or all of these instances, if the sweep in `out` is of just those, and otherwise None."""
    manifest_path = Path(out) / "sweep.json"
    if not manifest_path.exists():
        return None
    stored = files.read_json(manifest_path, FORMAT_VERSION)
    if stored["format_version"] < FORMAT_VERSION:
        places = released_places(Path(out), stored, instances)
        return instances[: len(places)] if places and places == list(range(len(places))) else None
    first = instances[: len(stored.get("instances", ()))]
    return first if _keys(first) == stored.get("instances") else None
