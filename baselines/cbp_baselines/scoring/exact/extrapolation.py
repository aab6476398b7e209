"""Score a memoryless policy without sampling. Three nested grids give an extrapolation and its error.

The risk is the cost of a problem in which only a failure costs, so its error is found as that of the profit is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbp_baselines.engine.backward import policy_values
from cbp_baselines.engine.grid import coarser
from cbp_baselines.engine.occupancy import Occupancy, failure_probability, occupancy_of
from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.exact.roughness import Spots, ask_between_nodes, roughness
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.curves import Points
from cbp_gym.model.problem import Problem

_MOST_CELLS = 512
_TARGET_ERROR = 5e-6  # of the profit's scale
_ACTION_ROUNDING = 1e-7  # Of a risk: an allowance for rounding actions to float32
_RISK_ROUNDING = 1e-15  # What an interval's arithmetic can add to a probability

# Occupancies, each with its weight in a sum that is more accurate than any of them
Weighted = list[tuple[float, Occupancy]]


@dataclass(frozen=True, eq=False)
class _Followed:
    """A policy on its grids.

    Attributes:
        adapted: The policy.
        occupancies: On three nested grids, the finest first. Periodic steps need no grid, and have one.
        spots: Its answers between the nodes of those grids.
    """

    adapted: AdaptedPolicy
    occupancies: list[Occupancy]
    spots: Spots | None = None

    @property
    def weighted(self) -> Weighted:
        return list(zip([4 / 3, -1 / 3] if self.spots else [1.0], self.occupancies, strict=False))

    def grid_error(self, valued: Problem, values: Array, total: Callable[[Occupancy], float]) -> float:
        """Of the `total` of what `valued` earns and pays, for which the policy has these `values`."""
        if self.spots is None:
            return 0.0
        fine, middle, coarse = map(total, self.occupancies)
        error = _extrapolation_error(latest=fine - middle, earlier=middle - coarse)
        return error + roughness(valued, self.occupancies[0], values, self.spots)

    def quadrature_error(self, valued: Problem, values: Array) -> float:
        return float((self.occupancies[0].visits[..., 1:] * grid.quadrature_errors(self.adapted, valued, values)).sum())

    def values(self, valued: Problem) -> Array:
        return policy_values(valued, self.occupancies[0].policy)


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
    followed, error = _on_cells(adapted, target_error) if problem.react_to_shocks else _at_inspections(adapted)

    weighted = followed.weighted
    totals = [(each.revenue, each.cost, failure_probability(problem, each)) for _, each in weighted]
    revenue, cost, failure = (np.array([weight for weight, _ in weighted]) @ totals).tolist()
    risk = min(max(failure, 0.0), 1.0)
    risk_error = 0.0 if problem.max_failure_probability is None else _risk_error(followed, risk)
    return Outcome(revenue, cost, risk, error + grid.rounding(problem, cost), risk_error), weighted


def _on_cells(adapted: AdaptedPolicy, target_error: float) -> tuple[_Followed, float]:
    problem = adapted.problem
    options = grid.joint_options(adapted)
    cells = _first_cells(problem, options, target_error)
    spots = None
    while True:
        policy = grid.ask_on_grid(adapted, cells)
        occupancies = [occupancy_of(problem, each) for each in (policy, coarser(policy, 2), coarser(policy, 4))]
        spots = spots or ask_between_nodes(adapted, occupancies[0])
        followed = _Followed(adapted, occupancies, spots)
        values = followed.values(problem)
        error = followed.grid_error(problem, values, lambda each: each.revenue - each.cost)
        if error <= target_error * problem.profit_scale or not _can_refine(problem, options, cells):
            return followed, error + followed.quadrature_error(problem, values)
        cells *= 2


def _at_inspections(adapted: AdaptedPolicy) -> tuple[_Followed, float]:
    """Only the quadrature of a policy that samples has an error."""
    problem = adapted.problem
    grid.check_followable(problem, grid.joint_options(adapted))
    followed = _Followed(adapted, [occupancy_of(problem, grid.ask_on_grid(adapted, 0))])
    return followed, followed.quadrature_error(problem, followed.values(problem)) if adapted.quadrature else 0.0


def _risk_error(followed: _Followed, risk: float) -> float:
    problem = followed.adapted.problem
    no_revenue = Points((0.0, problem.max_rate), (0.0, 0.0))
    counting_failures = replace(problem, revenue=no_revenue, costs=(0.0,) * problem.failure_level + (1.0,))
    values = followed.values(counting_failures)
    error = followed.grid_error(counting_failures, values, lambda each: failure_probability(problem, each))
    error += followed.quadrature_error(counting_failures, values)
    return error + _ACTION_ROUNDING * risk + _RISK_ROUNDING * problem.n_intervals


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


def _extrapolation_error(latest: float, earlier: float) -> float:
    """From the changes between the grids. At second order, the earlier is four times the latest."""
    departure = abs(earlier - 4 * latest)
    if departure < 0.25 * abs(latest):
        return departure / 3 + abs(latest) / 20
    # A policy that jumps in time converges at first order, and only the changes themselves bound that.
    return 1.5 * max(abs(latest), abs(earlier) / 2)
