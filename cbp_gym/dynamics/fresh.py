"""New arrays for a step to return, at less than the cost of allocating each."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from typing import Any, Self, cast

import numpy as np

from cbp_gym.arrays import Array

# An array that is kept keeps its whole block alive, so blocks stay small.
_BLOCK_BYTES = 8192
# With fewer arrays than this in a block, cutting it up saves nothing.
_FEWEST_IN_BLOCK = 8
_MOST_IN_BLOCK = 64


class FreshArrays(chain[Array]):
    """An endless iterator of arrays that are all `fill`, or unset if that is None. No two share an entry.

    Small arrays are the lines of a larger block, since a view costs half of an allocation. It is a `chain` so that
    `next` runs no Python code.
    """

    _arguments: tuple[Any, ...]

    def __new__(cls, shape: tuple[int, ...], dtype: Any, fill: Any = None) -> Self:
        array_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        count = min(_BLOCK_BYTES // array_bytes, _MOST_IN_BLOCK)
        groups: Iterable[Iterable[Array]]
        if count < _FEWEST_IN_BLOCK:
            groups = [_allocations(shape, dtype, fill)]
        else:
            groups = _allocations((count, *shape), dtype, fill)
        arrays = cast(Self, cls.from_iterable(groups))
        arrays._arguments = (shape, dtype, fill)
        return arrays

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments


def _allocations(shape: tuple[int, ...], dtype: Any, fill: Any) -> Iterator[Array]:
    if fill is None:
        return map(np.empty, repeat(shape), repeat(dtype))
    return map(np.ndarray.copy, repeat(np.full(shape, fill, dtype)))
