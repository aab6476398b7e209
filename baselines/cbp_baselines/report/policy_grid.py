"""A policy's rates over levels and times, for maps and tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_baselines.solvers.outcome import Schedule
from cbp_baselines.solvers.solution import Solution
from cbp_gym.arrays import Array
from cbp_gym.declared.pictures import evenly_spread
from cbp_gym.declared.problem import DeclaredProblem
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

MAX_TABLE_ROWS = 2_000_000
_MOST_LEVELS_SHOWN = 200
_EXPOSURES_IN_TABLE = 11


@dataclass(frozen=True, eq=False)
class PolicyGrid:
    """The first machine's `rates`, with a line for each of `levels` and a column for each of `time_left`."""

    problem: Problem
    levels: Array
    time_left: Array
    rates: Array


def policy_grid(problem: Problem, rates: Callable[[State], Array], times: int = 120) -> PolicyGrid:
    """A map over the first machine's level and the time. Any other machine is at half the failure level."""
    time_left = problem.horizon * (1 - (np.arange(times) + 0.5) / times)
    own_levels = evenly_spread(problem.failure_level, _MOST_LEVELS_SHOWN)
    levels = np.full((own_levels.size, problem.machines), problem.failure_level // 2)
    levels[:, 0] = own_levels
    own_rates = rates(_states(problem, levels, time_left))[:, 0]
    return PolicyGrid(problem, own_levels, time_left, own_rates.reshape(own_levels.size, times))


def policy_table(problem: Problem, solution: Solution) -> dict[str, Array]:
    """Columns with the optimal rate and value at every level and decision time of `problem`.

    An unknown rate adds evenly spaced exposures, or for the Oracle the prior's mean rate.
    """
    check_table_size(problem)
    if isinstance(problem, DeclaredProblem):
        return _declared_table(problem, solution)
    exposures = _table_exposures(problem)
    repeats = 1 if exposures is None else exposures.size
    level_count = problem.last_running_level + 1
    levels = np.indices((level_count,) * problem.machines).reshape(problem.machines, -1).T
    state = _states(problem, np.repeat(levels, repeats, axis=0), _decision_times(problem))

    columns = {**_by_machine(problem, "level", state.level), "time_left": state.time_left}
    if exposures is not None:
        columns["exposure"] = np.tile(np.repeat(exposures, problem.n_intervals), len(levels))
        state = replace(state, exposure=columns["exposure"])
    if state.base_rate is not None:
        columns["base_rate"] = state.base_rate
    return {**columns, **_by_machine(problem, "rate", solution.rates(state)), "value": solution.values(state)}


def _declared_table(problem: DeclaredProblem, solution: Any) -> dict[str, Array]:
    """The rates are those to hold once the switches are set."""
    numbers, described = problem.state_table()
    lines, intervals = np.nonzero(problem.is_in_phase(numbers[:, None], np.arange(problem.n_intervals)))
    state = problem.numbered_states(numbers[lines], _decision_times(problem)[intervals], np.ones(lines.size, bool))
    return {
        **{name: column[lines] for name, column in described.items()},
        "time_left": state.time_left,
        **dict(zip(problem.switch_names, solution.switches(state).T.astype(int), strict=True)),
        **_by_machine(problem, "rate", solution.rates(state)),
        "value": solution.values(state),
    }


def _decision_times(problem: Problem) -> Array:
    return np.asarray(problem.horizon * np.arange(problem.n_intervals, 0, -1) / problem.n_intervals)


def check_table_size(problem: Problem) -> None:
    """Refuse a `policy_table` that is too long. It takes no solution, so none need be waited for."""
    exposures = _table_exposures(problem)
    repeats = 1 if exposures is None else exposures.size
    if problem.n_running_states * problem.n_intervals * repeats > MAX_TABLE_ROWS:
        raise InputError(
            f"The policy table would pass {MAX_TABLE_ROWS:,} rows. Use fewer intervals, states or machines."
        )


def _table_exposures(problem: Problem) -> Array | None:
    if problem.prior is None or problem.shows_drawn_rate:
        return None
    return np.linspace(0, problem.prior.max_exposure, _EXPOSURES_IN_TABLE)


def _states(problem: Problem, levels: Array, times: Array) -> State:
    """Each line of `levels` at each of `times`."""
    return problem.usual_state(np.repeat(levels, times.size, axis=0), np.tile(times, len(levels)))


def schedule_table(problem: Problem, schedule: Schedule) -> dict[str, Array]:
    """Columns with the rate at every working level and time of a schedule."""
    if schedule.rates.size > MAX_TABLE_ROWS:
        raise InputError(f"The policy table would pass {MAX_TABLE_ROWS:,} rows. Use fewer readings or levels.")
    levels, times = np.indices(schedule.rates.shape).reshape(2, -1)
    columns = {"level": levels, "time_left": schedule.time_left[times]}
    if problem.prior:
        columns["exposure"] = problem.prior.usual_exposure(levels)
    return {**columns, "rate": schedule.rates.ravel()}


def _by_machine(problem: Problem, name: str, table: Array) -> dict[str, Array]:
    """The columns of a table of shape (rows, machines)."""
    return dict(zip(problem.names_by_machine(name), table.T, strict=True))
