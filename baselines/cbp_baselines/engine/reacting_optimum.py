"""The best policy on the grid, where each jump begins a new step.

Each node tries a spread of candidates, and improves the best by a pattern search. With several machines the search
also tries the moves that lead onto the demand.
"""

from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.candidates import candidates_of, rate_step, rates_to_reach, search_directions
from cbp_baselines.engine.decisions import before_tick, best_settings, with_decision_column
from cbp_baselines.engine.model import Model, hold, model_of
from cbp_baselines.engine.reacting_step import (
    Scratch,
    add_couplings,
    coupled_value,
    scratch_for,
    settle_values,
    step_value,
    total_of,
)
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import blocks
from cbp_baselines.solvers.rates.market import copy_rates
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts
from cbp_gym.model.problem import Problem

_CANDIDATES = 33  # Of all machines together
_HALVINGS = 13
_SECONDS_A_TRIAL = 150e-9
_NO_DEMAND = -1.0

# Where jumps can cycle, a node is searched again if solving its states together moves a value by this much.
_NOTABLE_CHANGE = 1e-5  # Of the profit's scale
_MOST_ROUNDS = 12


class _Search(NamedTuple):
    candidates: Array  # (candidates, machines)
    spacings: Array  # (candidates,)
    directions: Array  # (directions, machines)
    top_rates: Array  # (states, machines), the least that an action can ask for to run at the limit
    rate_step: float
    demand: float
    notable_change: float


class ReactingSearch:
    """The search at every node of one problem's grid.

    Args:
        problem: It reacts to shocks.
        gamma: A step's discount.
        cells: In an interval.
        fineness: Multiplies the number of candidates.
    """

    def __init__(self, problem: Problem, gamma: float, cells: int, fineness: int = 1) -> None:
        self._problem = problem
        self._gamma = gamma
        self._model = model_of(problem, cells, gamma)
        self._search = _Search(
            *candidates_of(problem, fineness * _CANDIDATES),
            directions=search_directions(problem.machines),
            top_rates=rates_to_reach(problem, problem.tables.rate_limits),
            rate_step=rate_step(problem),
            demand=_NO_DEMAND if problem.shared_demand is None else problem.shared_demand,
            notable_change=_NOTABLE_CHANGE * problem.profit_scale,
        )

    @property
    def seconds_a_node(self) -> float:
        machines = self._problem.machines
        return (len(self._search.candidates) + _HALVINGS * machines * (machines + 1)) * _SECONDS_A_TRIAL

    def best_policy(self) -> tuple[ActionDistribution, Array]:
        """The policy, and its values at the decision times, shape (intervals, states)."""
        problem = self._problem
        shape = (problem.n_intervals, problem.n_states)
        cells = self._model.cells
        rates = np.zeros((*shape, cells, problem.machines))
        settings = np.zeros(shape, np.int64)
        at_decisions = np.zeros(shape)
        values = np.zeros((problem.n_states, cells + 1))
        self._search_nodes(values, rates[0], range(0), settles=True)  # A first compile must not pass for the pace.

        values[:, 0] = -problem.tables.final_costs
        with track_progress("Seeking the best rates", problem.n_intervals) as show:
            for interval in reversed(range(problem.n_intervals)):
                for block in blocks(cells, cells * problem.n_states * self.seconds_a_node):
                    self._search_nodes(values, rates[interval], range(block.start + 1, block.stop + 1), settles=True)
                at_decisions[interval], settings[interval] = best_settings(problem, values[:, -1])
                values[:, 0] = before_tick(problem, at_decisions[interval], self._gamma)
                show(problem.n_intervals - interval)
        return with_decision_column(problem, rates, settings), at_decisions

    def best_whole_steps(self, values: Array) -> ActionDistribution:
        """The best actions for one whole interval before a policy's `values`, as a policy with one cell."""
        problem = self._problem
        cells = self._model.cells
        rates = np.zeros((*values.shape[:2], 1, problem.machines))
        settings = np.zeros(values.shape[:2], np.int64)
        at_nodes = np.zeros((problem.n_states, cells, problem.machines))
        for interval, within in enumerate(values):
            improved = within[:, :-1].copy()
            self._search_nodes(improved, at_nodes, range(cells, cells + 1), settles=False)
            rates[interval] = at_nodes[:, -1:]
            _, settings[interval] = best_settings(problem, improved[:, -1])
        return with_decision_column(problem, rates, settings)

    def _search_nodes(self, values: Array, rates: Array, nodes: range, settles: bool) -> None:
        has_cycles = settles and not self._model.is_ordered
        scratch = scratch_for(self._model)
        _search_nodes(self._model, self._search, scratch, has_cycles, nodes.start, nodes.stop, values, rates)


@inlined
def _trial_value(model: Model, scratch: Scratch, values: Array, state: int, node: int) -> float:
    revenue = hold(model, state, scratch.rates, scratch.intensities)
    return step_value(model, values, state, float(node), revenue, scratch.intensities)


@inlined
def _make_move(search: _Search, state: int, best: Array, move: int, step: float, trial: Array) -> bool:
    """Write `best` after one of the directions, or beyond those after one machine has met the demand.

    Returns whether that is another point.
    """
    top_rates = search.top_rates[state]
    if move < len(search.directions):
        direction = search.directions[move]
        length = step
    else:
        direction = search.directions[move - len(search.directions)]
        length = search.demand - total_of(best)
    for machine in range(best.size):  # A shift between two machines stops where either does.
        if move < len(search.directions) and direction[machine]:
            length = min(length, top_rates[machine] - best[machine] if direction[machine] > 0 else best[machine])

    has_moved = False
    for machine in range(best.size):
        rate = min(max(best[machine] + length * direction[machine], 0.0), top_rates[machine])
        trial[machine] = np.rint(rate / search.rate_step) * search.rate_step if search.rate_step else rate
        has_moved |= trial[machine] != best[machine]
    return has_moved


@without_refcounts
def _search_state(
    model: Model, search: _Search, scratch: Scratch, values: Array, state: int, node: int, best: Array
) -> float:
    """Write the best rates to `best`, and return their value."""
    trial = scratch.rates
    can_run = total_of(search.top_rates[state]) > 0
    best_value = -np.inf
    step = 0.0
    for candidate in range(len(search.candidates) if can_run else 1):
        for machine in range(trial.size):
            trial[machine] = min(search.candidates[candidate, machine], search.top_rates[state, machine])
        value = _trial_value(model, scratch, values, state, node)
        if value > best_value:
            best_value = value
            step = search.spacings[candidate]
            copy_rates(trial, best)

    moves = len(search.directions) + (0 if search.demand == _NO_DEMAND else trial.size)
    smallest_step = max(step / 2**_HALVINGS, search.rate_step / 2)
    while can_run and step > smallest_step:
        has_improved = False
        for move in range(moves):
            if _make_move(search, state, best, move, step, trial):
                value = _trial_value(model, scratch, values, state, node)
                if value > best_value:
                    best_value = value
                    has_improved = True
                    copy_rates(trial, best)
        if not has_improved:
            step /= 2
    return best_value


@without_refcounts
def _search_nodes(
    model: Model,
    search: _Search,
    scratch: Scratch,
    has_cycles: bool,
    first_node: int,
    end_node: int,
    values: Array,
    rates: Array,
) -> None:
    """Fill some nodes of one interval's `values` (states, cells + 1) and `rates` (states, cells, machines)."""
    states = len(values)
    for node in range(first_node, end_node):
        if has_cycles:  # This is policy iteration, from a straight line through the last two nodes.
            for state in range(states):
                values[state, node] = 2 * values[state, node - 1] - values[state, max(node - 2, 0)]
        for _ in range(_MOST_ROUNDS):
            for state in range(states - 1, -1, -1):
                best = rates[state, node - 1]
                value = _search_state(model, search, scratch, values, state, node, best)
                if has_cycles:
                    hold(model, state, best, scratch.intensities)
                    scratch.couplings[state] = 0.0
                    add_couplings(model, scratch, state, 1.0)
                    scratch.by_state[state] = value - coupled_value(model, scratch, values, state, node)
                values[state, node] = value
            if not has_cycles or settle_values(model, scratch, values, node) <= search.notable_change:
                break
