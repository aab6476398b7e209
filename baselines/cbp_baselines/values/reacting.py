"""True values where a shock begins a new step: the exact score's grid, followed backwards and forwards."""

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.backward import action_values_everywhere, policy_values
from cbp_baselines.engine.grid import column_shares
from cbp_baselines.engine.reacting_optimum import ReactingSearch
from cbp_baselines.released.paths import names_from
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.numerics.time_cells import chord_errors
from cbp_baselines.values.table import LATE, ValueTable
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

__getattr__ = names_from("values.table")

_FIRST_CELLS = 128
_MOST_CELLS = 512
_TARGET_ERROR = 2e-5  # Of the profit's scale. A finer grid is tried above it.
# Estimates of the time that a node takes. Work is counted and not timed, so that every computer gives one answer.
_SECONDS_TO_ASK = 1.5e-6
_SECONDS_AN_OPTION = 0.6e-6
_SECONDS_AN_OPTION_A_CELL = 4e-9
_MOST_NODES = 2_000_000
_FIRST_SHARE = 0.4  # Of the time allowed, for the first grid
_SPOT_MARGIN = 2


def reacting_table(problem: Problem, adapted: AdaptedPolicy | None, gamma: float, seconds: float) -> ValueTable:
    """On the finest grid that is needed and takes about `seconds`. With no policy, it is the optimum's."""
    options = grid.joint_options(adapted) if adapted else 1
    to_choose = _SECONDS_TO_ASK if adapted else ReactingSearch(problem, gamma, 1).seconds_a_node

    def seconds_for(cells: int) -> float:
        a_node = to_choose + options * (_SECONDS_AN_OPTION + cells * problem.machines * _SECONDS_AN_OPTION_A_CELL)
        return grid.grid_size(problem, cells) * a_node

    def fits(cells: int, allowed: float) -> bool:
        return cells <= _MOST_CELLS and grid.grid_size(problem, cells) <= _MOST_NODES and seconds_for(cells) <= allowed

    cells = _FIRST_CELLS
    while cells > grid.FEWEST_CELLS and not fits(cells, _FIRST_SHARE * seconds):
        cells //= 2
    check_affordable("The true values", seconds_for(cells), memory=0, remedy="Use fewer machines, levels or intervals.")
    while True:
        table = _of_policy(adapted, gamma, cells) if adapted else _of_optimum(problem, gamma, cells)
        cells *= 2
        if table.error <= _TARGET_ERROR * problem.profit_scale * problem.machines or not fits(cells, seconds):
            return table


def _of_policy(adapted: AdaptedPolicy, gamma: float, cells: int) -> ValueTable:
    policy = grid.ask_on_grid(adapted, cells)
    table = ValueTable(adapted.problem, policy, gamma)
    cell_errors = np.maximum(_chord_errors(table), _SPOT_MARGIN * _misses_off_grid(adapted, table))
    step_errors = grid.quadrature_errors(adapted, adapted.problem, table.values, gamma)
    table.error = _worst_error(table, policy, cell_errors, step_errors)
    return table


def _of_optimum(problem: Problem, gamma: float, cells: int) -> ValueTable:
    policy, _ = ReactingSearch(problem, gamma, cells).best_policy()
    table = ValueTable(problem, policy, gamma)
    cell_errors = _chord_errors(table)
    finer = ReactingSearch(problem, gamma, cells, fineness=4).best_whole_steps(table.values)
    step_errors = grid.step_errors(problem, table.values, finer, gamma)
    table.error = _worst_error(table, policy, cell_errors, step_errors) + float(cell_errors.max())
    return table


def _chord_errors(table: ValueTable) -> Array:
    """How far values may stray from a straight line in each cell, shape (intervals, states, cells)."""
    at_nodes = table.values[..., :-1].reshape(-1, table.cells + 1)
    return chord_errors(at_nodes, np.ones(table.cells)).reshape(*table.values.shape[:2], table.cells)


def _misses_off_grid(adapted: AdaptedPolicy, table: ValueTable) -> Array:
    """How far they do stray at a random time in each cell. That finds a cycle with the grid's own period."""
    problem = adapted.problem
    cells = table.cells
    most_below = 1 - min(LATE * problem.n_intervals * cells, 1)
    below_node = most_below * np.random.default_rng(0).random((problem.n_intervals, cells))
    shares_left = (np.arange(1, cells + 1) - below_node) / cells
    actions = grid.ask_at(adapted, shares_left, np.zeros(cells, bool))
    found = action_values_everywhere(problem, table.values, shares_left[:, None], False, actions, table.gamma)

    at_nodes = table.values[..., :-1]
    straight = at_nodes[..., 1:] - below_node[:, None] * np.diff(at_nodes)
    return np.asarray(np.abs(found - straight))


def _worst_error(table: ValueTable, policy: ActionDistribution, cell_errors: Array, step_errors: Array) -> float:
    """Add up the errors along an episode without their signs, from the worst state and first action.

    A step has its `step_errors` (intervals, states, columns), and a jump has the `cell_errors` (intervals, states,
    cells) of the cell where it lands.
    """
    problem = table.problem
    # A cell's error goes to its lower node. A step at a decision time follows no jump, and has none.
    landing_errors = np.zeros(step_errors.shape)
    landing_errors[..., :-2] = cell_errors[..., 1:]
    landing_errors[..., 0] += cell_errors[..., 0]
    sums = policy_values(problem, policy, table.gamma, rewards=landing_errors + step_errors)
    of_policy = (sums[..., 1:] - landing_errors).max()

    flat_out = ActionDistribution.certain(np.full((*cell_errors.shape, problem.machines), problem.max_rate))
    shares_left = column_shares(table.cells)[:-1]
    of_others = action_values_everywhere(problem, sums, shares_left, False, flat_out, table.gamma, earns=False).max()
    return float(max(of_policy, of_others)) + grid.rounding(problem, problem.least_cost)
