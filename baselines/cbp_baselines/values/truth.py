"""`true_values` and its result."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.methods import policy_on_grid, why_no_exact_score, why_not_plain
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_baselines.solvers.known.by_context import for_each_context, rows_by_context
from cbp_baselines.values.periodic import periodic_table
from cbp_baselines.values.reacting import reacting_table
from cbp_baselines.values.snapshot import Snapshot
from cbp_baselines.values.table import ValueTable
from cbp_gym.arrays import Array
from cbp_gym.dynamics.encoding import encode
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import check_actions, to_rates
from cbp_gym.model.state import State

# About how long the finest grid may take
_SECONDS_FOR_A_MACHINE = 2.0
_SECONDS_FOR_A_FLEET = 6.0
_SECONDS_FOR_ALL_CONTEXTS = 20.0
_NOTABLE_ERROR = 1e-2  # Of the profit's scale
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
        error: How far `v` and `q` may be off, in the worst state.
        gamma: A step's discount.

    Example:
        >>> truth = true_values("CBP-v0", gamma=0.99)
        >>> new_machine = [[-1, 1, 0.1]]
        >>> truth.v(new_machine).round(4), truth.q(new_machine, [[-1]]).round(4)
        (array([9.8148]), array([9.4914]))
    """

    def __init__(self, problem: Problem, tables: Sequence[ValueTable], policy: Snapshot | None, gamma: float) -> None:
        self._problem = problem
        self._tables = tables
        self._policy = policy
        self.gamma = gamma
        self.error = max(table.error for table in tables)

    def __repr__(self) -> str:
        return f"TrueValues(gamma={self.gamma:g}, error={self.error:.1g})"

    def v(self, observations: ArrayLike) -> Array:
        """Find what a perfect critic would say.

        Args:
            observations: The env's raw ones, shape (n, width).

        Returns:
            The expected discounted return from each, shape (n,). It is 0 where the episode has ended.
        """

        def find(table: ValueTable, state: State, rows: Array) -> Array:
            if self._policy is None:
                return table.best_values(state)
            return table.action_values(state, self._policy.actions_in(state))

        return self._where_running(self._decoded(observations), find)

    def q(self, observations: ArrayLike, actions: ArrayLike) -> Array:
        """Find the value of holding an action for one step, and then following the policy.

        Args:
            observations: The env's raw ones, shape (n, width).
            actions: The env's raw ones, with a line for each observation. They are clipped, as the env clips them.

        Returns:
            The expected discounted return of each pair, shape (n,). It is 0 where the episode has ended.
        """
        problem = self._problem
        states = self._decoded(observations)
        checked = check_actions(problem, actions, (states.time_left.size,))
        taken = ActionDistribution.certain(to_rates(problem, checked), checked[:, problem.machines :] > 0)
        return self._where_running(states, lambda table, state, rows: table.action_values(state, taken[rows]))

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
        for number, table in enumerate(self._tables):
            state, mass = table.visits()
            if self._problem.contexts:
                state = replace(state, context=np.full(mass.size, number))
            observations.append(encode(self._problem, state.select(mass > 0)))
            weights.append(mass[mass > 0] / len(self._tables))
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

    def _where_running(self, states: State, find: Callable[[ValueTable, State, Array], Array]) -> Array:
        """`find` takes a table, some of the states that it is for, and their rows."""
        problem = self._problem
        has_ended = (states.time_left <= 0) | (problem.ends_at_failure & problem.has_failed(states)[:, 0])
        found = np.zeros(has_ended.size)
        for table, rows in self._parts(states, np.flatnonzero(~has_ended)):
            found[rows] = find(table, states.select(rows), rows)
        return found

    def _parts(self, states: State, rows: Array) -> Iterator[tuple[ValueTable, Array]]:
        groups = [(0, np.arange(rows.size))] if states.context is None else rows_by_context(states.context[rows])
        for number, group in groups:
            for first in range(0, group.size, _ROWS_AT_ONCE):
                yield self._tables[number], rows[group[first : first + _ROWS_AT_ONCE]]


def true_values(env: EnvLike, policy: Any = None, *, gamma: float = 1.0, deterministic: bool = True) -> TrueValues:
    """Find the true V, Q and visited states of a policy, in the env as it is stepped.

    Args:
        env: As for `evaluate`, wherever the exact score works. Wrappers may only map observations and actions.
        policy: As for `evaluate`, with no memory. With None it is the optimum for this `gamma`.
        gamma: A step's discount, from 0 to 1. A shock begins a step, so it is not a discount in time.
        deterministic: False takes the policy as it samples, from a Gaussian, squashed or categorical distribution.

    Returns:
        An object with `v`, `q`, `visits` and `error`. They take and give the env's raw observations and actions, and
        count its raw rewards.

    Raises:
        InputError: The env has no grid, or the policy has memory, or noise that cannot be integrated over.

    Example:
        >>> def slow_down(observations):
        ...     return -observations[:, :1]
        >>> observations, weights = true_values("CBP-v0", slow_down).visits()
        >>> optimum = true_values("CBP-v0")
        >>> losses = optimum.v(observations) - optimum.q(observations, slow_down(observations))
        >>> round(float(weights @ losses), 4)  # Its regret
        1.0373
    """
    gamma = checks.number("gamma", gamma, 0, 1)
    checks.flag("deterministic", deterministic)
    unwrapped = unwrap(env)
    problem = unwrapped.problem
    reason = why_no_exact_score(problem) or grid.why_no_grid(problem.in_context(0))
    if policy is None:
        reason = reason or why_not_plain(unwrapped)
    if reason:
        raise _refusal(reason)
    if policy is None and problem.max_failure_probability is not None:
        policy = _capped_optimum(problem, gamma)
    with seeded_globals(0), track_progress("Finding the true values"):
        adapted = None if policy is None else _on_grid(policy, env, deterministic)
        tables = _tables(replace(problem, random_start=0.0), adapted, gamma)
        found = TrueValues(problem, tables, Snapshot(adapted) if adapted else None, gamma)
    if found.error > _NOTABLE_ERROR * problem.profit_scale * problem.machines:
        warnings.warn(
            f"These values may be off by {found.error:.2g} in the worst state, since the grid cannot follow all "
            "their changes with time or with a sampled action.",
            stacklevel=2,
        )
    return found


def _refusal(reason: str) -> InputError:
    return InputError(f"There are no true values here: {reason}. evaluate can still score a policy by sampling.")


def _capped_optimum(problem: Problem, gamma: float) -> OptimalPolicy:
    if gamma != 1:
        warnings.warn(
            "Under a cap on risk the optimum is known only for gamma=1. These are that policy's discounted values.",
            stacklevel=3,
        )
    return OptimalPolicy(problem)


def _on_grid(policy: Any, env: EnvLike, deterministic: bool) -> AdaptedPolicy:
    found = policy_on_grid(policy, env, deterministic)
    if isinstance(found, str):
        raise _refusal(found)
    return found


def _tables(problem: Problem, adapted: AdaptedPolicy | None, gamma: float) -> list[ValueTable]:
    def solve(system: Problem, policy: AdaptedPolicy | None, seconds: float) -> ValueTable:
        if system.react_to_shocks:
            return reacting_table(system, policy, gamma, seconds)
        return periodic_table(system, policy, gamma, seconds)

    if not problem.contexts:
        return [solve(problem, adapted, _SECONDS_FOR_A_MACHINE if problem.machines == 1 else _SECONDS_FOR_A_FLEET)]
    seconds = min(_SECONDS_FOR_ALL_CONTEXTS / len(problem.contexts), _SECONDS_FOR_A_MACHINE)
    return for_each_context(
        problem,
        "Finding each context's values",
        lambda number, machine: solve(machine, adapted and adapted.in_context(number), seconds),
    )
