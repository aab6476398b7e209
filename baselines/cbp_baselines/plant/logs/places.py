"""Where a row came from, for messages."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbp_gym.arrays import Array

_MAX_NAMED = 10


@dataclass(frozen=True)
class RowOrigins:
    """Each row's place.

    Attributes:
        lines: Its line in its file, (rows,).
        files: The index of its file among `names`, (rows,).
        names: The files' names. A log of one file has one empty name.
    """

    lines: Array
    files: Array
    names: list[str]

    def of(self, row: int) -> str:
        """Such as "line 5", or "line 5 of pump.csv"."""
        return f"line {self._number(row)}"

    def listed(self, rows: Array) -> str:
        """The first few of these rows, such as "line 5, 9"."""
        named = ", ".join(self._number(row) for row in np.asarray(rows)[:_MAX_NAMED])
        rest = len(rows) - _MAX_NAMED
        return f"line {named} and {rest:,} more" if rest > 0 else f"line {named}"

    def only(self, rows: Array) -> Self:
        return replace(self, lines=self.lines[rows], files=self.files[rows])

    def _number(self, row: int) -> str:
        name = self.names[self.files[row]]
        return f"{self.lines[row]} of {name}" if name else str(self.lines[row])
