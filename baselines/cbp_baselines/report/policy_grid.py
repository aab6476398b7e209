"""A policy's rates over levels and times, for maps and tables."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbp_baselines.solvers.solution import Solution
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.unknown_rate import UnknownRate

MAX_TABLE_ROWS = 2_000_000


@dataclass(frozen=True, eq=False)
class PolicyGrid:
    """`rates` has a line for each of `levels` and a column for each of `time_left`."""

    problem: Problem
    levels: Array
    time_left: Array
    rates: Array


def slice_caption(problem: Problem) -> str:
    """Which states a map shows, where level and time are not the whole state."""
    if isinstance(problem, Fleet):
        return "The first machine's rate, with every other machine at half the failure level."
    if isinstance(problem, UnknownRate):
        return "The exposure is what a machine of the prior's mean rate needs, on average, to reach each level."
    return ""


def _states(problem: Problem, levels: Array, times: Array) -> State:
    """Each line of `levels` at each time, with the usual exposure for an unknown rate."""
    level, time_left = np.repeat(levels, times.size, axis=0), np.tile(times, len(levels))
    if not isinstance(problem, UnknownRate):
        return State(level, time_left)
    exposure = np.minimum(level[:, 0] / problem.prior_mean, problem.max_exposure)
    return State(
        level, time_left, exposure, np.full(time_left.size, problem.prior_mean) if problem.observe_base_rate else None
    )


def policy_grid(problem: Problem, rates: Callable[[State], Array], times: int = 120) -> PolicyGrid:
    own = np.unique(np.linspace(0, problem.failure_level - 1, 200).round().astype(np.int64))
    levels = np.full((own.size, problem.machines), problem.failure_level // 2)
    levels[:, 0] = own
    time_left = problem.horizon * (1 - (np.arange(times) + 0.5) / times)
    cells = rates(_states(problem, levels, time_left))[:, 0].reshape(own.size, times)
    return PolicyGrid(problem, own, time_left, cells)


def policy_table(problem: Problem, solution: Solution) -> dict[str, Array]:
    """Columns with the optimal rate and value at every level and decision time of `problem`.

    An unknown rate adds exposures: 11 evenly spaced ones, or the prior's mean rate for the Oracle.
    """
    is_fleet, learns = (isinstance(problem, Fleet), isinstance(problem, UnknownRate) and not problem.observe_base_rate)
    side, copies = problem.failure_level + is_fleet, 11 if learns else 1
    if side**problem.machines * problem.n_intervals * copies > MAX_TABLE_ROWS:
        raise InputError(
            f"The policy table would pass {MAX_TABLE_ROWS:,} rows. Use fewer intervals, levels or machines."
        )
    levels = np.indices((side,) * problem.machines).reshape(problem.machines, -1).T
    state = _states(
        problem,
        np.repeat(levels, copies, axis=0),
        problem.horizon * np.arange(problem.n_intervals, 0, -1) / problem.n_intervals,
    )
    if learns and isinstance(problem, UnknownRate):
        exposures = np.tile(np.repeat(np.linspace(0, problem.max_exposure, copies), problem.n_intervals), len(levels))
        state = State(state.level, state.time_left, exposures)

    def by_machine(name: str, table: Array) -> dict[str, Array]:
        return {f"{name}_{i}" if is_fleet else name: column for i, column in enumerate(table.T)}

    shown = {"exposure": state.exposure if learns else None, "base_rate": state.base_rate}
    return {
        **by_machine("level", state.level),
        "time_left": state.time_left,
        **{name: column for name, column in shown.items() if column is not None},
        **by_machine("rate", solution.rates(state)),
        "value": solution.values(state),
    }
