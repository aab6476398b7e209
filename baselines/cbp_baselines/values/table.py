"""A policy's values on the engine's grid, in the states that `TrueValues` asks about."""

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.backward import action_values, policy_values
from cbp_baselines.engine.candidates import maximise
from cbp_baselines.engine.grid import (
    GridRule,
    column_shares,
    decision_column,
    running_states_at,
    step_starts,
    times_left,
)
from cbp_baselines.engine.occupancy import occupancy_of
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State
from cbp_gym.variants.entries import SNAP

LATE = 4 * SNAP  # Of the horizon: the least time before a decision that an observation can tell from none

# The search for the best rates in a periodic step that begins between two decision times
_SEARCHED_AT_ONCE = 4096
_CANDIDATES = 129
_HALVINGS = 16


class ValueTable:
    """The states that it is asked about are those of running episodes.

    Args:
        problem: What is played.
        policy: With leading shape (intervals, states, columns).
        gamma: A step's discount.

    Attributes:
        values: As `policy_values` gives them.
        rule: The policy, if it does not sample.
        error: Of any value that it gives. Whoever builds the table estimates it.
    """

    def __init__(self, problem: Problem, policy: ActionDistribution, gamma: float) -> None:
        self.problem = problem
        self.gamma = gamma
        self.cells = policy.shape[2] - 1
        self.values = policy_values(problem, policy, gamma)
        self.rule = GridRule(problem, policy) if policy.joint_options == 1 else None
        self.error = np.inf
        self._visits = occupancy_of(problem, policy, gamma).visits

    @property
    def bytes(self) -> int:
        """About, with the visits and any rule."""
        return int(4 * self.values.nbytes)

    def action_values(self, state: State, actions: ActionDistribution) -> Array:
        """What it earns to take these actions for one step and then to follow the policy, shape (rows,)."""
        return action_values(self.problem, self.values, step_starts(self.problem, state), actions, self.gamma)

    def best_values(self, state: State) -> Array:
        """The states' own values, shape (rows,), if the policy is the optimum."""
        intervals, states, shares_left, at_decision = step_starts(self.problem, state)
        found = self.values[intervals, states, -1]
        between = np.flatnonzero(~at_decision)
        if not self.cells:
            for first in range(0, between.size, _SEARCHED_AT_ONCE):
                rows = between[first : first + _SEARCHED_AT_ONCE]
                found[rows] = self._best_of_one_step(state.select(rows))
            return np.asarray(found)

        # Inside an interval the optimum has no jump in time, so straight lines between the nodes serve.
        positions = shares_left * self.cells
        nodes = np.minimum(positions.astype(np.int64), self.cells - 1)
        lower = self.values[intervals, states, nodes]
        upper = self.values[intervals, states, nodes + 1]
        return np.asarray(np.where(at_decision, found, lower + (positions - nodes) * (upper - lower)))

    def _best_of_one_step(self, state: State) -> Array:
        rows = state.time_left.size

        def profit(rates: Array) -> Array:
            repeated = state.select(np.tile(np.arange(rows), len(rates)))
            return self.action_values(repeated, ActionDistribution.certain(rates).reshape(-1)).reshape(-1, rows)

        return np.asarray(profit(maximise(self.problem, profit, rows, _CANDIDATES, _HALVINGS)[None])[0])

    def visits(self) -> tuple[State, Array]:
        """The states where steps begin, and the expected discounted number that do, shape (rows,)."""
        problem = self.problem
        late_share = min(LATE * problem.n_intervals, 1 / max(self.cells, 1))
        time_left = times_left(problem, np.append(late_share, column_shares(self.cells)))
        states = running_states_at(problem, time_left, decision_column(self.cells + 2))
        return states, self._visits[:, : problem.n_running_states].ravel()
