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

from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import borrowing, compiled, inlined
from cbp_gym.model.problem import Problem

MAX_TABLE_BYTES = 1_500_000_000
_STAGES = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_QUARTIC = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
_PROBES = (0.2, 0.5, 0.8)

# From the first step, the defect allowed a step and the most steps, to the times, the table and the total defect.
Run = Callable[[float, float, int], tuple[Array, Array, float]]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The value of every state at any time. `table[k]` holds the values at `times[k]` and three terms of the
    quartic that leads on to the next time."""

    times: Array
    table: Array
    error: float

    def at(self, states: Array, time_left: Array) -> Array:
        """`states` has a line for each entry of `time_left`."""
        states, time_left = np.array(states, np.int64, order="C"), np.array(time_left, float)
        return _interpolate(self.times, self.table, states, time_left)


def integrate_within(run: Run, problem: Problem, states: int, tolerance: float) -> Trajectory:
    first_step = problem.horizon / (10 + 30 * problem.horizon * problem.top_intensity)
    max_steps = min(MAX_TABLE_BYTES // (32 * states), 2_000_000)
    allowance = tolerance / 50
    for _ in range(8):
        times, table, defect = run(first_step, allowance, max_steps)
        if not np.isfinite(defect):
            break
        error = defect + 4e-16 * times.size * max(map(abs, table[-1, 0].tolist()))
        if error <= tolerance:
            return Trajectory(times, table, error)
        allowance *= (0.7 * tolerance / error) ** 1.25
        del table
    raise UnsolvableError(
        f"The solver cannot reach a tolerance of {tolerance:.2g} within {MAX_TABLE_BYTES / 1e9:g} GB. "
        "Pass a larger tolerance, or use fewer levels."
    )


@inlined
def integrate(
    drift: Any, terms: Any, start: Array, breaks: Array, first_step: float, allowance: float, max_steps: int
) -> tuple[Array, Array, float]:
    """Follow `drift(terms, piece, values, out)` from time 0, through the pieces that end at `breaks`."""
    size = start.size
    times, table = np.zeros(128), np.empty((128, 4, size))
    slopes, values, trial, probe = np.zeros((8, size)), start.copy(), np.empty(size), np.empty(size)
    time, step, steps, total, piece, entering = 0.0, first_step, 0, 0.0, 0, True
    for _ in range(4 * max_steps):
        if piece == breaks.size or steps == max_steps:
            break
        if steps + 2 > times.size:
            times, table = _grown(times, table, min(2 * times.size, max_steps + 2))
        if entering:
            drift(terms, piece, values, slopes[0])
            entering = False
        arrives = time + 1.01 * step >= breaks[piece]
        taken = breaks[piece] - time if arrives else step
        for stage in range(6):
            _combine(values, slopes, stage, taken, trial)
            drift(terms, piece, trial, slopes[stage + 1])
        quartic = table[steps]
        _fit_quartic(values, trial, slopes, taken, quartic)
        defect = 0.0
        for share in _PROBES:
            for i in range(size):
                probe[i] = _quartic_at(values[i], trial[i], quartic[1, i], quartic[2, i], quartic[3, i], share)
            drift(terms, piece, probe, slopes[7])
            defect = max(defect, _defect(quartic, trial, slopes[7], taken, share))
            if defect > allowance:
                break
        # A refused step has most likely met a kink, where the defect falls more slowly with the step.
        room = allowance / (defect + 1e-300)
        step = taken * (min(0.85 * room**0.2, 4.0) if room >= 1 else max(0.85 * room**0.35, 0.1))
        if room >= 1:
            time, total, steps = breaks[piece] if arrives else time + taken, total + defect, steps + 1
            times[steps] = time
            for i in range(size):
                values[i], slopes[0, i] = trial[i], slopes[6, i]
            if arrives:
                piece, entering = piece + 1, True
    for i in range(size):
        table[steps, 0, i] = values[i]
    return times[: steps + 1], table[: steps + 1], total if piece == breaks.size else np.inf


@compiled
def _grown(times: Array, table: Array, capacity: int) -> tuple[Array, Array]:
    more_times, larger = np.empty(capacity), np.empty((capacity, 4, table.shape[2]))
    for k in range(times.size):
        more_times[k] = times[k]
        for term in range(4):
            for i in range(table.shape[2]):
                larger[k, term, i] = table[k, term, i]
    return more_times, larger


@borrowing
def _combine(values: Array, slopes: Array, stage: int, step: float, out: Array) -> None:
    for i in range(values.size):
        change = 0.0
        for earlier in range(6):  # Later stages weigh 0, and a fixed count lets the loop unroll.
            change += _STAGES[stage, earlier] * slopes[earlier, i]
        out[i] = values[i] + step * change


@borrowing
def _fit_quartic(values: Array, ends: Array, slopes: Array, step: float, out: Array) -> None:
    for i in range(values.size):
        change, bend = ends[i] - values[i], 0.0
        for stage in range(7):
            bend += _QUARTIC[stage] * slopes[stage, i]
        out[0, i] = values[i]
        out[1, i] = step * slopes[0, i] - change
        out[2, i] = change - step * slopes[6, i] - out[1, i]
        out[3, i] = step * bend


@compiled
def _quartic_at(start: float, end: float, a: float, b: float, c: float, share: float) -> float:
    return start + share * (end - start + (1 - share) * (a + share * (b + (1 - share) * c)))


@borrowing
def _defect(quartic: Array, ends: Array, drifts: Array, step: float, share: float) -> float:
    """The largest defect at this share of the step, times the step."""
    a, b, c = 1 - 2 * share, share * (2 - 3 * share), 2 * share * (1 - share) * (1 - 2 * share)
    largest = total = 0.0
    for i in range(ends.size):
        slope = ends[i] - quartic[0, i] + a * quartic[1, i] + b * quartic[2, i] + c * quartic[3, i]
        miss = abs(slope - step * drifts[i])
        largest, total = max(largest, miss), total + miss
    return largest if total == total else np.inf


@compiled
def _interpolate(times: Array, table: Array, states: Array, time_left: Array) -> Array:
    out = np.empty(states.shape)
    for line in range(time_left.size):
        k, high = 0, times.size - 1
        while high - k > 1:
            middle = (k + high) >> 1
            k, high = (middle, high) if times[middle] <= time_left[line] else (k, middle)
        share = (time_left[line] - times[k]) / (times[k + 1] - times[k])
        for column in range(states.shape[1]):
            i = states[line, column]
            ends = table[k, 0, i], table[k + 1, 0, i]
            out[line, column] = _quartic_at(ends[0], ends[1], table[k, 1, i], table[k, 2, i], table[k, 3, i], share)
    return out
