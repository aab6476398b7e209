"""A policy's rates over levels and times, for maps and tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_baselines.solvers.outcome import Schedule
from cbp_baselines.solvers.solution import Solution
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

MAX_TABLE_ROWS = 2_000_000
_MOST_LEVELS_SHOWN = 200
_MOST_STATES_SHOWN = 40
_EXPOSURES_IN_TABLE = 11


@dataclass(frozen=True, eq=False)
class PolicyGrid:
    """The first machine's `rates`, with a line for each of `levels` and a column for each of `time_left`.

    For a declared system, `levels` holds the numbers of some states, and `switches` the probability that each switch
    is on in those at each decision time, shape (levels, intervals, switches).
    """

    problem: Problem
    levels: Array
    time_left: Array
    rates: Array
    switches: Array | None = None

    @property
    def labels(self) -> list[str]:
        """What each line stands for."""
        return (
            [str(level) for level in self.levels]
            if self.problem.has_levels
            else _state_texts(self.problem, self.levels)
        )


def policy_grid(
    problem: Problem,
    rates: Callable[[State], Array],
    times: int = 120,
    switches: Callable[[State], Array] | None = None,
) -> PolicyGrid:
    """A map over the first machine's level and the time. Any other machine is at half the failure level.

    A declared system's is over its states, and needs the policy's `switches` too.
    """
    time_left = problem.horizon * (1 - (np.arange(times) + 0.5) / times)
    if not problem.has_levels:
        assert switches is not None
        numbers = _sorted_numbers(problem)
        numbers = numbers[np.unique(np.linspace(0, numbers.size - 1, _MOST_STATES_SHOWN).round().astype(np.int64))]
        own_rates = rates(_numbered(problem, numbers, time_left, at_decision=False))[:, 0]
        are_on = switches(_numbered(problem, numbers, _decision_times(problem), at_decision=True))
        are_on = are_on.reshape(numbers.size, problem.n_intervals, problem.n_switches)
        return PolicyGrid(problem, numbers, time_left, own_rates.reshape(numbers.size, times), are_on)

    own_levels = np.unique(np.linspace(0, problem.failure_level - 1, _MOST_LEVELS_SHOWN).round().astype(np.int64))
    levels = np.full((own_levels.size, problem.machines), problem.failure_level // 2)
    levels[:, 0] = own_levels
    own_rates = rates(_states(problem, levels, time_left))[:, 0]
    return PolicyGrid(problem, own_levels, time_left, own_rates.reshape(own_levels.size, times))


def policy_table(problem: Problem, solution: Solution) -> dict[str, Array]:
    """Columns with the optimal rate and value at every level and decision time of `problem`.

    An unknown rate adds evenly spaced exposures, or for the Oracle the prior's mean rate.
    """
    check_table_size(problem)
    if not problem.has_levels:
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


def _declared_table(problem: Problem, solution: Any) -> dict[str, Array]:
    """The rates are those to hold once the switches are set."""
    numbers = _sorted_numbers(problem)
    state = _numbered(problem, numbers, _decision_times(problem), at_decision=True)
    return {
        "state": np.repeat(np.array(_state_texts(problem, numbers), object), problem.n_intervals),
        "time_left": state.time_left,
        **{f"switch_{switch}": column for switch, column in enumerate(solution.switches(state).T.astype(int))},
        **_by_machine(problem, "rate", solution.rates(state)),
        "value": solution.values(state),
    }


def _sorted_numbers(problem: Any) -> Array:
    """A declared system's states by their observations, with the first entry running fastest."""
    entries = problem.graph.observations
    return np.asarray(np.lexsort(entries.T)) if entries.shape[1] else np.arange(problem.n_states)


def _state_texts(problem: Any, numbers: Array) -> list[str]:
    return [repr(problem.graph.states[number]) for number in numbers]


def _numbered(problem: Problem, numbers: Array, times: Array, at_decision: bool) -> State:
    """Each of `numbers` at each of `times`."""
    rows = numbers.size * times.size
    return problem.numbered_states(
        np.repeat(numbers, times.size), np.tile(times, numbers.size), np.full(rows, at_decision)
    )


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
    """The columns of a table of shape (rows, machines). A fleet's are numbered."""
    if not problem.machine_shape:
        return {name: table[:, 0]}
    return {f"{name}_{machine}": column for machine, column in enumerate(table.T)}
