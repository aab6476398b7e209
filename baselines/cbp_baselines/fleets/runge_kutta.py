"""Classical Runge–Kutta steps on a fleet's joint levels, in place, so that they take only three arrays."""

import numpy as np

from cbp_baselines.fleets.rhs import RightHandSide
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import without_refcounts

# For each stage, as shares of the step: its slope's weight in the result, and how far the next stage lies ahead.
_STAGES = ((1 / 6, 1 / 2), (1 / 3, 1 / 2), (1 / 3, 1.0), (1 / 6, 0.0))
EVALUATIONS_A_STEP = len(_STAGES)
BYTES_A_STATE = 3 * 8


class RungeKutta:
    """Starts at the maintenance.

    Attributes:
        values: Those of every state after the steps so far.
    """

    def __init__(self, rhs: RightHandSide) -> None:
        self._rhs = rhs
        self.values = rhs.values_at_maintenance()
        self._stage_values = np.empty(rhs.states)
        self._ends = np.empty(rhs.states)

    def step(self, length: float) -> None:
        for stage, (weight, lead) in enumerate(_STAGES):
            at = self._stage_values if stage else self.values
            ends_so_far = self._ends if stage else self.values
            for block in self._rhs.blocks():
                slopes = np.empty(block.stop - block.start)
                self._rhs.write_block(at, block, slopes)
                _add_slopes(ends_so_far[block], slopes, weight * length, self._ends[block])
                if lead:  # Later blocks do not read this one, so its next stage can replace it at once.
                    _add_slopes(self.values[block], slopes, lead * length, self._stage_values[block])
        self.values, self._ends = self._ends, self.values


@without_refcounts
def _add_slopes(values: Array, slopes: Array, length: float, out: Array) -> None:
    for state in range(out.size):
        out[state] = values[state] + length * slopes[state]
