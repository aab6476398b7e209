"""The continuous-time optimum of a declared system. Rates may change at any instant, and switches at decision times.

Going back over each interval, with `τ` of it left:

    dV/dτ = max_s [price·r(Σs) − Σ pᵢ·fᵢ(sᵢ)] − p₀,    pᵢ(z) = Σ qᵢ(z, z′)·(V(z) − V(z′)),

where `qᵢ` are the intensities of machine i's shocks, and `p₀` is the same sum for the events. Neither a tick nor the
best setting of the switches can enlarge an error, so the intervals' errors add up.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cbp_baselines.engine.best_rates import OneMachine, RateChooser, SeveralMachines, rate_chooser, write_best_profits
from cbp_baselines.engine.decisions import before_tick, best_settings
from cbp_baselines.engine.model import top_jump_rate
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.numerics.dormand_prince import START, TERMS
from cbp_baselines.solvers.numerics.integrator import (
    EVALUATIONS_A_STEP,
    Trajectory,
    first_step_size,
    integrate,
    rounding_error,
    run_steps,
    tighter_allowance,
)
from cbp_baselines.solvers.numerics.thinning import thinned
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, without_refcounts
from cbp_gym.model.problem import Problem

# Beyond this, some state's best rate jumps in almost every step, and the bound on the error is far too wide.
MAX_PROVEN_STATES = 5000

_KEPT_BYTES = 200_000_000  # For the values between decision times
_CHOOSER_SHARE = 0.02  # Of the tolerance
_MAX_RUNS = 8
_EXPECTED_STEPS = 100
_REFINEMENT = 1.5  # From one run's number of steps to the next
_MARGIN = 2  # On their difference, which at second order is a little over the finer one's error
_FEWEST_STEPS = 30  # Over the horizon
_SECONDS_A_JUMP = 2e-9
_JUMPS_A_STABLE_STEP = 1.6  # At the top jump rate
_LABEL = "Solving"


@dataclass(frozen=True, eq=False)
class OptimalValues:
    """The optimum in every state and at any time.

    Attributes:
        trajectory: The intervals end to end, from the last. Values jump between two intervals, so each is followed by
            a gap: `τ` before the end of the one with `k` later intervals is at `2·k·interval + τ`.
        at_decisions: Before the switches are read, by the number of later intervals, shape (intervals, states).
        error: Of the optimum from the start.
        worst_error: Of any value. It is larger for a large system, or if memory allowed only some steps to be kept.
        chooser: The best rates at given prices of wear.
    """

    trajectory: Trajectory
    at_decisions: Array
    error: float
    worst_error: float
    chooser: RateChooser


def solve_hjb(problem: Problem, tolerance: float) -> OptimalValues:
    chooser = rate_chooser(problem, _CHOOSER_SHARE * tolerance / problem.horizon)
    _check_affordable(problem, chooser, _stable_steps(problem))
    if problem.n_states > MAX_PROVEN_STATES:
        return _with_estimated_error(problem, chooser, tolerance)

    allowance = tolerance / _EXPECTED_STEPS
    for _ in range(_MAX_RUNS):
        found = _run(problem, chooser, allowance)
        if found.error <= tolerance:
            return found
        allowance = tighter_allowance(allowance, found.error, tolerance)
        del found  # Or the next run would hold two.
    raise _out_of_reach()


def _with_estimated_error(problem: Problem, chooser: RateChooser, tolerance: float) -> OptimalValues:
    """Shorten even steps until two runs agree on the starting states, at every decision time."""
    steps = _stable_steps(problem)
    earlier = _run(problem, chooser, np.inf, steps, keeps_steps=False).at_decisions
    while True:
        steps = math.ceil(_REFINEMENT * steps)
        _check_affordable(problem, chooser, steps)
        found = _run(problem, chooser, np.inf, steps)
        changes = _MARGIN * np.abs(found.at_decisions - earlier)
        error = found.error + float((changes @ problem.tables.start_probabilities).max())
        if error <= tolerance:
            return replace(found, error=error, worst_error=found.worst_error + float(changes.max()))
        earlier = found.at_decisions
        del found


def _stable_steps(problem: Problem) -> int:
    """The fewest in an interval. A short horizon still gets enough to compare."""
    return math.ceil(
        max(top_jump_rate(problem) * problem.interval / _JUMPS_A_STABLE_STEP, _FEWEST_STEPS / problem.n_intervals)
    )


def _out_of_reach() -> UnsolvableError:
    return UnsolvableError("The solver cannot reach this tolerance. Pass a larger one, or use fewer states.")


def _rhs_seconds(problem: Problem, chooser: RateChooser) -> float:
    return float(problem.n_states * chooser.seconds + problem.tables.jump_targets.size * _SECONDS_A_JUMP)


def _check_affordable(problem: Problem, chooser: RateChooser, steps_an_interval: int) -> None:
    check_affordable(
        f"Solving {problem.n_states:,} states over {problem.n_intervals:,} intervals",
        seconds=2 * steps_an_interval * problem.n_intervals * EVALUATIONS_A_STEP * _rhs_seconds(problem, chooser),
        memory=8 * (2 * TERMS + 2) * problem.n_intervals * problem.n_states,
        remedy="Use fewer states or intervals, lower intensities or a larger tolerance.",
    )


def _run(
    problem: Problem, chooser: RateChooser, allowance: float, pieces: int = 1, keeps_steps: bool = True
) -> OptimalValues:
    """Each interval is cut into even `pieces`. With an infinite `allowance`, each of those is one step."""
    tables = problem.tables
    jumps = (tables.intensities, tables.first_jump, tables.jump_targets, tables.jump_probabilities)
    equation = (chooser.one, chooser.several, problem.machines, jumps, np.empty(tables.intensities.shape))
    take_steps = partial(_take_steps, *equation, problem.interval * (np.arange(1, pieces + 1) / pieces))
    most_kept = max(_KEPT_BYTES // (8 * TERMS * problem.n_states * problem.n_intervals) - 1, 1)

    # With no steps to take it only compiles, which must not pass for the pace.
    take_steps(np.zeros(1), np.zeros((1, TERMS, 0)), 0, 0, problem.interval, allowance)

    parts = []
    at_decisions = np.empty((problem.n_intervals, problem.n_states))
    values = -tables.final_costs
    next_step = problem.interval if allowance == np.inf else first_step_size(problem.interval, problem.top_intensity)
    error = chooser.error * problem.horizon
    with track_progress(_LABEL, problem.n_intervals, step=1) as show:
        for later in range(problem.n_intervals):
            times, table, defect, next_step = run_steps(
                take_steps, problem.interval, values, next_step, allowance, _rhs_seconds(problem, chooser), _LABEL
            )
            if times[-1] < problem.interval:
                raise _out_of_reach()
            error += defect + rounding_error(table)
            at_decisions[later], _ = best_settings(problem, table[-1, START])
            values = before_tick(problem, at_decisions[later])
            if keeps_steps:
                parts.append(thinned(Trajectory(times, table, 0.0), most_kept))
            show(later + 1)
    worst_error = error + max((part.error for part in parts), default=0.0)
    return OptimalValues(_end_to_end(problem, parts), at_decisions, error, worst_error, chooser)


def _end_to_end(problem: Problem, parts: list[Trajectory]) -> Trajectory:
    """It empties `parts` as it goes, so that no table is held twice."""
    times = np.concatenate([[], *(2 * later * problem.interval + part.times for later, part in enumerate(parts))])
    table = np.empty((times.size, TERMS, problem.n_states))
    end = times.size
    while parts:
        steps = parts.pop().table
        table[end - len(steps) : end] = steps
        table[end - 1, START + 1 :] = 0.0  # No step leads on from an interval's last node.
        end -= len(steps)
    return Trajectory(times, table, 0.0)


@without_refcounts
def _rhs(equation: tuple[Any, ...], piece: int, values: Array, out: Array) -> None:
    one, several, machines, jumps, wear_prices = equation
    intensities, first_jump, targets, probabilities = jumps
    states, sources = intensities.shape
    for state in range(states):
        for source in range(sources):
            group = state * sources + source
            loss = 0.0
            for jump in range(first_jump[group], first_jump[group + 1]):
                loss += probabilities[jump] * (values[state] - values[targets[jump]])
            wear_prices[state, source] = intensities[state, source] * loss
    write_best_profits(one, several, wear_prices, out)
    if sources > machines:
        for state in range(states):
            out[state] -= wear_prices[state, machines]


@compiled
def _take_steps(
    one: OneMachine | None,
    several: SeveralMachines | None,
    machines: int,
    jumps: tuple[Array, Array, Array, Array],
    wear_prices: Array,
    breaks: Array,
    times: Array,
    table: Array,
    node: int,
    last_node: int,
    next_step: float,
    allowance: float,
) -> tuple[int, float, float]:
    equation = (one, several, machines, jumps, wear_prices)
    return integrate(_rhs, equation, breaks, times, table, node, last_node, next_step, allowance)
