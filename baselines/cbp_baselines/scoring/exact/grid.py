"""Which problems have a grid of states and times, and a policy's answers on it."""

from dataclasses import replace

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.backward import action_values_everywhere
from cbp_baselines.engine.grid import column_shares, decision_column, running_states_at, seconds_a_step, times_left
from cbp_baselines.engine.periodic_step import is_chain
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.quadrature import quadratures_for
from cbp_baselines.solvers.limits import check_affordable
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

MAX_GRID = 3_000_000  # states × intervals × cells
MAX_OPTIONS = 20_000_000  # The same, times the joint options of a policy that samples
FEWEST_CELLS = 8
# The difference from a finer quadrature, or a finer search, counts this many times as the error.
DIFFERENCE_MARGIN = 2

_LONGEST_SECONDS = 20  # To follow a policy once. Beyond that, a simulation is the better choice.


def why_no_grid(problem: Problem, options: int = 1) -> str | None:
    """Why this problem has no grid for a policy with so many joint options, if so."""
    if problem.prior:
        return "the exposure of an unknown base rate is continuous"
    nodes = grid_size(problem, fewest_cells(problem))
    if nodes > MAX_GRID:
        return f"its grid would pass {MAX_GRID:,} states"
    if nodes * options > MAX_OPTIONS:
        return f"the policy samples, and its grid would pass {MAX_OPTIONS:,} states and actions"
    if nodes * options * seconds_a_step(problem) > _LONGEST_SECONDS and not is_chain(problem):
        return "its steps have too many jumps, over too many states, to follow"
    return None


def check_followable(problem: Problem, options: int) -> None:
    """Refuse a grid that would take longer than any solver may."""
    seconds = grid_size(problem, fewest_cells(problem)) * options * seconds_a_step(problem)
    what = f"Following a policy through {problem.n_intervals:,} intervals of {problem.n_states:,} states"
    check_affordable(what, seconds, memory=0, remedy='Use fewer levels or intervals, or method="simulation".')


def fewest_cells(problem: Problem) -> int:
    return FEWEST_CELLS if problem.react_to_shocks else 0


def grid_size(problem: Problem, cells: int) -> int:
    return problem.n_states * problem.n_intervals * max(cells, 1)


def joint_options(adapted: AdaptedPolicy) -> int:
    """How many combinations of rates the policy has in a state."""
    if adapted.quadrature is None:
        return 1
    problem = adapted.problem
    return adapted.actions_in(problem.first_state(np.array([problem.horizon]))).joint_options


def ask_on_grid(adapted: AdaptedPolicy, cells: int) -> ActionDistribution:
    """The policy, with leading shape (intervals, states, cells + 1)."""
    shares = column_shares(cells)
    if cells and adapted.problem.has_levels:  # A decision time looks like any other, so the top node stands for it.
        return ask_at(adapted, shares[:-1], np.zeros(cells, bool), np.append(np.arange(cells), cells - 1))
    return ask_at(adapted, shares, decision_column(cells + 1))


def ask_at(
    adapted: AdaptedPolicy, shares_left: Array, at_decision: Array, columns: Array | None = None
) -> ActionDistribution:
    """In every interval and state, as for `running_states_at`. `columns` chooses among the answers."""
    problem = adapted.problem
    states = running_states_at(problem, times_left(problem, shares_left), at_decision)
    asked = adapted.actions_in(states).reshape(problem.n_intervals, problem.n_running_states, -1)
    # No policy is shown a state that ends the episode. Its limits are 0, so any answer serves.
    asked = asked.take(np.minimum(np.arange(problem.n_states), problem.n_running_states - 1), axis=1)
    return asked if columns is None else asked.take(columns, axis=2)


def quadrature_errors(adapted: AdaptedPolicy, valued: Problem, values: Array, gamma: float = 1.0) -> Array:
    """The `step_errors` of integrating over a policy's noise, in the `values` of the revenue and costs of `valued`."""
    errors = np.zeros(values[..., 1:].shape)
    if adapted.quadrature is None:
        return errors
    for finer in quadratures_for(adapted.problem)[1:]:
        whole_steps = ask_on_grid(replace(adapted, quadrature=finer), min(values.shape[2] - 2, 1))
        errors = np.maximum(errors, step_errors(valued, values, whole_steps, gamma))
    return errors


def step_errors(problem: Problem, values: Array, finer: ActionDistribution, gamma: float) -> Array:
    """What each step may be off by, shape (intervals, states, columns).

    `finer` is a more accurate policy on a grid of one cell, or of none. The error of a later step is taken in
    proportion to its length.
    """
    if problem.has_levels:
        finer = finer[:, :, -1:]  # Its columns are alike.
    columns = finer.shape[2]
    found = action_values_everywhere(problem, values, np.ones(1), decision_column(columns), finer, gamma)
    differences = DIFFERENCE_MARGIN * np.abs(found - values[:, :, -columns:])
    errors = differences[..., :1] * column_shares(values.shape[2] - 2)
    errors[..., -1] = differences[..., -1]
    return np.asarray(errors)


def rounding(problem: Problem, cost: float) -> float:
    """An allowance for the error in profit from rounding actions to float32."""
    return 1e-8 * (problem.profit_scale * problem.machines + abs(cost))
