"""What is kept of one grid of the Bayes solver."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from cbp_baselines.solvers.bayes.scheme import Sweep
from cbp_gym.arrays import Array


@dataclass(frozen=True, eq=False)
class BayesTables:
    """The values and prices at some of a grid's nodes.

    Attributes:
        new_values: A new machine's, at every time step and in full precision, shape (grid's cells + 1,).
        values: At evenly spaced steps and exposures, shape (levels, times, exposures).
        prices: The prices of wear there.
    """

    new_values: Array
    values: Array
    prices: Array

    @classmethod
    def empty(cls, levels: int, cells: int, table_cells: int, dtype: DTypeLike) -> Self:
        """Room for `table_cells` a side, of a grid with `cells` a side."""
        shape = (levels, table_cells + 1, table_cells + 1)
        return cls(np.empty(cells + 1), np.empty(shape, dtype), np.empty(shape, dtype))

    def keep(self, sweep: Sweep) -> None:
        """Copy what belongs in the tables."""
        if sweep.first_level == 0:
            self.new_values[sweep.first_step] = sweep.values[0, 0]
        stride = (self.new_values.size - 1) // (self.values.shape[1] - 1)
        lanes = np.arange(-sweep.first_step % stride, sweep.values.shape[1], stride)
        places = (sweep.first_level + lanes, (sweep.first_step + lanes) // stride)
        self.values[places] = sweep.values[::stride, lanes].T
        self.prices[places] = sweep.prices[::stride, lanes].T
