"""A problem with noisy readings as a POMDP.

A state is a hidden level and a view, which is all that is seen exactly: the wait and the market. A belief is a
distribution over the levels from 0 to failure. An action is numbered `setting * n_rates + rate's index`.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.

from cbp_baselines.engine.stationary import transitions_of
from cbp_baselines.solvers.limits import check_affordable
from cbp_gym.arrays import Array
from cbp_gym.maintenance.noisy import NoisyMachine

REMEDY = "Use fewer levels, rates, prices or intervals, or a shorter lead_time and repair_time."
_SECONDS_AN_ENTRY = 1e-7
_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class BeliefMoves:
    """What one interval does from one view. Of actions that do the same, only the first is kept.

    Attributes:
        actions: The numbers of those that are kept, shape (moves,).
        move_of: The move that each of the env's actions makes, shape (actions,).
        rewards: Expected from each level, shape (moves, levels).
        next_views: Those that can follow, shape (nexts,).
        transitions: The probabilities of each of those with each level, shape (nexts, moves, levels, levels).
    """

    actions: Array
    move_of: Array
    rewards: Array
    next_views: Array
    transitions: Array

    def predicted(self, beliefs: Array, moves: Array) -> Array:
        """Each row's distribution of the next view and level, before the reading. Shape (nexts, rows, levels)."""
        predicted = np.empty((len(self.next_views), *beliefs.shape))
        for move, rows in groups(moves):
            predicted[:, rows] = beliefs[rows] @ self.transitions[:, move]
        return predicted


def groups(keys: Array) -> list[tuple[int, Array]]:
    """Each value among `keys`, with its places."""
    order = np.argsort(keys, kind="stable")
    values, firsts = np.unique(keys[order], return_index=True)
    return list(zip(values.tolist(), np.split(order, firsts[1:]), strict=False))


class BeliefModel:
    """The tables of one problem.

    Attributes:
        levels: Their number, failure included.
        views: Their number.
        view_of: Each state's, shape (states,).
        likelihoods: Of each reading at each level, shape (readings, levels).
        start_probabilities: Each view's, shape (views,). The level is then 0.
        rewards: An interval's up to the tick, with a line for each action and state. Shape (actions × states,).
        matrix: With the same lines, the sparse probabilities of the states before the tick.
    """

    def __init__(self, problem: NoisyMachine) -> None:
        system = problem.system
        self.problem = problem
        self.levels = system.failure_level + 1
        self.views = (system.whole_wait + 1) * system.market.size
        self.view_of = view_numbers(problem, problem.conditions.waits[:, 0], problem.conditions.markets)
        self.start_probabilities = np.bincount(self.view_of, problem.tables.start_probabilities, self.views)

        entries = 2 * self.views * most_outcomes(problem) * action_count(problem) * self.levels
        check_affordable(too_many_beliefs(problem), entries * _SECONDS_AN_ENTRY, 16 * entries, REMEDY)
        self.likelihoods = np.ascontiguousarray(problem.gauge.probabilities.T)
        self._places = self.view_of * self.levels + problem.gauge.levels  # Each state's, among views × levels
        self.rewards, self.matrix = _intervals_by_action(problem)
        self._ticking = self._moves_of_views(problem.tables.tick_targets, problem.tables.tick_costs)
        self._ending = self._moves_of_views(np.arange(problem.n_states), problem.tables.final_costs)

    def __reduce__(self) -> tuple[Any, ...]:
        return belief_model, (self.problem,)

    def moves(self, interval: int, view: int) -> BeliefMoves:
        """The last interval's rewards include the final cost."""
        return (self._ending if interval == self.problem.n_intervals - 1 else self._ticking)[view]

    def moves_by_row(self, intervals: Array, views: Array) -> list[tuple[BeliefMoves, Array]]:
        """The moves of each pair of an interval and a view among these, with its places."""
        return [(self.moves(*divmod(key, self.views)), rows) for key, rows in groups(intervals * self.views + views)]

    @cached_property
    def applied_rates(self) -> Array:
        """By view, by whether the machine has failed, and by action. Shape (views, 2, actions)."""
        problem = self.problem
        limits = problem.tables.rate_limits[problem.tables.switch_targets]  # Shape (states, settings, 1)
        applied = np.zeros((self.views, 2, action_count(problem)))
        has_failed = problem.tables.has_failed[:, 0].astype(np.int64)
        applied[self.view_of, has_failed] = np.minimum(limits, allowed_rates(problem)).reshape(problem.n_states, -1)
        return applied

    def blocks(self, rows: int, moves: int = 1) -> list[slice]:
        """Cut `rows` beliefs into blocks whose posteriors after so many `moves` each fit in memory."""
        size = max(_NUMBERS_AT_ONCE // (moves * self.levels**2), 1)
        return [slice(first, first + size) for first in range(0, rows, size)]

    @cached_property
    def worst_values(self) -> Array:
        """No policy expects less from any decision time on. Shape (intervals + 1, views, levels)."""
        worst = np.zeros((self.problem.n_intervals + 1, self.views, self.levels))
        for interval in reversed(range(self.problem.n_intervals)):
            for view in range(self.views):
                moves = self.moves(interval, view)
                ahead = np.einsum("nmij,nj->mi", moves.transitions, worst[interval + 1, moves.next_views])
                worst[interval, view] = (moves.rewards + ahead).min(axis=0)
        return worst

    def _moves_of_views(self, end_targets: Array, end_costs: Array) -> list[BeliefMoves]:
        """For an interval at whose end each state pays its cost and moves to its target."""
        rewards = self.rewards - self.matrix @ end_costs
        actions = action_count(self.problem)
        all_moves = []
        for view in range(self.views):
            states = np.flatnonzero(self.view_of == view)
            levels = self.problem.gauge.levels[states]
            lines = np.arange(actions)[:, None] * self.problem.n_states + states
            own_rewards = np.zeros((actions, self.levels))
            own_rewards[:, levels] = rewards[lines]

            entries = self.matrix[lines.ravel()].tocoo()
            action, state = np.divmod(entries.row, max(states.size, 1))
            next_view, next_level = np.divmod(self._places[end_targets[entries.col]], self.levels)
            next_views, place = np.unique(next_view, return_inverse=True)
            transitions = np.zeros((next_views.size, actions, self.levels, self.levels))
            np.add.at(transitions, (place, action, levels[state], next_level), entries.data)
            all_moves.append(_distinct_moves(own_rewards, next_views, transitions))
        return all_moves


def _intervals_by_action(problem: NoisyMachine) -> "tuple[Array, scipy.sparse.csr_array]":
    """`BeliefModel.rewards` and `BeliefModel.matrix`."""
    tables = problem.tables
    by_rate = [transitions_of(problem, np.full((problem.n_states, 1), rate)) for rate in allowed_rates(problem)]
    rewards = []
    matrices = []
    for held, costs in zip(tables.switch_targets.T, tables.switch_costs.T, strict=True):
        for each in by_rate:
            entries = (each.probabilities, each.targets, np.append(0, each.row_ends))
            matrices.append(scipy.sparse.csr_array(entries, shape=(held.size, held.size))[held])
            rewards.append(each.revenues[held] - costs)
    return np.concatenate(rewards), scipy.sparse.vstack(matrices, format="csr")


def _distinct_moves(rewards: Array, next_views: Array, transitions: Array) -> BeliefMoves:
    first_alike: dict[bytes, int] = {}
    firsts = [
        first_alike.setdefault(rewards[action].tobytes() + transitions[:, action].tobytes(), action)
        for action in range(len(rewards))
    ]
    kept, move_of = np.unique(firsts, return_inverse=True)
    return BeliefMoves(kept, move_of, rewards[kept], next_views, transitions[:, kept])


def view_numbers(problem: NoisyMachine, waits: Array, markets: Array) -> Array:
    return np.asarray(waits * problem.system.market.size + markets)


def allowed_rates(problem: NoisyMachine) -> Array:
    return np.linspace(0, problem.max_rate, problem.n_rates)


def action_count(problem: NoisyMachine) -> int:
    return int(problem.n_rates * 2**problem.n_switches)


def action_numbers(problem: NoisyMachine, actions: Array) -> Array:
    """From the env's checked actions, shape (rows, entries)."""
    return np.asarray(actions.astype(np.int64) @ problem.n_rates ** np.arange(problem.action_width))


def controls_of(problem: NoisyMachine, numbers: Array) -> Array:
    """The rate of each of these actions, and then any switch. Shape (rows, entries)."""
    settings, indices = np.divmod(numbers, problem.n_rates)
    return np.column_stack([allowed_rates(problem)[indices], settings])[:, : problem.action_width]


def most_outcomes(problem: NoisyMachine) -> int:
    """How many pairs of a view and a reading can follow one view."""
    market = problem.system.market
    next_markets = 1 if market.is_schedule else market.size
    return int(2**problem.n_switches * next_markets * (problem.system.failure_level + 1))


def too_many_beliefs(problem: NoisyMachine) -> str:
    """The start of a refusal."""
    levels = problem.system.failure_level + 1
    return f"With {levels:,} levels in {problem.n_states:,} states, the beliefs are too many: to bracket them"


@lru_cache(maxsize=4)
def belief_model(problem: NoisyMachine) -> BeliefModel:
    return BeliefModel(problem)
