"""The states of a small fleet: one number for each combination of its machines' levels."""

import itertools
import math

import numpy as np
from scipy import special

from cbp_gym.arrays import Array
from cbp_gym.variants.fleet import Fleet


class JointLevels:
    """Numbers a fleet's joint levels from 0 to `size − 1`. Swapping two identical machines gives the same number."""

    def __init__(self, fleet: Fleet) -> None:
        self._failure_level = fleet.failure_level
        self._kinds = fleet.kinds
        self._kind_sizes = [math.comb(fleet.failure_level + len(kind), len(kind)) for kind in fleet.kinds]
        self.size = math.prod(self._kind_sizes)

    def index(self, levels: Array) -> Array:
        """The numbers, shape (rows,), of `levels`, shape (rows, machines)."""
        index = np.zeros(len(levels), np.int64)
        for kind, kind_size in zip(self._kinds, self._kind_sizes, strict=True):
            index = index * kind_size + self._rank(levels[:, kind])
        return index

    def _rank(self, levels: Array) -> Array:
        """Rank identical machines' sorted levels x by the combinatorial number system: Σ C(xⱼ + j, j + 1)."""
        places = np.arange(levels.shape[1])
        every_level = np.arange(self._failure_level + 1)[:, None]
        binomials = np.rint(special.comb(every_level + places, places + 1)).astype(np.int64)
        return np.asarray(binomials[np.sort(levels, axis=1), places].sum(axis=1))

    def after_shock(self, levels: Array) -> Array:
        """The number that a shock to each machine leads to, shape (rows, machines). A failed machine stays so."""
        shocks = np.eye(levels.shape[1], dtype=np.int64)
        return np.column_stack([self.index(np.minimum(levels + shock, self._failure_level)) for shock in shocks])

    def all(self) -> Array:
        """Levels for each number in turn, shape (size, machines)."""
        every_level = range(self._failure_level + 1)
        choices = [itertools.combinations_with_replacement(every_level, len(kind)) for kind in self._kinds]
        grouped_by_kind = np.array([sum(parts, ()) for parts in itertools.product(*choices)])
        levels = grouped_by_kind[:, np.argsort(np.concatenate(self._kinds))]
        return np.asarray(levels[np.argsort(self.index(levels))])
