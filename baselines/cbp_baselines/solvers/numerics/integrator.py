"""Integrate an HJB equation in the time left, with a bound on the error.

The equation is monotone: raising one state's value never lowers another's growth, and adding a constant to
all values changes nothing. So an approximation's error, at any state and time, is at most the time integral
of its largest defect `|J′ − rhs(J)|`. The steps are Dormand and Prince's, and their sizes follow the
defect of the method's interpolant, which also notices the kinks where the best rate jumps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import SECONDS_A_CALL
from cbp_baselines.solvers.numerics.dormand_prince import (
    CUBIC,
    END_SLOPE,
    QUADRATIC,
    QUARTIC,
    SLOPES,
    STAGES,
    START,
    START_SLOPE,
    TERMS,
    copy_values,
    fit_interpolant,
    interpolate_all,
    interpolated,
    largest_defect,
    stage_values,
)
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined_by_numba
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
EVALUATIONS_A_STEP = 9  # Its stages and its probes
_TRIES_PER_STEP = 4  # On average
_PROBES = (0.2, 0.5, 0.8)  # The shares of a step at which its defect is measured
_STRETCH = 1.01  # A step grows by up to this factor to land on a break.
_SAFETY = 0.85
_GROWTH_POWER = 0.2
_MAX_GROWTH = 4.0
_SHRINK_POWER = 0.35  # A refused step has most likely met a kink, where the defect falls more slowly with the step.
_MAX_SHRINK = 0.1

# `integrate`, with its first three arguments given.
TakeSteps = Callable[[Array, Array, int, int, float, float], tuple[int, float, float]]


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

    @property
    def value(self) -> float:
        """That of the first state, with the whole horizon left."""
        return float(self.table[-1, START, 0])

    @property
    def horizon_error(self) -> float:
        """That of `horizon_values`, for which no sharper bound is known."""
        return self.error

    def at(self, states: Array, time_left: Array) -> Array:
        """The values of `states` (rows, columns) at `time_left` (rows,), shape (rows, columns)."""
        return _interpolate(self.times, self.table, np.array(states, np.int64, order="C"), np.array(time_left, float))


def integrate_within(
    take_steps: TakeSteps, problem: Problem, start: Array, tolerance: float, rhs_seconds: float, label: str = "Solving"
) -> Trajectory:
    """Integrate with an ever smaller allowance, until the error is within `tolerance`.

    Args:
        take_steps: What takes the steps.
        problem: It gives the horizon.
        start: The values with no time left, shape (states,).
        tolerance: The largest error allowed.
        rhs_seconds: About what one evaluation of the right-hand side takes. It sets how often progress is shown.
        label: For the progress bar.
    """
    first_step = first_step_size(problem.horizon, problem.top_intensity)
    allowance = tolerance / _EXPECTED_STEPS
    memory_needed = ""
    for _ in range(_MAX_RUNS):
        times, table, defect, _ = run_steps(
            take_steps, problem.horizon, start, first_step, allowance, rhs_seconds, label
        )
        if times[-1] < problem.horizon:
            share_done = times[-1] / problem.horizon
            memory_needed = f" It would take about {table.nbytes / share_done / 1e9:.2g} GB." if share_done else ""
            break
        error = defect + rounding_error(table)
        if error <= tolerance:
            return Trajectory(times, table, error)
        allowance = tighter_allowance(allowance, error, tolerance)
        del table  # Or the next run would hold two.
    raise UnsolvableError(
        f"The solver cannot reach a tolerance of {tolerance:.2g} within {MAX_TABLE_BYTES / 1e9:g} GB and "
        f"{_MAX_STEPS:,} steps.{memory_needed} Pass a larger tolerance, or use fewer levels."
    )


def first_step_size(length: float, top_intensity: float) -> float:
    """A tenth of the length at most, and about a thirtieth of the shortest mean time between shocks."""
    return length / (10 + 30 * length * top_intensity)


def rounding_error(table: Array) -> float:
    """What the arithmetic of a `Trajectory`'s steps can add."""
    return _ROUNDING * len(table) * float(np.abs(table[-1, START]).max())


def tighter_allowance(allowance: float, error: float, tolerance: float) -> float:
    """For the next run, after one whose `error` missed the tolerance."""
    return float(allowance * (_AIM * tolerance / error) ** _ALLOWANCE_POWER)


def run_steps(
    take_steps: TakeSteps,
    length: float,
    start: Array,
    first_step: float,
    allowance: float,
    rhs_seconds: float,
    label: str,
) -> tuple[Array, Array, float, float]:
    """Integrate once over `length`. The other arguments are as for `integrate_within` and `integrate`.

    Returns:
        A `Trajectory`'s times and table, the total defect and the size of the next try. The times stop short if the
        steps ran out.
    """
    steps_a_call = max(int(SECONDS_A_CALL / (EVALUATIONS_A_STEP * rhs_seconds)), 1)
    steps_left = min(MAX_TABLE_BYTES // (_BYTES_PER_STATE * start.size), _MAX_STEPS)
    times = np.zeros(_FIRST_CAPACITY)
    table = np.empty((_FIRST_CAPACITY, TERMS, start.size))
    table[0, START] = start
    call_steps = min(steps_a_call, steps_left, _FIRST_CAPACITY - 1)
    node, defect, next_step = take_steps(times, table, 0, call_steps, first_step, allowance)
    if times[node] == length:  # The usual case, which is spared the cost of tracking progress.
        return times[: node + 1], table[: node + 1], defect, next_step

    with track_progress(label, length) as show:
        while times[node] < length and steps_left > call_steps:
            steps_left -= call_steps
            call_steps = min(steps_a_call, steps_left, max(node, _FIRST_CAPACITY))
            capacity = node + call_steps + 1
            if capacity > times.size:
                times.resize(capacity, refcheck=False)
                table.resize((capacity, TERMS, start.size), refcheck=False)
            node, call_defect, next_step = take_steps(times, table, node, node + call_steps, next_step, allowance)
            defect += call_defect
            show(times[node])
    return times[: node + 1], table[: node + 1], defect, next_step


@inlined_by_numba
def integrate(
    rhs: Any,
    parameters: Any,
    breaks: Array,
    times: Array,
    table: Array,
    node: int,
    last_node: int,
    next_step: float,
    allowance: float,
) -> tuple[int, float, float]:
    """Take the steps from `node` to `last_node`. It runs compiled, or uncompiled where `rhs` is Python.

    Args:
        rhs: `rhs(parameters, piece, values, out)`.
        parameters: Passed to `rhs`.
        breaks: Where each piece of the time ends, shape (pieces,).
        times: A `Trajectory`'s, which is filled in.
        table: The same.
        node: Where they hold the time and the values to start from.
        last_node: Where to stop, unless the last piece or the tries end sooner.
        next_step: The size of the first try.
        allowance: The defect allowed a step. With infinity none is measured, and steps grow until they meet a break.

    Returns:
        The node reached, these steps' total defect, and the size of the next try.
    """
    states = table.shape[2]
    slopes = np.zeros((SLOPES, states))
    probe = np.empty(states)
    probe_slopes = np.empty(states)
    total_defect = 0.0
    piece = 0
    while breaks[piece] <= times[node]:
        piece += 1
    entering_piece = True
    for _ in range(_TRIES_PER_STEP * (last_node - node)):
        if piece == breaks.size or node == last_node:
            break
        time = times[node]
        interpolant = table[node]
        values = table[node, START]
        ends = table[node + 1, START]

        # Try a step. Within a piece, its first slope is the last of the step before.
        if entering_piece:
            rhs(parameters, piece, values, slopes[START_SLOPE])
            entering_piece = False
        ends_piece = time + _STRETCH * next_step >= breaks[piece]
        step = breaks[piece] - time if ends_piece else next_step
        for stage in range(STAGES):
            stage_values(values, slopes, stage, step, ends)
            rhs(parameters, piece, ends, slopes[stage + 1])
        fit_interpolant(ends, slopes, step, interpolant)

        # Measure its defect.
        defect = 0.0
        for share in _PROBES:
            if allowance == np.inf:
                break
            interpolate_all(interpolant, ends, share, probe)
            rhs(parameters, piece, probe, probe_slopes)
            defect = max(defect, largest_defect(interpolant, ends, probe_slopes, step, share))
            if defect > allowance:
                break

        # Accept or refuse it.
        headroom = allowance / (defect + 1e-300)
        if headroom >= 1:
            next_step = step * min(_SAFETY * headroom**_GROWTH_POWER, _MAX_GROWTH)
            total_defect += defect
            node += 1
            times[node] = breaks[piece] if ends_piece else time + step
            copy_values(slopes[END_SLOPE], slopes[START_SLOPE])
            if ends_piece:
                piece += 1
                entering_piece = True
        else:
            next_step = step * max(_SAFETY * headroom**_SHRINK_POWER, _MAX_SHRINK)
    return node, total_defect, next_step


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
