"""The optimum of an env that inspects a machine of unknown base rate at its decision times."""

from itertools import pairwise

import numpy as np

from cbp_baselines.solvers.bayes.periodic import MAX_LEVELS, PeriodicBayes
from cbp_baselines.solvers.outcome import Attainable
from cbp_baselines.solvers.solution import UnsolvableError, scaled_tolerance
from cbp_gym.variants.unknown_rate import UnknownRate

_TOLERANCE = 1e-4
_FIRST_FINENESS = 0.5
_GRIDS = 3  # The fewest that give an error
_ERROR_FLOOR = 1e-7  # As a share of the profit's scale
_POLICY_PATIENCE = 20  # A policy that was asked for may take this many times the work of a plan.


def periodic_bayes(problem: UnknownRate) -> PeriodicBayes | None:
    """The policy for the problem's own decision times. None if it shows the base rate, or is too large."""
    if problem.observe_base_rate or problem.failure_level > MAX_LEVELS:
        return None
    if problem.n_intervals > _POLICY_PATIENCE * PeriodicBayes.most_periods(problem, problem.interval):
        return None
    try:
        return _on_grid(problem, 2 if _is_affordable(problem, 2) else 1)
    except UnsolvableError:
        return None


def solve_attainable_bayes(problem: UnknownRate) -> Attainable | None:
    """Double the grids until they agree, or until the next would take over about a second.

    Returns:
        The optimum, or None if the problem reacts to shocks, shows the base rate or is too large.
    """
    if problem.react_to_shocks or problem.observe_base_rate or problem.failure_level > MAX_LEVELS:
        return None
    if not _is_affordable(problem, _FIRST_FINENESS * 2 ** (_GRIDS - 1)):
        return None
    found = None
    values: list[float] = []
    fineness = _FIRST_FINENESS
    while _is_affordable(problem, fineness) or found is None:
        solution = _on_grid(problem, fineness)
        values.append(float(solution.new_values[0]))
        fineness *= 2
        if len(values) < _GRIDS:
            continue
        earlier_change, latest_change = (abs(fine - coarse) for coarse, fine in pairwise(values[-_GRIDS:]))
        # Second order predicts a quarter of the earlier change. Less than that may be a coincidence.
        grid_error = max(latest_change, earlier_change / 4)
        found = _result(solution, grid_error + solution.outcome().error + _ERROR_FLOOR * problem.profit_scale)
        if found.error <= scaled_tolerance(problem, _TOLERANCE):
            break
    return found


def _is_affordable(problem: UnknownRate, fineness: float) -> bool:
    return problem.n_intervals <= PeriodicBayes.affordable_periods(problem, problem.interval, fineness)


def _on_grid(problem: UnknownRate, fineness: float) -> PeriodicBayes:
    return PeriodicBayes(problem, np.full(problem.n_intervals, problem.interval), fineness)


def _result(solution: PeriodicBayes, error: float) -> Attainable:
    problem = solution.problem
    time_left = problem.interval * np.arange(problem.n_intervals + 1)
    values = problem.idle_revenue * time_left - np.array(problem.costs)[:, None]
    values[:-1, 1:] = solution.usual_values[::-1].T
    rates = np.zeros_like(values)
    rates[:-1, 1:] = solution.usual_rates()[:, ::-1]
    for shared in (time_left, values, rates):
        shared.flags.writeable = False  # The result is cached.
    return Attainable(float(values[0, -1]), error, time_left, values, rates)
