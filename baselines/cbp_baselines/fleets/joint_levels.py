"""The states of a fleet: one number for each combination of its machines' levels."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled


class JointLevels:
    """Numbers joint levels from 0 to `size − 1`. Swapping two identical machines gives the same number.

    The `n` machines of one kind, with sorted levels `x₀ ≤ x₁ ≤ …`, have the rank `Σⱼ C(xⱼ + j, j + 1)` of the
    combinatorial number system. The kinds' ranks are the digits of the number, with the first kind's the highest.
    New machines have the number 0, and a shock always leads to a higher one.

    Args:
        failure_level: The highest level.
        kinds: The machines of each kind. Together they are the numbers from 0 up.
    """

    def __init__(self, failure_level: int, kinds: Sequence[Sequence[int]]) -> None:
        self.failure_level = failure_level
        self.kinds = [list(kind) for kind in kinds]
        self.machines = sum(map(len, kinds))
        self.kind_sizes = [math.comb(failure_level + len(kind), len(kind)) for kind in kinds]
        self.size = math.prod(self.kind_sizes)

    def index(self, levels: Array) -> Array:
        """The numbers, shape (rows,), of `levels`, shape (rows, machines)."""
        return self.index_and_after_shock(levels)[0]

    def index_and_after_shock(self, levels: Array) -> tuple[Array, Array]:
        """`index`, and the number after each machine's shock, shape (rows, machines). A failed machine stays so."""
        index = np.zeros(len(levels), np.int64)
        rises = np.empty(levels.shape, np.int64)
        for kind, stride in zip(self.kinds, self._strides, strict=True):
            kind_levels = np.ascontiguousarray(levels[:, kind], np.int64)
            kind_rises = np.empty_like(kind_levels)
            index += stride * _rank(self._binomials, kind_levels, kind_rises)
            rises[:, kind] = stride * kind_rises
        return index, index[:, None] + rises

    def levels(self, numbers: Array) -> Array:
        """Levels for each of `numbers`, shape (rows, machines). They rise within each kind."""
        levels = np.empty((numbers.size, self.machines), np.int64)
        for kind, kind_size, stride in zip(self.kinds, self.kind_sizes, self._strides, strict=True):
            rank = numbers // stride % kind_size
            for place, machine in reversed(list(enumerate(kind))):
                level = np.searchsorted(self._binomials[place], rank, side="right") - 1
                levels[:, machine] = level
                rank -= self._binomials[place, level]
        return levels

    @cached_property
    def _strides(self) -> list[int]:
        return [math.prod(self.kind_sizes[place + 1 :]) for place in range(len(self.kinds))]

    @cached_property
    def _binomials(self) -> Array:
        """`C(level + place, place + 1)`, shape (places, levels)."""
        places = range(max(map(len, self.kinds)))
        levels = range(self.failure_level + 1)
        return np.array([[math.comb(level + place, place + 1) for level in levels] for place in places], np.int64)


@compiled
def _rank(binomials: Array, levels: Array, rises: Array) -> Array:
    """The ranks of one kind's `levels`, shape (rows, machines). Writes what each machine's shock adds to `rises`."""
    rows, machines = levels.shape
    failure_level = binomials.shape[1] - 1
    ranks = np.zeros(rows, np.int64)
    for row in range(rows):
        for machine in range(machines):
            level = levels[row, machine]
            place = 0
            last_tied_place = -1  # A shock to any of the machines at one level moves the last of them.
            for other in range(machines):
                other_level = levels[row, other]
                place += other_level < level or (other_level == level and other < machine)
                last_tied_place += other_level <= level
            ranks[row] += binomials[place, level]
            next_level = min(level + 1, failure_level)
            rises[row, machine] = binomials[last_tied_place, next_level] - binomials[last_tied_place, level]
    return ranks
