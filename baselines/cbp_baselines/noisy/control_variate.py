"""The control variate of a step under noisy readings: what the step was expected to bring, less what it brought.

A step brings its reward and the plan's value at the next decision time. For a policy that sees only the observations,
both terms are taken given the belief, and what remains of a return is the optimum less each action's regret. A wrapper
may show a policy more, so there they are taken given the true level. That leaves more noise, and no bias.
"""

from typing import NamedTuple

import numpy as np

from cbp_baselines.noisy.beliefs import Memory, tracked_beliefs
from cbp_baselines.noisy.model import BeliefModel, action_numbers, groups
from cbp_baselines.noisy.observations import Seen, read_observations
from cbp_baselines.noisy.plan import Plan, lookahead
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch

_VECTORS = 48  # For each decision time and view. More cost time, and take out little more noise.


class _Moment(NamedTuple):
    """A batch at a decision time.

    Attributes:
        seen: Its observations.
        beliefs: Shape (rows, levels).
        given: The distributions of the level that expectations are taken over, shape (rows, levels).
    """

    seen: Seen
    beliefs: Array
    given: Array


class BeliefControlVariate:
    """The `HistoryControlVariate` of a `batch` whose episodes have just begun."""

    def __init__(self, model: BeliefModel, plan: Plan, batch: Batch, may_see_more: bool) -> None:
        self._model = model
        self._plan = [[vectors.first(_VECTORS) for vectors in by_view] for by_view in plan]
        self._batch = batch
        self._may_see_more = may_see_more
        self._now = self._moment(batch.observe(), memory=None)

    def __call__(self, actions: Array, observations: Array) -> Array:
        before = self._now
        numbers = action_numbers(self._model.problem, actions)
        self._now = self._moment(
            observations, Memory(before.beliefs, before.seen.intervals, before.seen.views, numbers)
        )

        correction = -self._batch.reward
        for view, in_view in groups(before.seen.views):
            for block in self._model.blocks(in_view.size):
                rows = in_view[block]
                correction[rows] += self._expected_less_value_reached(before, view, rows, numbers[rows])
        return np.asarray(correction)

    def _moment(self, observations: Array, memory: Memory | None) -> _Moment:
        model = self._model
        seen = read_observations(model.problem, observations)
        beliefs = tracked_beliefs(model, seen, memory)
        if not self._may_see_more:
            return _Moment(seen, beliefs, beliefs)
        levels = model.problem.gauge.levels[self._batch.state().number]
        return _Moment(seen, beliefs, np.eye(model.levels)[levels])

    def _expected_less_value_reached(self, before: _Moment, view: int, rows: Array, actions: Array) -> Array:
        """For `rows` that began the step in one view."""
        interval = int(before.seen.intervals[0])  # All rows step together.
        moves = self._model.moves(interval, view)
        later = self._plan[interval + 1]
        by_level, followed = lookahead(self._model, interval, view, before.beliefs[rows], moves.move_of[actions], later)

        seen = self._now.seen
        reached = np.zeros(by_level.shape)
        for next_view, followed_there in zip(moves.next_views, followed, strict=True):
            arrived = np.flatnonzero(seen.views[rows] == next_view)
            reached[arrived] = later[next_view].values[followed_there[arrived, seen.readings[rows[arrived]]]]
        return np.asarray((by_level * before.given[rows] - reached * self._now.given[rows]).sum(axis=1))
