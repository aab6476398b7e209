"""A declared system's episodes as the kernels hold them: the lines of `Episodes`, and then some more."""

from typing import NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, inlined_by_numba
from cbp_gym.dynamics.episodes import Episodes, allocate

NO_JUMP = -1

# The added lines of `reals` and of `counts`. Both go on with a line for each name of the info.
_COSTS_PAID, _WAIT, _REAL_LINES = range(3)
_STATE, _AT_DECISION, _SETTING, _HELD_STATE, _JUMP_TARGET, _IS_MOVING, _HAS_ARRIVED, _JUMP_SOURCE, _COUNT_LINES = range(
    9
)


class TableEpisodes(NamedTuple):
    """The last axis of every array runs over the rows.

    In `common`, the events count as one more machine. A `level` is a source's number of jumps so far, its `wear` is
    its intensity in the last step, and its `base_rate` is 1 unless importance sampling speeds it up.
    """

    common: Episodes
    machines: int

    state: Array  # Its number
    at_decision: Array  # Whether the next step reads the switches
    costs_paid: Array  # For switches, ticks and the horizon, so far
    has_ever_failed: Array  # (machines, rows)
    real_infos: Array  # (names, rows)
    whole_infos: Array  # The same, cut to whole numbers

    # The last step
    setting: Array  # Of the switches, or 0 if they were not read
    held_state: Array  # Where the rates last held
    jump_target: Array  # Where its last jump led, before any tick; or NO_JUMP

    # Within a step, which under periodic inspection takes a round for each jump
    is_moving: Array  # Whether the row takes part in this round
    has_arrived: Array  # At its decision time
    wait: Array  # The round's length
    jump_source: Array  # What ends it


def allocate_table_episodes(rows: int, machines: int, names: int) -> tuple[Array, Array]:
    """The arrays `reals` and `counts` that `view_table_episodes` reads, for an info with this many `names`."""
    reals, counts = allocate(rows, machines + 1)
    more_reals = np.zeros((_REAL_LINES + names, reals.shape[1]))
    more_counts = np.zeros((_COUNT_LINES + names + machines, counts.shape[1]), np.int64)
    return np.vstack([reals, more_reals]), np.vstack([counts, more_counts])


@inlined
def common_lines(counts: Array, machines: int, names: int) -> int:
    """How many of the first lines of `counts` are those of `Episodes`."""
    return len(counts) - _COUNT_LINES - names - machines


@inlined_by_numba
def view_table_episodes(common: Episodes, reals: Array, counts: Array, machines: int, names: int) -> TableEpisodes:
    """`common` is the view of the `common_lines`. The caller makes it, so that Python can do so with no compile."""
    first_real = len(reals) - _REAL_LINES - names
    first_count = common_lines(counts, machines, names)
    first_whole_info = first_count + _COUNT_LINES
    return TableEpisodes(
        common=common,
        machines=machines,
        state=counts[first_count + _STATE],
        at_decision=counts[first_count + _AT_DECISION],
        costs_paid=reals[first_real + _COSTS_PAID],
        has_ever_failed=counts[first_whole_info + names :],
        real_infos=reals[first_real + _REAL_LINES :],
        whole_infos=counts[first_whole_info : first_whole_info + names],
        setting=counts[first_count + _SETTING],
        held_state=counts[first_count + _HELD_STATE],
        jump_target=counts[first_count + _JUMP_TARGET],
        is_moving=counts[first_count + _IS_MOVING],
        has_arrived=counts[first_count + _HAS_ARRIVED],
        wait=reals[first_real + _WAIT],
        jump_source=counts[first_count + _JUMP_SOURCE],
    )
