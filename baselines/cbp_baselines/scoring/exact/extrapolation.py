"""Score a memoryless policy without sampling. Three nested grids give an extrapolation and its error."""

import numpy as np

from cbp_baselines.engine.backward import policy_values
from cbp_baselines.engine.grid import coarser
from cbp_baselines.engine.occupancy import Occupancy, failure_probability, occupancy_of
from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.exact.roughness import ask_between_nodes, roughness
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem

_MOST_CELLS = 512
_TARGET_ERROR = 5e-6  # of the profit's scale

# Occupancies, each with its weight in a sum that is more accurate than any of them
Weighted = list[tuple[float, Occupancy]]


def grid_score(adapted: AdaptedPolicy) -> Outcome:
    with track_progress("Scoring exactly"):
        return follow(adapted)[0]


def follow(adapted: AdaptedPolicy, target_error: float = _TARGET_ERROR) -> tuple[Outcome, Weighted]:
    """The policy's outcome, and the occupancies that gave it.

    The grid is refined towards `target_error`, a share of the profit's scale.
    """
    problem = adapted.problem
    if reason := grid.why_no_grid(problem):
        raise InputError(f'There is no exact score here: {reason}. Use method="simulation".')
    weighted, error = _on_cells(adapted, target_error) if problem.react_to_shocks else _at_inspections(adapted)

    totals = [(each.revenue, each.cost, failure_probability(problem, each)) for _, each in weighted]
    revenue, cost, failure = (np.array([weight for weight, _ in weighted]) @ totals).tolist()
    return Outcome(revenue, cost, min(max(failure, 0.0), 1.0), error + grid.rounding(problem, cost)), weighted


def _on_cells(adapted: AdaptedPolicy, target_error: float) -> tuple[Weighted, float]:
    problem = adapted.problem
    options = grid.joint_options(adapted)
    cells = _first_cells(problem, options, target_error)
    spots = None
    while True:
        policy = grid.ask_on_grid(adapted, cells)
        fine, middle, coarse = (
            occupancy_of(problem, each) for each in (policy, coarser(policy, 2), coarser(policy, 4))
        )
        error = _error(latest=_profit(fine) - _profit(middle), earlier=_profit(middle) - _profit(coarse))
        spots = spots or ask_between_nodes(adapted, fine)
        values = policy_values(problem, policy)
        error += roughness(problem, fine, values, spots)
        if error <= target_error * problem.profit_scale or not _can_refine(problem, options, cells):
            break
        cells *= 2

    error += float((fine.visits[..., 1:] * grid.quadrature_errors(adapted, values)).sum())
    return [(4 / 3, fine), (-1 / 3, middle)], error


def _at_inspections(adapted: AdaptedPolicy) -> tuple[Weighted, float]:
    """Only the quadrature of a policy that samples has an error."""
    problem = adapted.problem
    grid.check_followable(problem, grid.joint_options(adapted))
    occupancy = occupancy_of(problem, grid.ask_on_grid(adapted, 0))
    changes = [0.0]
    for finer in grid.finer_quadratures(adapted):
        other = occupancy_of(problem, grid.ask_on_grid(finer, 0))
        changes.append(abs(other.revenue - occupancy.revenue) + abs(other.cost - occupancy.cost))
    return [(1.0, occupancy)], grid.DIFFERENCE_MARGIN * max(changes)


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


def _profit(occupancy: Occupancy) -> float:
    return occupancy.revenue - occupancy.cost


def _error(latest: float, earlier: float) -> float:
    """From the changes in profit between the grids. At second order, the earlier is four times the latest."""
    departure = abs(earlier - 4 * latest)
    if departure < 0.25 * abs(latest):
        return departure / 3 + abs(latest) / 20
    # A policy that jumps in time converges at first order, and only the changes themselves bound that.
    return 1.5 * max(abs(latest), abs(earlier) / 2)
