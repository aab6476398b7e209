"""Score a memoryless policy without sampling. Three nested grids give an extrapolation and its error."""

import numpy as np

from cbp_baselines.engine.backward import node_values
from cbp_baselines.engine.occupancy import Occupancy, joint_levels, periodic_occupancy, reacting_occupancy
from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.exact.roughness import ask_between_nodes, roughness
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem

_MOST_CELLS = 512
_TARGET_ERROR = 5e-6  # of the profit's scale


def grid_score(adapted: AdaptedPolicy) -> Outcome:
    with track_progress("Scoring exactly"):
        return follow(adapted)[0]


def follow(
    adapted: AdaptedPolicy, target_error: float = _TARGET_ERROR
) -> tuple[Outcome, list[tuple[float, Occupancy]]]:
    """The policy's outcome, and the weights and flows whose sum gave it.

    The grid is refined towards `target_error`, a share of the profit's scale.
    """
    problem = adapted.problem
    if grid.why_no_grid(problem):
        raise InputError(f'There is no exact score here: {grid.why_no_grid(problem)}. Use method="simulation".')
    if not problem.react_to_shocks:
        return _follow_periodic(adapted)
    options = grid.joint_options(adapted)
    cells = _first_cells(problem, options, target_error)
    spots = None
    while True:
        time_left = grid.node_times(problem, cells)
        choices = grid.ask_at(adapted, time_left)
        occupancies = [
            reacting_occupancy(problem, time_left[:, n - 1 :: n], choices[:, :, n - 1 :: n]) for n in (1, 2, 4)
        ]
        fine, middle, coarse = (_totals(problem, occupancy) for occupancy in occupancies)
        error = _error(latest=_profit(fine - middle), earlier=_profit(middle - coarse))
        spots = spots or ask_between_nodes(adapted, occupancies[0])
        values = node_values(problem, occupancies[0])
        error += roughness(problem, occupancies[0], values, spots)
        if error <= target_error * problem.profit_scale or not _can_refine(problem, options, cells):
            break
        cells *= 2
    error += float((occupancies[0].mass * grid.quadrature_errors(adapted, occupancies[0], values)).sum())
    revenue, cost, failure = ((4 * fine - middle) / 3).tolist()
    outcome = Outcome(revenue, cost, min(max(failure, 0.0), 1.0), error + grid.rounding(problem, cost))
    return outcome, [(4 / 3, occupancies[0]), (-1 / 3, occupancies[1])]


def _follow_periodic(adapted: AdaptedPolicy) -> tuple[Outcome, list[tuple[float, Occupancy]]]:
    problem = adapted.problem
    time_left = grid.node_times(problem, 1)
    occupancy = periodic_occupancy(problem, time_left, grid.ask_at(adapted, time_left))
    totals = _totals(problem, occupancy)
    revenue, cost, failure = totals.tolist()
    changes = [0.0]
    for finer in grid.finer_quadratures(adapted):
        finer_totals = _totals(problem, periodic_occupancy(problem, time_left, grid.ask_at(finer, time_left)))
        revenue_change, cost_change, _ = np.abs(finer_totals - totals).tolist()
        changes.append(revenue_change + cost_change)
    error = grid.DIFFERENCE_MARGIN * max(changes) + grid.rounding(problem, cost)
    return Outcome(revenue, cost, failure, error), [(1.0, occupancy)]


def _first_cells(problem: Problem, options: int, target_error: float) -> int:
    cells = 32 if problem.n_intervals <= 100 and target_error <= _TARGET_ERROR else 16
    most_nodes = min(grid.MAX_GRID, grid.MAX_OPTIONS / options) / 2
    while cells > grid.FEWEST_CELLS and grid.grid_size(problem, cells) > most_nodes:
        cells //= 2
    return cells


def _can_refine(problem: Problem, options: int, cells: int) -> bool:
    nodes = grid.grid_size(problem, 2 * cells)
    # A step's work grows with the number of cells that it crosses.
    return cells < _MOST_CELLS and nodes * cells <= 10 * grid.MAX_GRID and nodes * options <= grid.MAX_OPTIONS / 4


def _totals(problem: Problem, occupancy: Occupancy) -> Array:
    """The revenue, the cost and the failure probability."""
    levels = joint_levels(problem)
    costs = np.array(problem.costs)[levels].sum(axis=1)
    share_failed = (levels == problem.failure_level).mean(axis=1)
    final = occupancy.levels[-1]
    return np.array([(occupancy.mass * occupancy.revenue).sum(), final @ costs, final @ share_failed])


def _profit(totals: Array) -> float:
    revenue, cost, _ = totals
    return float(revenue - cost)


def _error(latest: float, earlier: float) -> float:
    """From the changes in profit between the grids. At second order, the earlier is four times the latest."""
    departure = abs(earlier - 4 * latest)
    if departure < 0.25 * abs(latest):
        return departure / 3 + abs(latest) / 20
    # A policy that jumps in time converges at first order, and only the changes themselves bound that.
    return 1.5 * max(abs(latest), abs(earlier) / 2)
