"""A batch's state as the kernels hold it: two flat arrays at numba's boundary, and a named view of them inside.

A numba call pays for each array that it takes, and far more for a named tuple. A view built inside costs nothing.
Each quantity is a contiguous line over the rows, so that a pass along it becomes SIMD code.
"""

from typing import NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined_by_numba

# The lines of `reals`. A block with a line a machine follows for each of the last list.
_TIME_LEFT, _LATER, _EXPOSURE, _POSTERIOR_SHAPE, _POSTERIOR_RATE, _LAST_SHOCK = range(6)
_REWARD, _COST, _DURATION, _OUTPUT, _SINGLE_LINES = range(6, 11)
_RATE, _WEAR, _BASE_RATE, _HAZARD_LEFT, _TIME_TO_SHOCK, _BLOCKS = range(6)
# The lines of `counts`. A block of levels follows, and then a block for the queue.
_SEED, _EPISODE, _KEY, _CONTEXT, _FAILURE_LEVEL, _LEVEL = range(6)


class Episodes(NamedTuple):
    """The running episode of each row. The last axis of every array runs over the rows, and may be padded."""

    rows: int
    # The state
    level: Array  # (machines, rows)
    time_left: Array
    later_intervals: Array  # How many whole intervals follow the one under way
    exposure: Array  # The integral of the wear curve, kept only under a prior
    posterior_shape: Array
    posterior_rate: Array
    last_shock: Array  # The time left at the end of the last step with a shock, or −1 before any
    # The episode's own problem
    context: Array  # Its number in the model's list, or 0
    failure_level: Array
    # The random draws
    seed: Array
    episode: Array  # How many episodes of this seed came before
    key: Array  # What the episode's draws follow from
    base_rate: Array  # (machines, rows)
    hazard_left: Array  # (machines, rows), the intensity still to accumulate before the next shock
    # The last step
    rate: Array  # (machines, rows)
    wear: Array  # (machines, rows), the wear curve at that rate
    time_to_shock: Array  # (machines, rows), from the step's start. For a machine that failed, to the failure.
    output: Array  # The machines' total rate
    duration: Array
    reward: Array
    cost: Array  # 1 if the episode ended with a failed first machine, and otherwise 0
    # Scratch space that lists rows or machines for a scalar path
    queue: Array


def padded(rows: int) -> int:
    """The length of a line. Lines a power of two apart would all fall into the same cache sets."""
    return rows + 24 if rows >= 64 else rows


def allocate(rows: int, machines: int) -> tuple[Array, Array]:
    """The arrays `reals` and `counts` that `view_episodes` reads."""
    reals = np.zeros((_SINGLE_LINES + _BLOCKS * machines, padded(rows)))
    counts = np.zeros((_LEVEL + 2 * machines, padded(rows)), np.int64)
    return reals, counts


@inlined_by_numba
def view_episodes(reals: Array, counts: Array, rows: int) -> Episodes:
    machines = (len(counts) - _LEVEL) // 2

    def block(number: int) -> Array:
        first = _SINGLE_LINES + number * machines
        return reals[first : first + machines]

    return Episodes(
        rows=rows,
        level=counts[_LEVEL : _LEVEL + machines],
        time_left=reals[_TIME_LEFT],
        later_intervals=reals[_LATER],
        exposure=reals[_EXPOSURE],
        posterior_shape=reals[_POSTERIOR_SHAPE],
        posterior_rate=reals[_POSTERIOR_RATE],
        last_shock=reals[_LAST_SHOCK],
        context=counts[_CONTEXT],
        failure_level=counts[_FAILURE_LEVEL],
        seed=counts[_SEED],
        episode=counts[_EPISODE],
        key=counts[_KEY],
        base_rate=block(_BASE_RATE),
        hazard_left=block(_HAZARD_LEFT),
        rate=block(_RATE),
        wear=block(_WEAR),
        time_to_shock=block(_TIME_TO_SHOCK),
        output=reals[_OUTPUT],
        duration=reals[_DURATION],
        reward=reals[_REWARD],
        cost=reals[_COST],
        queue=counts[_LEVEL + machines :].reshape(-1),
    )
