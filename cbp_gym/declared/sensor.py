"""What an agent is shown of a declared system, and the way back to its state."""

from typing import Any

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared.graph import TIME_ENTRIES, StateGraph
from cbp_gym.model.problem import Problem
from cbp_gym.model.sensor import Layout
from cbp_gym.model.state import State

_DECISION_ROUNDING = 1e-6  # Of `time_to_decision`, which may have been through a normaliser and back
_LEAST_SHARE = 1e-8  # Of an interval, for a jump so late that float32 shows no time left in it


class GraphSensor:
    """Shows `observe`'s entries, the time left and the time to the next decision."""

    def __init__(self, problem: Problem, graph: StateGraph, layout: Layout) -> None:
        self._problem = problem
        self._graph = graph
        self.layout = layout

    @staticmethod
    def write(model: Any, episodes: Any, out: Array) -> None:
        raise NotImplementedError("The step of a declared system copies its observations from a table.")

    def decode(self, observations: Array) -> State:
        """The nearest states."""
        problem = self._problem
        numbers, _ = self._graph.nearest(observations[:, : -len(TIME_ENTRIES)])
        share_of_horizon, share_of_interval = (observations[:, -len(TIME_ENTRIES) :].clip(-1, 1).T + 1) / 2
        at_decision = observations[:, -1] >= 1 - _DECISION_ROUNDING
        share_of_interval = np.where(at_decision, 1.0, share_of_interval)

        # The second entry has more digits of the time, and the first tells which interval it is in.
        later = np.rint(share_of_horizon * problem.n_intervals - share_of_interval).clip(0, problem.n_intervals - 1)
        share_of_interval = np.maximum(share_of_interval, _LEAST_SHARE * (later > 0))
        time_left = np.minimum((later + share_of_interval) * problem.interval, problem.horizon)
        return problem.numbered_states(numbers, time_left, at_decision)
