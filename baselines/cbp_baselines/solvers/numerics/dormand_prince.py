"""One step of Dormand and Prince's method, and the quartic that interpolates it.

A share `θ` of the way through a step, a state's value is

    start + θ·(end − start + (1 − θ)·(quadratic + θ·(cubic + (1 − θ)·quartic))).

An interpolant has shape (TERMS, states), and holds all of these but `end`, which is the next step's start.
`slopes` has shape (SLOPES, states), with a line for each stage. All other arrays have shape (states,).
"""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, without_refcounts

START, QUADRATIC, CUBIC, QUARTIC, TERMS = range(5)
STAGES = 6  # After the slope at the start. The last stage lands on the step's end.
SLOPES = STAGES + 1
START_SLOPE = 0
END_SLOPE = STAGES

# The Butcher tableau: the weight of each earlier slope in each stage.
_TABLEAU = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
# The weight of each slope in the quartic term.
_QUARTIC_WEIGHTS = np.array(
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


@without_refcounts
def stage_values(starts: Array, slopes: Array, stage: int, step: float, out: Array) -> None:
    """Write the values at which this stage takes its slope."""
    for state in range(starts.size):
        slope = 0.0
        for earlier in range(STAGES):  # Later stages weigh 0, and a fixed count lets the loop unroll.
            slope += _TABLEAU[stage, earlier] * slopes[earlier, state]
        out[state] = starts[state] + step * slope


@without_refcounts
def fit_interpolant(ends: Array, slopes: Array, step: float, interpolant: Array) -> None:
    """Write the quartic that meets the values and slopes at both ends of the step. Its start is there already."""
    starts = interpolant[START]
    for state in range(starts.size):
        weighted_slopes = 0.0
        for stage in range(SLOPES):
            weighted_slopes += _QUARTIC_WEIGHTS[stage] * slopes[stage, state]
        change = ends[state] - starts[state]
        quadratic = step * slopes[START_SLOPE, state] - change
        interpolant[QUADRATIC, state] = quadratic
        interpolant[CUBIC, state] = change - step * slopes[END_SLOPE, state] - quadratic
        interpolant[QUARTIC, state] = step * weighted_slopes


@compiled
def interpolated(start: float, end: float, quadratic: float, cubic: float, quartic: float, share: float) -> float:
    """One state's value at this share of the step."""
    return start + share * (end - start + (1 - share) * (quadratic + share * (cubic + (1 - share) * quartic)))


@without_refcounts
def interpolate_all(interpolant: Array, ends: Array, share: float, out: Array) -> None:
    for state in range(ends.size):
        out[state] = interpolated(
            start=interpolant[START, state],
            end=ends[state],
            quadratic=interpolant[QUADRATIC, state],
            cubic=interpolant[CUBIC, state],
            quartic=interpolant[QUARTIC, state],
            share=share,
        )


@without_refcounts
def copy_values(source: Array, target: Array) -> None:
    for state in range(source.size):
        target[state] = source[state]


@without_refcounts
def largest_defect(interpolant: Array, ends: Array, slopes: Array, step: float, share: float) -> float:
    """The largest `|J′ − rhs(J)|` at this share of the step, times the step. Infinite if any is NaN."""
    # The derivative in θ of each term's factor.
    quadratic_slope = 1 - 2 * share
    cubic_slope = share * (2 - 3 * share)
    quartic_slope = 2 * share * (1 - share) * (1 - 2 * share)
    largest = 0.0
    total = 0.0  # A sum keeps a NaN, which `max` can lose.
    for state in range(ends.size):
        slope = (
            ends[state]
            - interpolant[START, state]
            + quadratic_slope * interpolant[QUADRATIC, state]
            + cubic_slope * interpolant[CUBIC, state]
            + quartic_slope * interpolant[QUARTIC, state]
        )
        defect = abs(slope - step * slopes[state])
        largest = max(largest, defect)
        total += defect
    is_nan = total != total
    return np.inf if is_nan else largest
