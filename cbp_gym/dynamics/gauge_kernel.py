"""The compiled step of a system with a `Gauge`: that of `table_kernel`, and then the reading.

The noise is keyed by the decision time, so a reading follows from the state and need not be kept.
"""

from typing import Any, NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared.gauge import FAILED, LAST_RATE, READING
from cbp_gym.dynamics import table_kernel
from cbp_gym.dynamics.compiler import without_refcounts
from cbp_gym.dynamics.draws import READING_STREAM, draw_normal
from cbp_gym.dynamics.table_kernel import HORIZON, MAX_RATE, view_tables


class GaugeModel(NamedTuple):
    """The kernels take it as a plain tuple."""

    system: Any  # A `TableModel`
    levels: Array  # (states,)
    failure_level: int
    noise: float


@without_refcounts
def _write_gauge(packed: Any, reals: Array, counts: Array, out: Array) -> None:
    gauge = GaugeModel(*packed)
    model, episodes = view_tables(gauge.system, reals, counts, len(out))
    common = episodes.common
    for row in range(len(out)):
        level = gauge.levels[episodes.state[row]]
        has_failed = level == gauge.failure_level
        if has_failed:
            reading = float(level)
        elif common.time_left[row] == model.numbers[HORIZON]:
            reading = 0.0
        else:
            readings_left = int(common.later_intervals[row]) + (common.time_left[row] > 0)
            noise = gauge.noise * draw_normal(common.key[row], READING_STREAM, 2 * readings_left)
            reading = min(max(np.rint(level + noise), 0.0), gauge.failure_level - 1.0)
        out[row, READING] = 2 * reading / gauge.failure_level - 1
        out[row, FAILED] = has_failed
        out[row, LAST_RATE] = 2 * common.rate[0, row] / model.numbers[MAX_RATE] - 1


@without_refcounts
def observe(packed: Any, reals: Array, counts: Array, out: Array) -> None:
    """As `table_kernel.observe`."""
    table_kernel.observe(GaugeModel(*packed).system, reals, counts, out)
    _write_gauge(packed, reals, counts, out)


@without_refcounts
def step(packed: Any, reals: Array, counts: Array, ended: Array, actions: Array, out: Array, restart: bool) -> int:
    """As `table_kernel.step`."""
    endings = table_kernel.step(GaugeModel(*packed).system, reals, counts, ended, actions, out, restart)
    _write_gauge(packed, reals, counts, out)
    return endings
