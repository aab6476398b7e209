"""A `Theory`'s `played_optimum` and `attainable`, from the engine's optimum of the env as it is stepped."""

from functools import lru_cache

import numpy as np

from cbp_baselines.engine.grid import GridRule
from cbp_baselines.engine.stepped import SteppedOptimum, periodic_optimum, periodic_seconds, reacting_optimum
from cbp_baselines.scoring.exact.grid import MAX_GRID, rounding
from cbp_baselines.solvers.outcome import Attainable
from cbp_gym.model.problem import Problem

_MOST_MACHINES = 2  # For `attainable`. With more, the rates that can be tried lie too far apart.
_SECONDS = (0.3, 1.0, 8.0)  # What the search may spend if it has a choice: on one machine, on two and on more
_LONGEST_FOR_A_SCORE = 6.0
_LONGEST_FOR_A_POLICY = 60.0
# For the error of a list of rates, in shares of the profit's scale. It overstates the loss about tenfold.
_TARGET_ERROR = 1e-3
_LARGEST_ERROR = 1e-2


@lru_cache(maxsize=4)
def _stepped_optimum(problem: Problem) -> SteppedOptimum | None:
    seconds = _SECONDS[min(problem.machines, len(_SECONDS)) - 1]
    if problem.n_states * problem.n_intervals > MAX_GRID:
        return None
    if not problem.react_to_shocks:
        return _periodic_optimum(problem, seconds) if periodic_seconds(problem) <= _LONGEST_FOR_A_POLICY else None
    if problem.machines > _MOST_MACHINES:
        return None
    return reacting_optimum(problem, seconds) or reacting_optimum(problem, _LONGEST_FOR_A_SCORE)


def _periodic_optimum(problem: Problem, seconds: float) -> SteppedOptimum:
    """Among the rates that `seconds` allow, and again among more if those are too far apart."""
    found = periodic_optimum(problem, seconds)
    seconds = max(seconds, 2 * periodic_seconds(problem))
    excess = _relative_error(problem, found) / _TARGET_ERROR
    longer = min(2 * seconds * excess ** (problem.machines / 2), _LONGEST_FOR_A_SCORE)
    return periodic_optimum(problem, longer) if excess > 1 and longer > seconds else found


def _relative_error(problem: Problem, found: SteppedOptimum) -> float:
    return found.error / (problem.profit_scale * problem.machines)


def stepped_rule(problem: Problem) -> GridRule | None:
    """None if the problem is too large."""
    found = _stepped_optimum(problem)
    if found is None:
        return None
    return GridRule(problem, found.policy, found.error if _is_coarse(problem, found) else 0.0)


def _is_coarse(problem: Problem, found: SteppedOptimum) -> bool:
    return _relative_error(problem, found) > _LARGEST_ERROR


def stepped_attainable(problem: Problem) -> Attainable | None:
    """Its tables have a line a state, and a column for each decision time."""
    if problem.machines > _MOST_MACHINES or problem.n_states * problem.n_intervals > MAX_GRID:
        return None
    if not problem.react_to_shocks and periodic_seconds(problem) > _LONGEST_FOR_A_SCORE:
        return None
    found = _stepped_optimum(problem)
    if found is None or _is_coarse(problem, found):
        return None

    tables = problem.tables
    time_left = problem.interval * np.arange(problem.n_intervals + 1)
    values = np.column_stack([-tables.final_costs, found.values[::-1].T])
    rates = np.column_stack([np.zeros(problem.n_states), found.policy.rates[::-1, :, -1, 0, 0].T])
    error = found.error + rounding(problem, problem.least_cost)
    return Attainable(float(tables.start_probabilities @ found.values[0]), error, time_left, values, rates)
