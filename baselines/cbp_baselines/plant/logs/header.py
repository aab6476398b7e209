"""Recognise a log's header, and find each wanted column in it.

`wanted` maps each role (such as time or wear) to the name of its column.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cbp_baselines.plant.logs.cells import printable
from cbp_gym.errors import InputError, unknown_name

# The most that a message shows of a header.
_MAX_NAMES = 60
_MAX_NAME_LENGTH = 40
_REMEDIES = {
    "time": "Name the time column with --time.",
    "wear": "Name the wear column with --wear. If each unit has a column of its own, pass --wide.",
    "rate": 'Name the rate column with --rate. For a log with one rate throughout, pass --rate "".',
    "unit": 'Name the unit column with --unit. For a log of one unit, pass --unit "".',
    "replacements": "--replacements takes a column, guess or none.",
    "where": "--where takes COLUMN=VALUE.",
}


class HeaderScore(NamedTuple):
    """How well a row serves as the header: first by the wanted names in it, then by its cells that hold words."""

    wanted_names: int
    words: int


def header_score(row: Sequence[Any], wanted: Mapping[str, str]) -> HeaderScore:
    names = [normalised(cell) for cell in row if cell is not None]
    return HeaderScore(
        wanted_names=sum(normalised(name) in names for name in wanted.values()),
        words=sum(name[:1].isalpha() for name in names),
    )


def header_width(header: Sequence[Any]) -> int:
    """The number of cells up to the last one with a name."""
    return max(index for index, cell in enumerate(header) if is_name(cell)) + 1


def find_column(header: Sequence[Any], name: str, role: str) -> int | None:
    """The column's index, if there is one. An exact name goes before one that differs in case or spacing."""
    alike = [index for index, cell in enumerate(header) if is_name(cell) and normalised(cell) == normalised(name)]
    exact = [index for index in alike if header[index] == name]
    matches = exact or alike
    if len(matches) > 1:
        raise InputError(f"The log has {len(matches)} columns named {name!r}. Rename all but the one for --{role}.")
    return matches[0] if matches else None


def normalised(name: Any) -> str:
    """A name without case, spaces, underscores, hyphens or invisible characters."""
    folded = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", folded)


def is_name(cell: Any) -> bool:
    return cell is not None and str(cell).strip() != ""


def missing_column(header: Sequence[Any], role: str, name: str) -> InputError:
    names = [printable(str(cell).strip()[:_MAX_NAME_LENGTH]) for cell in header[:_MAX_NAMES] if is_name(cell)]
    return InputError(f"{unknown_name('column', name, names)} {_REMEDIES[role]}")
