"""Integrate an HJB equation in the time left, with a bound on the error.

The equation is monotone: raising one state's value never lowers another's growth, and adding a constant to
all values changes nothing. So an approximation's error, at any state and time, is at most the time integral
of its largest defect `|J′ − drift(J)|`. The steps are Dormand and Prince's, and their sizes follow the
defect of the method's interpolant, which also notices the kinks where the best rate jumps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_baselines.solvers.dormand_prince import (
    CUBIC,
    END_SLOPE,
    QUADRATIC,
    QUARTIC,
    SLOPES,
    STAGES,
    START,
    START_SLOPE,
    TERMS,
    fit_interpolant,
    interpolated,
    largest_defect,
    stage_values,
)
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined
from cbp_gym.model.problem import Problem

MAX_TABLE_BYTES = 1_500_000_000
_BYTES_PER_STATE = 8 * TERMS  # In each step of the table
_MAX_STEPS = 2_000_000
_FIRST_CAPACITY = 128  # Steps

# A run that misses the tolerance is repeated with a smaller allowance.
_MAX_RUNS = 8
_EXPECTED_STEPS = 50  # The first run shares the tolerance among this many.
_AIM = 0.7  # A repeat aims for this share of the tolerance.
_ALLOWANCE_POWER = 5 / 4  # A step's defect goes as step⁵, so a run's error goes as allowance^(4/5).
_ROUNDING = 4e-16  # The relative error that a step's arithmetic can add

# The size of a step.
_TRIES_PER_STEP = 4  # On average
_PROBES = (0.2, 0.5, 0.8)  # The shares of a step at which its defect is measured
_STRETCH = 1.01  # A step grows by up to this factor to land on a break.
_SAFETY = 0.85
_GROWTH_POWER = 0.2
_MAX_GROWTH = 4.0
_SHRINK_POWER = 0.35  # A refused step has most likely met a kink, where the defect falls more slowly with the step.
_MAX_SHRINK = 0.1

# From the first step, the defect allowed a step and the most steps, to the times, the table and the total defect.
Run = Callable[[float, float, int], tuple[Array, Array, float]]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The value of every state at any time.

    Attributes:
        times: The rising times left at which the steps meet, shape (steps + 1,).
        table: The interpolant that leads on from each time, shape (steps + 1, TERMS, states). The last holds
            only its start.
        error: A bound on the error of any value.
    """

    times: Array
    table: Array
    error: float

    @property
    def horizon_values(self) -> Array:
        """The values with the whole horizon left, shape (states,)."""
        return np.asarray(self.table[-1, START])

    def at(self, states: Array, time_left: Array) -> Array:
        """The values of `states` (rows, columns) at `time_left` (rows,), shape (rows, columns)."""
        return _interpolate(self.times, self.table, np.array(states, np.int64, order="C"), np.array(time_left, float))


def integrate_within(run: Run, problem: Problem, states: int, tolerance: float) -> Trajectory:
    """Call `run` with an ever smaller allowance, until the error is within `tolerance`."""
    # A tenth of the horizon at most, and about a thirtieth of the shortest mean time between shocks.
    first_step = problem.horizon / (10 + 30 * problem.horizon * problem.top_intensity)
    max_steps = min(MAX_TABLE_BYTES // (_BYTES_PER_STATE * states), _MAX_STEPS)
    allowance = tolerance / _EXPECTED_STEPS
    for _ in range(_MAX_RUNS):
        times, table, defect = run(first_step, allowance, max_steps)
        if not np.isfinite(defect):
            break
        largest_value = max(map(abs, table[-1, START].tolist()))
        error = defect + _ROUNDING * times.size * largest_value
        if error <= tolerance:
            return Trajectory(times, table, error)
        allowance *= (_AIM * tolerance / error) ** _ALLOWANCE_POWER
        del table  # Or the next run would hold two.
    raise UnsolvableError(
        f"The solver cannot reach a tolerance of {tolerance:.2g} within {MAX_TABLE_BYTES / 1e9:g} GB. "
        "Pass a larger tolerance, or use fewer levels."
    )


@inlined
def integrate(
    drift: Any, parameters: Any, start: Array, breaks: Array, first_step: float, allowance: float, max_steps: int
) -> tuple[Array, Array, float]:
    """Follow `drift(parameters, piece, values, out)` from `start` (states,) at time 0, through the pieces that end at
    `breaks` (pieces,).

    Returns a `Trajectory`'s times and table, and the total defect, which is infinite if the steps ran out.
    """
    states = start.size
    times = np.zeros(_FIRST_CAPACITY)
    table = np.empty((_FIRST_CAPACITY, TERMS, states))
    slopes = np.zeros((SLOPES, states))
    values = start.copy()
    ends = np.empty(states)
    probe = np.empty(states)
    probe_drifts = np.empty(states)
    time = 0.0
    next_step = first_step
    steps = 0
    total_defect = 0.0
    piece = 0
    entering_piece = True
    for _ in range(_TRIES_PER_STEP * max_steps):
        if piece == breaks.size or steps == max_steps:
            break
        if steps + 2 > times.size:
            times, table = _grown(times, table, min(2 * times.size, max_steps + 2))

        # Try a step. Within a piece, its first slope is the last of the step before.
        if entering_piece:
            drift(parameters, piece, values, slopes[START_SLOPE])
            entering_piece = False
        ends_piece = time + _STRETCH * next_step >= breaks[piece]
        step = breaks[piece] - time if ends_piece else next_step
        for stage in range(STAGES):
            stage_values(values, slopes, stage, step, ends)
            drift(parameters, piece, ends, slopes[stage + 1])
        interpolant = table[steps]
        fit_interpolant(values, ends, slopes, step, interpolant)

        # Measure its defect.
        defect = 0.0
        for share in _PROBES:
            for state in range(states):
                quadratic = interpolant[QUADRATIC, state]
                cubic = interpolant[CUBIC, state]
                quartic = interpolant[QUARTIC, state]
                probe[state] = interpolated(values[state], ends[state], quadratic, cubic, quartic, share)
            drift(parameters, piece, probe, probe_drifts)
            defect = max(defect, largest_defect(interpolant, ends, probe_drifts, step, share))
            if defect > allowance:
                break

        # Accept or refuse it.
        headroom = allowance / (defect + 1e-300)
        if headroom >= 1:
            next_step = step * min(_SAFETY * headroom**_GROWTH_POWER, _MAX_GROWTH)
            time = breaks[piece] if ends_piece else time + step
            total_defect += defect
            steps += 1
            times[steps] = time
            for state in range(states):
                values[state] = ends[state]
                slopes[START_SLOPE, state] = slopes[END_SLOPE, state]
            if ends_piece:
                piece += 1
                entering_piece = True
        else:
            next_step = step * max(_SAFETY * headroom**_SHRINK_POWER, _MAX_SHRINK)
    for state in range(states):
        table[steps, START, state] = values[state]
    return times[: steps + 1], table[: steps + 1], total_defect if piece == breaks.size else np.inf


@compiled
def _grown(times: Array, table: Array, capacity: int) -> tuple[Array, Array]:
    """Copies with room for `capacity` times."""
    states = table.shape[2]
    larger_times = np.empty(capacity)
    larger_table = np.empty((capacity, TERMS, states))
    for node in range(times.size):
        larger_times[node] = times[node]
        for term in range(TERMS):
            for state in range(states):
                larger_table[node, term, state] = table[node, term, state]
    return larger_times, larger_table


@compiled
def _interpolate(times: Array, table: Array, states: Array, time_left: Array) -> Array:
    out = np.empty(states.shape)
    for row in range(time_left.size):
        low = 0
        high = times.size - 1
        while high - low > 1:
            middle = (low + high) >> 1
            if times[middle] <= time_left[row]:
                low = middle
            else:
                high = middle
        share = (time_left[row] - times[low]) / (times[low + 1] - times[low])
        for column in range(states.shape[1]):
            state = states[row, column]
            out[row, column] = interpolated(
                start=table[low, START, state],
                end=table[low + 1, START, state],
                quadratic=table[low, QUADRATIC, state],
                cubic=table[low, CUBIC, state],
                quartic=table[low, QUARTIC, state],
                share=share,
            )
    return out
