"""The lower end of the bracket: a plan from point-based value iteration.

Each of its vectors holds, by level, the exact value of taking one action and then following vectors of the next
decision time. So to take the action of the best vector for the belief earns at least that vector's value.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbp_baselines.noisy.model import BeliefModel, groups
from cbp_gym.arrays import Array

_PRODUCTS_AT_ONCE = 200_000  # So that they stay in the cache
_SMOOTHING = 1e-9  # On every level, so that a reading which a belief rules out still leads to a sensible vector


@dataclass(frozen=True, eq=False)
class Vectors:
    """The plan at one decision time, in one view. The vectors that matter most come first.

    Attributes:
        values: Shape (vectors, levels).
        actions: The first of each, shape (vectors,).
    """

    values: Array
    actions: Array

    def best(self, beliefs: Array) -> Array:
        """The number of the best vector for each of `beliefs` (rows, levels), which need not add up to 1."""
        best = np.empty(len(beliefs), np.int64)
        at_once = max(_PRODUCTS_AT_ONCE // len(self.values), 1)
        for first in range(0, len(beliefs), at_once):
            rows = slice(first, first + at_once)
            best[rows] = (beliefs[rows] @ self.values.T).argmax(axis=1)
        return best

    def first(self, count: int) -> "Vectors":
        return Vectors(self.values[:count], self.actions[:count])

    def value_at(self, beliefs: Array) -> Array:
        return np.asarray(np.einsum("rl,rl->r", beliefs, self.values[self.best(beliefs)]))


# By decision time and then by view. The last time is the horizon, where nothing is left to earn.
Plan = Sequence[Sequence[Vectors]]


def at_horizon(model: BeliefModel) -> list[Vectors]:
    return [Vectors(np.zeros((1, model.levels)), np.zeros(1, np.int64))] * model.views


def consult(plan: Plan, intervals: Array, views: Array, beliefs: Array) -> tuple[Array, Array]:
    """The plan's action for each row's belief, and the least that it then expects. Both have shape (rows,)."""
    actions = np.zeros(len(beliefs), np.int64)
    values = np.zeros(len(beliefs))
    view_count = len(plan[0])
    for key, rows in groups(intervals * view_count + views):
        vectors = plan[key // view_count][key % view_count]
        best = vectors.best(beliefs[rows])
        actions[rows] = vectors.actions[best]
        values[rows] = np.einsum("rl,rl->r", beliefs[rows], vectors.values[best])
    return actions, values


def start_values(plan: Plan) -> Array:
    """The plan's for a new machine in each view, shape (views,)."""
    return np.array([vectors.values[:, 0].max() for vectors in plan[0]])


def backed_up(model: BeliefModel, interval: int, view: int, points: Array, later: Sequence[Vectors]) -> Vectors:
    """The best vector at each of the `points` (points, levels), given the `later` ones of each view."""
    moves = model.moves(interval, view)
    count = len(moves.actions)
    found = np.empty(points.shape)
    best = np.empty(len(points), np.int64)
    for rows in model.blocks(len(points), count):
        own = points[rows]
        tried = np.tile(np.arange(count), len(own))
        values = lookahead(model, interval, view, own.repeat(count, axis=0), tried, later)[0]
        values = values.reshape(len(own), count, model.levels)
        best[rows] = np.einsum("pml,pl->pm", values, own + _SMOOTHING).argmax(axis=1)
        found[rows] = values[np.arange(len(own)), best[rows]]
    distinct = np.sort(np.unique(found, axis=0, return_index=True)[1])
    return Vectors(found[distinct], moves.actions[best[distinct]])


def lookahead(
    model: BeliefModel, interval: int, view: int, beliefs: Array, tried: Array, later: Sequence[Vectors]
) -> tuple[Array, Array]:
    """Make each row's move in `tried`, and then follow the `later` vector that is best for the posterior.

    Returns:
        The value of that from each level, shape (rows, levels), and the numbers of the vectors that are followed,
        shape (nexts, rows, readings).
    """
    moves = model.moves(interval, view)
    predicted = moves.predicted(beliefs + _SMOOTHING, tried)
    followed = np.zeros((*predicted.shape[:2], len(model.likelihoods)), np.int64)
    at_arrival = np.zeros(predicted.shape)  # By next view and level, before the reading
    for place, next_view in enumerate(moves.next_views):
        vectors = later[next_view]
        rows = np.flatnonzero(predicted[place].any(axis=1))
        posteriors = predicted[place, rows, None] * model.likelihoods
        best = vectors.best(posteriors.reshape(-1, model.levels)).reshape(posteriors.shape[:2])
        followed[place, rows] = best
        at_arrival[place, rows] = np.einsum("rol,ol->rl", vectors.values[best], model.likelihoods)

    values = moves.rewards[tried]
    for move, rows in groups(tried):
        values[rows] += (at_arrival[:, rows] @ moves.transitions[:, move].swapaxes(1, 2)).sum(axis=0)
    return values, followed
