"""The expected output above the demand, where machines hold their rates and fail independently.

`rates` has shape (machines,), and `slack` is their total less the demand. `failed`, shape (machines, times), is the
probability that a machine has failed by a time. The result is `E[(slack − failed machines' rates)⁺]`, shape (times,).
"""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled


@compiled
def enumerated_surplus(rates: Array, failed: Array, slack: float) -> Array:
    """Exact, as a sum over all sets of failed machines. Each set is a bit mask."""
    machines, times = failed.shape
    surplus = np.zeros(times)
    term = np.empty(times)
    for failed_set in range(1 << machines):
        slack_left = slack
        for machine in range(machines):
            if (failed_set >> machine) & 1:
                slack_left -= rates[machine]
        if slack_left > 0:
            term[:] = slack_left
            for machine in range(machines):
                has_failed = (failed_set >> machine) & 1
                for time in range(times):
                    term[time] *= failed[machine, time] if has_failed else 1 - failed[machine, time]
            surplus += term
    return surplus


@compiled
def lattice_surplus(rates: Array, failed: Array, slack: float, cells: int) -> Array:
    """Approximate, with each rate split between its two neighbours on a lattice over the slack."""
    machines, times = failed.shape
    surplus = np.zeros(times)
    for time in range(times):
        # The distribution of the lost output, convolved with one machine after another.
        lost = np.zeros(cells)
        lost[0] = 1.0
        for machine in range(machines):
            probability = failed[machine, time]
            position = min(rates[machine] / slack, 1.0) * cells
            shift, part = int(position), position % 1
            for cell in range(cells - 1, -1, -1):
                near = lost[cell - shift] if cell >= shift else 0.0
                far = lost[cell - shift - 1] if cell > shift else 0.0
                lost[cell] += probability * ((1 - part) * near + part * far - lost[cell])
        for cell in range(cells):
            surplus[time] += lost[cell] * slack * (1 - cell / cells)
    return surplus
