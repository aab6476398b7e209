"""The control variate of a step's shocks. It has mean 0, so adding it to a return removes noise and nothing else."""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled


@compiled
def shock_correction(
    start_cost: float, end_cost: float, planned_hazard: float, spent_hazard: float, shocked: bool
) -> float:
    """What a shock took, less what shocks were expected to take, over one machine's step.

    A shock costs `start_cost` at the step's start, and `end_cost` once all of the planned hazard has passed. Taking
    the cost to be linear in the hazard between those makes the expectation exact.
    """
    slope = (end_cost - start_cost) / planned_hazard if planned_hazard > 0 else 0.0
    taken = (start_cost + slope * spent_hazard) * shocked
    expected = spent_hazard * (start_cost + slope * spent_hazard / 2)
    return taken - expected


@compiled
def total_shock_correction(
    start_cost: Array, end_cost: Array, planned_hazard: Array, spent_hazard: Array, shocked: Array
) -> Array:
    """`shock_correction`, summed over the machines. The arguments have shape (rows, machines)."""
    rows, machines = shocked.shape
    total = np.zeros(rows)
    for row in range(rows):
        for machine in range(machines):
            at = (row, machine)
            total[row] += shock_correction(
                start_cost[at], end_cost[at], planned_hazard[at], spent_hazard[at], shocked[at]
            )
    return total
