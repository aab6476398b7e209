"""The luck in a step's shocks, in money. It has mean 0, so adding it to a return removes noise and nothing else."""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled


@compiled
def bad_luck(first: float, last: float, planned: float, spent: float, shocked: bool) -> float:
    """What a shock took, less what shocks were expected to take, over one machine's step.

    A shock costs `first` at the step's start and `last` after the `planned` hazard, and `spent` is the hazard
    that passed. A cost that is linear in the hazard makes the expectation exact.
    """
    slope = (last - first) / planned if planned > 0 else 0.0
    return (first + slope * spent) * shocked - spent * (first + slope * spent / 2)


@compiled
def total_bad_luck(first: Array, last: Array, planned: Array, spent: Array, shocked: Array) -> Array:
    total = np.zeros(first.shape[0])
    for row in range(first.shape[0]):
        for i in range(first.shape[1]):
            total[row] += bad_luck(first[row, i], last[row, i], planned[row, i], spent[row, i], shocked[row, i])
    return total
