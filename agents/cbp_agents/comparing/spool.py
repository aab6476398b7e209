"""An array that is written step by step and read episode by episode, and lies on disk in between."""

import math
import tempfile
import weakref

import numpy as np
from numpy.typing import DTypeLike

from cbp_gym.arrays import Array


class Spool:
    """Each step adds a line for each of the `episodes`.

    Attributes:
        line_shape: Of one episode at one step.
        dtype: Of its entries.
        steps: How many it has.
    """

    def __init__(self, episodes: int, line_shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.line_shape = line_shape
        self.dtype = np.dtype(dtype)
        self.steps = 0
        self._episodes = episodes
        self._line_bytes = math.prod(line_shape) * self.dtype.itemsize
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this does)
        weakref.finalize(self, self._file.close)

    @classmethod
    def beginning_with(cls, lines: Array) -> "Spool":
        spool = cls(len(lines), lines.shape[1:], lines.dtype)
        spool.append(lines)
        return spool

    @property
    def bytes_an_episode(self) -> int:
        return self.steps * self._line_bytes

    def append(self, lines: Array) -> None:
        self._file.write(np.ascontiguousarray(lines, self.dtype).data)
        self.steps += 1

    def read(self, episodes: slice) -> Array:
        """Shape (episodes, steps, ...). Nothing may be appended after this."""
        first, last, _ = episodes.indices(self._episodes)
        by_step = np.empty((self.steps, last - first, *self.line_shape), self.dtype)
        for step, lines in enumerate(by_step):
            self._file.seek((step * self._episodes + first) * self._line_bytes)
            self._file.readinto(lines.data)
        return by_step.swapaxes(0, 1)
