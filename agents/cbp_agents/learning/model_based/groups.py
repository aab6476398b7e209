"""A batch of states, with the interchangeable machines of each taken together."""

from dataclasses import dataclass

import numpy as np

from cbp_agents.learning.model_based.plant import Plant
from cbp_gym.arrays import Array


def count_machines(plant: Plant, levels: Array) -> Array:
    """From `levels` (rows, machines) to the number of each kind at each level, shape (rows, kinds, levels)."""
    shape = (len(levels), plant.n_kinds, plant.failure_level + 1)
    places = np.ravel_multi_index((np.arange(len(levels))[:, None], plant.kinds, levels), shape)
    return np.bincount(places.ravel(), minlength=int(np.prod(shape))).reshape(shape)


@dataclass(frozen=True)
class Groups:
    """A group is the working machines of one kind and level in one row. They come row by row.

    Attributes:
        counts: What `count_machines` gives.
        row: Each group's, shape (groups,). So are the rest.
        kind: Its machines' kind.
        level: Their level.
        size: Their number.
    """

    counts: Array
    row: Array
    kind: Array
    level: Array
    size: Array

    @classmethod
    def of(cls, counts: Array) -> "Groups":
        row, kind, level = np.nonzero(counts[:, :, :-1])
        return cls(counts, row, kind, level, counts[row, kind, level].astype(float))

    @property
    def rows(self) -> int:
        return len(self.counts)

    def row_sums(self, per_machine: Array) -> Array:
        """From a figure for one machine of each group to its sum over each row's machines."""
        return np.bincount(self.row, self.size * per_machine, self.rows)

    def by_machine(self, per_machine: Array, kinds: Array, levels: Array) -> Array:
        """The same figure for each of the machines that were counted, shape (rows, machines). 0 for a failed one."""
        table = np.zeros(self.counts.shape)
        table[self.row, self.kind, self.level] = per_machine
        return np.asarray(table[np.arange(self.rows)[:, None], kinds, levels])
