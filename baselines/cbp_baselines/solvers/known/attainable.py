"""The optimum of one machine with a known base rate, as its env is stepped.

A rate is held until the next decision time or, with `react_to_shocks`, the next shock. The recursion runs back from
the maintenance, an interval at a time. It is monotone, so its errors add up
along an episode and never grow.
"""

import numpy as np

from cbp_baselines.engine.bellman import PeriodicStep
from cbp_baselines.engine.induction import induct
from cbp_baselines.solvers.known.curvature import CurvatureBound
from cbp_baselines.solvers.known.rate_grid import RateGrid, rate_grid
from cbp_baselines.solvers.known.rate_search import candidates_of, search_interval
from cbp_baselines.solvers.numerics import time_cells
from cbp_baselines.solvers.outcome import Attainable
from cbp_baselines.solvers.rates.shock_law import counts_that_matter
from cbp_baselines.solvers.solution import scaled_tolerance
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_TOLERANCES = (1e-5, 1e-4, 2e-3)  # Each is for a problem that is too large for the one before.
_TIME_SHARE = 0.7  # The parts of a tolerance for the time nodes and for the search. The grid spends the rest.
_SEARCH_SHARE = 0.15
_ROUNDING = 1e-15  # The relative error that the arithmetic of one node can add
_CLOSED_FORM_ERROR = 1e-13  # Relative, of an interval's Poisson probabilities

# Work is counted and not timed, so that every computer gives the same answer. Its unit is a few nanoseconds.
_MAX_WORK = 130_000_000  # For each tolerance
_WORK_A_PASS = 15_000  # Python's own, each time that an interval is solved
_WORK_A_STATE = 15  # Of estimating the error at one level and node
_LEAST_WORK_A_LEVEL = 200  # In one interval
_WORK_AN_ACTION_VALUE = 4
_COUNTS_A_WORK = 16  # Terms of a matrix product
_SETUP_INTERVALS = 25  # The closed forms cost as much as this many periodic intervals.


def solve_attainable(problem: Problem) -> Attainable | None:
    """Find the optimum of the env as it is stepped.

    Args:
        problem: One machine with a known base rate.

    Returns:
        The optimum, or None if the problem is too large to solve in about a second.
    """
    if problem.n_intervals * (_WORK_A_PASS + _LEAST_WORK_A_LEVEL * problem.failure_level) > _MAX_WORK:
        return None
    recursion = _reacting if problem.react_to_shocks else _periodic
    for usual_tolerance in _TOLERANCES:
        tolerance = scaled_tolerance(problem, usual_tolerance)
        found = recursion(problem, rate_grid(problem, tolerance), tolerance)
        if found is not None:
            return found
    return None


def _reacting(problem: Problem, grid: RateGrid, tolerance: float) -> Attainable | None:
    """An episode enters each level at most once between nodes, and has at most a step for each level and interval."""
    steps = problem.n_intervals + problem.failure_level
    time_allowance = _TIME_SHARE * tolerance / problem.failure_level
    search_allowance = _SEARCH_SHARE * tolerance / steps
    candidates = candidates_of(grid)
    first_widths = time_cells.first_widths(problem.interval, problem.top_intensity)

    time_left = [np.zeros(1)]
    values = [problem.costs[-1] - np.array(problem.costs)[:, None]]  # Relative to a failed machine's
    rates = [np.zeros_like(values[0])]
    time_errors = np.zeros(problem.failure_level + 1)  # By level
    search_error = 0.0
    work_left = _MAX_WORK
    for later_intervals in range(problem.n_intervals):
        at_decision = values[-1][:, -1].copy()
        widths = first_widths
        while True:
            work_left -= _WORK_A_PASS + _WORK_A_STATE * at_decision.size * widths.size
            if work_left < 0:
                return None
            best, choices, shortfall, work = search_interval(
                candidates, at_decision, widths, search_allowance, work_left
            )
            work_left -= work
            if work_left < 0:
                return None
            cell_errors = time_cells.chord_errors(best, widths)
            if cell_errors.max() <= time_allowance:
                break
            widths = time_cells.split(widths, cell_errors.max(axis=0) / time_allowance)
        elapsed = widths.cumsum()
        time_left.append(problem.interval * (later_intervals + elapsed / elapsed[-1]))
        values.append(best[:, 1:])
        rates.append(grid.rates[choices[:, 1:]])
        time_errors = np.maximum(time_errors, cell_errors.max(axis=1))
        search_error = max(search_error, shortfall)
    error = float(time_errors.sum()) + steps * search_error
    times = np.concatenate(time_left)
    failed_values = problem.idle_revenue * times - problem.costs[-1]
    return _result(problem, grid, times, np.hstack(values) + failed_values, np.hstack(rates), error)


def _periodic(problem: Problem, grid: RateGrid, tolerance: float) -> Attainable | None:
    """The only error is in the rates between the grid's, so `tolerance` is already spent."""
    action_values_in_all = grid.rates.size * problem.failure_level * (problem.n_intervals + _SETUP_INTERVALS)
    work_of_each = _WORK_AN_ACTION_VALUE + counts_that_matter(problem, problem.interval) / _COUNTS_A_WORK
    if action_values_in_all * work_of_each > _MAX_WORK:
        return None
    curvature = None if grid.is_complete else CurvatureBound(problem, grid)
    values = np.zeros((problem.failure_level + 1, problem.n_intervals + 1))
    values[:, 0] = -problem.tables.final_costs
    rates = np.zeros_like(values)
    error = 0.0
    step = PeriodicStep(problem, grid.rates[:, None], problem.interval)
    for node, stage in enumerate(induct(problem, problem.n_intervals, lambda period, at_end: step), start=1):
        values[:, node] = stage.values
        rates[:-1, node] = grid.rates[stage.chosen[:-1]]
        error += _CLOSED_FORM_ERROR * problem.failure_level * float(np.abs(stage.values).max())
        if curvature:
            working = stage.action_values[:-1]
            ceilings = np.maximum(working[:, :-1], working[:, 1:]) + curvature.before(stage.at_end)
            error += float((ceilings.max(axis=1) - stage.values[:-1]).max())

    time_left = problem.interval * np.arange(problem.n_intervals + 1)
    return _result(problem, grid, time_left, values, rates, error)


def _result(
    problem: Problem, grid: RateGrid, time_left: Array, values: Array, rates: Array, error: float
) -> Attainable:
    """Add the errors that both recursions have."""
    largest_value = float(max(np.ptp(values), np.abs(values).max()))
    error += grid.chord_error * problem.horizon + _ROUNDING * time_left.size * largest_value
    for shared in (time_left, values, rates):
        shared.flags.writeable = False  # The result is cached.
    return Attainable(float(values[0, -1]), error, time_left, values, rates)
