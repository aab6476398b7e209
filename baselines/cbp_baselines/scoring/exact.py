"""Score a deterministic, memoryless policy without sampling. Three nested grids give an extrapolation and its error."""

import numpy as np

from cbp_baselines.progress import watched
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.flow import Flow, joint_levels, periodic_flow, reacting_flow
from cbp_baselines.scoring.roughness import ask_between_nodes, roughness
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

MAX_GRID = 3_000_000  # joint levels × intervals × cells
_FEWEST_CELLS = 8
_MOST_CELLS = 512
_TARGET_ERROR = 5e-6  # of the profit's scale


def obstacle(problem: Problem) -> str | None:
    """Why this problem has no grid, if so."""
    if problem.prior:
        return "the exposure of an unknown base rate is continuous"
    if not (problem.react_to_shocks or problem.ends_at_failure):
        return "a fleet under periodic inspection has no grid"
    cells = _FEWEST_CELLS if problem.react_to_shocks else 1
    if problem.machines > 20 or _grid_size(problem, cells) > MAX_GRID:
        return f"its grid would pass {MAX_GRID:,} states"
    return None


def grid_score(adapted: AdaptedPolicy) -> Outcome:
    with watched("Scoring exactly"):
        return follow(adapted)[0]


def follow(adapted: AdaptedPolicy, target_error: float = _TARGET_ERROR) -> tuple[Outcome, list[tuple[float, Flow]]]:
    """The policy's outcome, and the weights and flows whose sum gave it.

    The grid is refined towards `target_error`, a share of the profit's scale.
    """
    problem = adapted.problem
    if obstacle(problem):
        raise InputError(f'There is no exact score here: {obstacle(problem)}. Use method="simulation".')
    if not problem.react_to_shocks:
        flow = periodic_flow(problem, *_ask(adapted, 1))
        revenue, cost, failure = _totals(problem, flow).tolist()
        return Outcome(revenue, cost, failure, _rounding(problem, cost)), [(1.0, flow)]
    cells = _first_cells(problem, target_error)
    spots = None
    while True:
        time_left, rates = _ask(adapted, cells)
        flows = [reacting_flow(problem, time_left[:, n - 1 :: n], rates[:, :, n - 1 :: n]) for n in (1, 2, 4)]
        fine, middle, coarse = (_totals(problem, flow) for flow in flows)
        error = _error(latest=_profit(fine - middle), earlier=_profit(middle - coarse))
        spots = spots or ask_between_nodes(adapted, flows[0])
        error += roughness(problem, flows[0], spots)
        can_refine = cells < _MOST_CELLS and _grid_size(problem, 2 * cells) * cells <= 10 * MAX_GRID
        if error <= target_error * problem.profit_scale or not can_refine:
            break
        cells *= 2
    revenue, cost, failure = ((4 * fine - middle) / 3).tolist()
    outcome = Outcome(revenue, cost, min(max(failure, 0.0), 1.0), error + _rounding(problem, cost))
    return outcome, [(4 / 3, flows[0]), (-1 / 3, flows[1])]


def _grid_size(problem: Problem, cells: int) -> int:
    return int((problem.failure_level + 1) ** problem.machines * problem.n_intervals * cells)


def _first_cells(problem: Problem, target_error: float) -> int:
    cells = 32 if problem.n_intervals <= 100 and target_error <= _TARGET_ERROR else 16
    while cells > _FEWEST_CELLS and _grid_size(problem, cells) > MAX_GRID / 2:
        cells //= 2
    return cells


def _ask(adapted: AdaptedPolicy, cells: int) -> tuple[Array, Array]:
    """`Flow`'s `time_left` and `rates`."""
    problem = adapted.problem
    later_intervals = np.arange(problem.n_intervals)[::-1, None]
    intervals_left = later_intervals + np.arange(1, cells + 1) / cells
    time_left = np.minimum(intervals_left * problem.interval, problem.horizon)
    # The last joint level has no working machine, and a single machine's policy is never shown it.
    levels = joint_levels(problem)[:-1]
    shape = (problem.n_intervals, len(levels), cells)
    asked = State(
        np.broadcast_to(levels[None, :, None], (*shape, problem.machines)).reshape(-1, problem.machines),
        np.broadcast_to(time_left[:, None], shape).ravel(),
    )
    rates = adapted.rates(asked).reshape(*shape, problem.machines)
    return time_left, np.pad(rates, [(0, 0), (0, 1), (0, 0), (0, 0)])


def _totals(problem: Problem, flow: Flow) -> Array:
    """The revenue, the cost and the failure probability."""
    levels = joint_levels(problem)
    costs = np.array(problem.costs)[levels].sum(axis=1)
    share_failed = (levels == problem.failure_level).mean(axis=1)
    final = flow.levels[-1]
    return np.array([(flow.mass * flow.revenue).sum(), final @ costs, final @ share_failed])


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


def _rounding(problem: Problem, cost: float) -> float:
    """What it may matter that actions are float32."""
    return 1e-8 * (problem.profit_scale * problem.machines + cost)
