"""Recognise a log's header, and find each wanted column in it.

`wanted` maps each role (time, rate, wear or unit) to the name of its column.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cbp_gym.errors import InputError, unknown_name

# The most that a message shows of a header.
_MAX_NAMES = 60
_MAX_NAME_LENGTH = 40


class MissingColumnError(InputError):
    def __init__(self, role: str, message: str) -> None:
        super().__init__(role, message)
        self.role = role

    def __str__(self) -> str:
        _, message = self.args
        return str(message)


class HeaderScore(NamedTuple):
    """How well a row serves as the header: first by the wanted names in it, then by its cells that hold words."""

    wanted_names: int
    words: int


def header_score(row: Sequence[Any], wanted: Mapping[str, str]) -> HeaderScore:
    names = [_normalised(cell) for cell in row if cell is not None]
    return HeaderScore(
        wanted_names=sum(_normalised(name) in names for name in wanted.values()),
        words=sum(name[:1].isalpha() for name in names),
    )


def header_width(header: Sequence[Any]) -> int:
    """The number of cells up to the last one with a name."""
    return max(index for index, cell in enumerate(header) if _is_name(cell)) + 1


def locate_columns(header: Sequence[Any], wanted: Mapping[str, str]) -> dict[str, int]:
    """The index of each role's column. An exact name goes before one that differs in case or spacing."""
    indices: dict[str, int] = {}
    for role, name in wanted.items():
        alike = [index for index, cell in enumerate(header) if _normalised(cell) == _normalised(name)]
        exact = [index for index in alike if header[index] == name]
        matches = exact or alike
        if not matches:
            raise _missing_column(header, role, name)
        if len(matches) > 1:
            raise InputError(f"The log has {len(matches)} columns named {name!r}. Rename all but the {role} column.")
        (index,) = matches
        if index in indices.values():
            raise InputError(f"The column {name!r} is named for two roles. Give --{role} a column of its own.")
        indices[role] = index
    return indices


def _normalised(name: Any) -> str:
    """A name without case, spaces, underscores, hyphens or invisible characters."""
    folded = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", folded)


def _is_name(cell: Any) -> bool:
    return cell is not None and str(cell).strip() != ""


def _missing_column(header: Sequence[Any], role: str, name: str) -> MissingColumnError:
    names = [str(cell).strip()[:_MAX_NAME_LENGTH] for cell in header[:_MAX_NAMES] if _is_name(cell)]
    message = f"{unknown_name('column', name, names)} Name the {role} column with --{role}."
    if role == "unit":
        message += ' For a log of one unit, pass --unit "".'
    return MissingColumnError(role, message)
