"""What `true_values` returns: the checks on a query, and its answer from the tables of a grid."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_baselines.solvers.known.by_context import rows_by_context
from cbp_baselines.values.snapshot import Snapshot
from cbp_baselines.values.table import ValueTable
from cbp_gym.arrays import Array
from cbp_gym.dynamics.encoding import encode
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import check_actions, to_rates
from cbp_gym.model.state import State

_ROWS_AT_ONCE = 65_536
_ROUNDING = 1e-4  # Of an observation's entry


class TrueValues:
    """A policy's values and visits, as `true_values` returns them.

    Args:
        problem: What is played.
        tables: One for each context, or one in all.
        policy: What `v` asks for its actions, or None for the optimum.
        gamma: A step's discount.

    Attributes:
        error: How far exact values may be off, in the worst state. Of simulated ones it is the largest standard error
            among the answers so far, and among some trial states'.
        method: "exact" or "simulation".
        gamma: A step's discount.

    Example:
        >>> from cbp_baselines import true_values
        >>> truth = true_values("CBP-v0", gamma=0.99)
        >>> new_machine = [[-1, 1, 0.1]]
        >>> truth.v(new_machine).round(4), truth.q(new_machine, [[-1]]).round(4)
        (array([9.8148]), array([9.4914]))
    """

    method = "exact"
    _seed = 0  # Of the global generators while the policy is asked

    def __init__(self, problem: Problem, tables: Sequence[ValueTable], policy: Snapshot | None, gamma: float) -> None:
        self._problem = problem
        self._tables = tables
        self._policy = policy
        self.gamma = gamma
        self.error = max((table.error for table in tables), default=0.0)

    def __repr__(self) -> str:
        return f"TrueValues(gamma={self.gamma:g}, error={self.error:.1g})"

    def v(self, observations: ArrayLike) -> Array:
        """Find what a perfect critic would say.

        Args:
            observations: The env's raw ones, shape (n, width).

        Returns:
            The expected discounted return from each, shape (n,). It is 0 where the episode has ended.
        """
        states = self._decoded(observations)
        return self._where_running(states, lambda rows: self._values(states.select(rows)))

    def q(self, observations: ArrayLike, actions: ArrayLike) -> Array:
        """Find the value of holding an action for one step, and then following the policy.

        Args:
            observations: The env's raw ones, shape (n, width).
            actions: The env's raw ones, with a line for each observation. They are clipped, as the env clips them.

        Returns:
            The expected discounted return of each pair, shape (n,). It is 0 where the episode has ended.
        """
        states = self._decoded(observations)
        checked = check_actions(self._problem, actions, (states.time_left.size,))
        return self._where_running(states, lambda rows: self._action_values(states.select(rows), checked[rows]))

    def visits(self) -> tuple[Array, Array]:
        """Find where the policy takes its steps, from new machines.

        Returns:
            Observations, shape (n, width), and positive weights, shape (n,). For any function `g`,
            `weights @ g(observations)` is the expected discounted sum of `g` over an episode's steps.
        """
        if self._problem.random_start:
            warnings.warn("These visits are of episodes from new machines: random_start is ignored.", stacklevel=2)
        observations = []
        weights = []
        with seeded_globals(self._seed):
            for state, mass in self._visits():
                if mass.any():
                    observations.append(encode(self._problem, state.select(mass > 0)))
                    weights.append(mass[mass > 0])
        return np.concatenate(observations), np.concatenate(weights)

    def _decoded(self, observations: ArrayLike) -> State:
        problem = self._problem
        rule = f"The observations must be the env's raw ones, with shape (n, {problem.layout.width})"
        try:
            shown = np.asarray(observations, dtype=float)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{rule}: {error}") from None
        if shown.ndim != 2 or shown.shape[1] != problem.layout.width:
            raise InputError(f"{rule}, not {shown.shape}.")
        if not (np.abs(shown) <= 1 + _ROUNDING).all():
            raise InputError(f"{rule}. Those lie in [-1, 1], and these do not. Undo any normaliser first.")
        state = problem.decode(shown)
        if len(shown) and np.abs(encode(problem, state) - shown).max() > _ROUNDING:
            raise InputError(f"{rule}, and some of these show no state of it. Take them from this env's reset or step.")
        return state

    def _where_running(self, states: State, find: Callable[[Array], Array]) -> Array:
        """`find` takes the rows whose episodes have not ended."""
        problem = self._problem
        has_ended = (states.time_left <= 0) | (problem.ends_at_failure & problem.has_failed(states)[:, 0])
        found = np.zeros(has_ended.size)
        if not has_ended.all():
            with seeded_globals(self._seed):
                found[~has_ended] = find(np.flatnonzero(~has_ended))
        return found

    # On the grid. The states are those of running episodes.

    def _values(self, states: State) -> Array:
        if self._policy is None:
            return self._by_table(states, lambda table, rows: table.best_values(states.select(rows)))
        adapted = self._policy.unchanged()

        def find(table: ValueTable, rows: Array) -> Array:
            return table.action_values(states.select(rows), adapted.actions_in(states.select(rows)))

        return self._by_table(states, find)

    def _action_values(self, states: State, actions: Array) -> Array:
        problem = self._problem
        taken = ActionDistribution.certain(to_rates(problem, actions), actions[:, problem.machines :] > 0)
        return self._by_table(states, lambda table, rows: table.action_values(states.select(rows), taken[rows]))

    def _visits(self) -> Iterator[tuple[State, Array]]:
        """In parts: states, and their weights, which may be 0."""
        for number, table in enumerate(self._tables):
            state, mass = table.visits()
            if self._problem.contexts:
                state = replace(state, context=np.full(mass.size, number))
            yield state, mass / len(self._tables)

    def _by_table(self, states: State, find: Callable[[ValueTable, Array], Array]) -> Array:
        """`find` takes a table, and some of the rows that it is for."""
        found = np.zeros(states.time_left.size)
        groups = [(0, np.arange(found.size))] if states.context is None else rows_by_context(states.context)
        for number, group in groups:
            for first in range(0, group.size, _ROWS_AT_ONCE):
                rows = group[first : first + _ROWS_AT_ONCE]
                found[rows] = find(self._tables[number], rows)
        return found
