"""True values where a shock begins a new step: the exact score's grid, followed backwards and forwards."""

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.backward import StepStarts, action_values, node_values, sums_ahead
from cbp_baselines.engine.greedy import RateSearch
from cbp_baselines.engine.occupancy import Occupancy, joint_levels, reacting_occupancy, shock_strides
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.numerics.time_cells import chord_errors
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.state import State
from cbp_gym.variants.entries import SNAP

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
_LATE = 4 * SNAP  # Of the horizon: the least time before a decision that an observation can tell from none


class ReactingTable:
    """A `ValueTable`, from a policy's flow.

    Args:
        problem: One machine or a fleet.
        occupancy: The policy's.
    """

    def __init__(self, problem: Problem, occupancy: Occupancy) -> None:
        self._problem = problem
        self._gamma = occupancy.gamma
        self._mass = np.concatenate([occupancy.late_mass[..., None], occupancy.mass], axis=2)
        self.values = node_values(problem, occupancy)
        self.error = np.inf

    @property
    def _cells(self) -> int:
        return int(self.values.shape[2] - 1)

    def _places(self, state: State) -> StepStarts:
        problem = self._problem
        later = later_intervals(state.time_left, problem.interval)
        positions = (state.time_left / problem.interval - later).clip(0, 1) * self._cells
        intervals = problem.n_intervals - 1 - later.astype(np.int64)
        return StepStarts(intervals, state.level @ shock_strides(problem), positions)

    def action_values(self, state: State, choices: ActionDistribution) -> Array:
        return action_values(self._problem, self.values, self._places(state), choices, self._gamma)

    def best_values(self, state: State) -> Array:
        """The optimum has no jump in time, so straight lines between the nodes serve."""
        intervals, states, positions = self._places(state)
        nodes = np.minimum(positions.astype(np.int64), self._cells - 1)
        lower = self.values[intervals, states, nodes]
        upper = self.values[intervals, states, nodes + 1]
        return np.asarray(lower + (positions - nodes) * (upper - lower))

    def visits(self) -> tuple[State, Array]:
        problem = self._problem
        node_times = grid.node_times(problem, self._cells)
        late = min(_LATE * problem.horizon, problem.interval / self._cells)
        time_left = np.hstack([problem.next_decision(node_times[:, -1:]) + late, node_times])
        running_states = self._mass.shape[1] - problem.ends_at_failure
        return grid.states_at(problem, time_left, running_states), self._mass[:, :running_states].ravel()


def reacting_table(problem: Problem, adapted: AdaptedPolicy | None, gamma: float, seconds: float) -> ReactingTable:
    """On the finest grid that is needed and takes about `seconds`. With no policy, it is the optimum's."""
    options = grid.joint_options(adapted) if adapted else 1
    to_choose = _SECONDS_TO_ASK if adapted else RateSearch(problem, gamma, 1).seconds_a_node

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


def _of_policy(adapted: AdaptedPolicy, gamma: float, cells: int) -> ReactingTable:
    problem = adapted.problem
    time_left = grid.node_times(problem, cells)
    occupancy = reacting_occupancy(problem, time_left, grid.ask_at(adapted, time_left), gamma)
    table = ReactingTable(problem, occupancy)
    cell_errors = np.maximum(
        _chord_errors(table.values), _SPOT_MARGIN * _misses_off_grid(adapted, occupancy, table.values)
    )
    step_errors = grid.quadrature_errors(adapted, occupancy, table.values)
    table.error = _worst_error(problem, occupancy, cell_errors, step_errors)
    return table


def _of_optimum(problem: Problem, gamma: float, cells: int) -> ReactingTable:
    rates = RateSearch(problem, gamma, cells).best_rates()
    occupancy = reacting_occupancy(problem, grid.node_times(problem, cells), ActionDistribution.certain(rates), gamma)
    table = ReactingTable(problem, occupancy)
    cell_errors = _chord_errors(table.values)
    finer = RateSearch(problem, gamma, cells, fineness=4).rates_at_decisions(table.values)
    step_errors = grid.step_errors(problem, occupancy, table.values, ActionDistribution.certain(finer))
    table.error = _worst_error(problem, occupancy, cell_errors, step_errors) + float(cell_errors.max())
    return table


def _chord_errors(values: Array) -> Array:
    """How far values may stray from a straight line in each cell, shape (intervals, states, cells)."""
    intervals, states, nodes = values.shape
    return chord_errors(values.reshape(-1, nodes), np.ones(nodes - 1)).reshape(intervals, states, nodes - 1)


def _misses_off_grid(adapted: AdaptedPolicy, occupancy: Occupancy, values: Array) -> Array:
    """How far they do stray at a random time in each cell. That finds a cycle with the grid's own period."""
    problem = adapted.problem
    intervals, cells = occupancy.time_left.shape
    cell_length = problem.interval / cells
    most_below = 1 - min(_LATE * problem.horizon / cell_length, 1)
    below_node = most_below * np.random.default_rng(0).random((intervals, cells))
    choices = grid.ask_at(adapted, occupancy.time_left - below_node * cell_length)
    below_node = below_node[:, None]
    found = grid.values_of(problem, occupancy, values, np.arange(1, cells + 1) - below_node, choices)
    straight = values[..., 1:] - below_node * np.diff(values)
    return np.asarray(np.abs(found - straight))


def _worst_error(problem: Problem, occupancy: Occupancy, cell_errors: Array, step_errors: Array) -> float:
    """Add up the errors along an episode without their signs, from the worst state and first action.

    A step has its `step_errors`, and a shock has the `cell_errors` of the cell where it lands. Both have shape
    (intervals, states, cells).
    """
    no_errors = np.zeros((*cell_errors.shape[:2], 1))
    # A cell's error goes to its lower node, since most steps at the top node begin at a decision time and have none.
    landing_errors = np.concatenate([cell_errors[..., 1:], no_errors], axis=2)
    landing_errors[..., 0] += cell_errors[..., 0]
    sums = sums_ahead(problem, occupancy, landing_errors + step_errors, no_errors[0, :, 0])
    of_policy = (sums[..., 1:] - landing_errors).max()

    is_working = joint_levels(problem) < problem.failure_level
    flat_out = np.broadcast_to(problem.max_rate * is_working[:, None], (*cell_errors.shape, problem.machines))
    places = grid.all_places(cell_errors.shape, np.arange(1, cell_errors.shape[2] + 1))
    choices = ActionDistribution.certain(flat_out).reshape(-1)
    of_other_actions = action_values(problem, sums, places, choices, occupancy.gamma, earns=False).max()
    return float(max(of_policy, of_other_actions)) + grid.rounding(problem, problem.costs[0])
