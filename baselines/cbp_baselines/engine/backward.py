"""The policy evaluator, backwards: what a memoryless policy earns from each state and time onwards."""

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution, ActionRows, pick_rates, setting_probability
from cbp_baselines.engine.grid import StepStarts, all_starts, interval_blocks, seconds_a_step
from cbp_baselines.engine.model import Model, hold, model_of
from cbp_baselines.engine.periodic_step import Reached, follow_step, reached_for
from cbp_baselines.engine.reacting_step import (
    Scratch,
    couple,
    coupled_value,
    cycles_of,
    scratch_for,
    settle_values,
    step_value,
)
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import blocks
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts
from cbp_gym.model.problem import Problem


def policy_values(
    problem: Problem, policy: ActionDistribution, gamma: float = 1.0, rewards: Array | None = None
) -> Array:
    """The values at node 0 and in each column, shape (intervals, states, 1 + columns).

    Args:
        problem: What is played.
        policy: With leading shape (intervals, states, columns).
        gamma: A step's discount.
        rewards: What each step is paid in place of all revenue and costs, in the policy's leading shape.
    """
    intervals, states, columns = policy.shape
    model = model_of(problem, columns - 1, gamma)
    workspace = (scratch_for(model), None if problem.react_to_shocks else reached_for(model))
    earns = rewards is None
    values = np.zeros((intervals, states, 1 + columns))
    if rewards is not None:
        values[..., 1:] = rewards
    at_end = -problem.tables.final_costs if earns else np.zeros(states)
    with track_progress("Valuing the policy", intervals) as show:
        for block in reversed(interval_blocks(problem, policy)):
            _recurse(model, *workspace, cycles_of(model), policy[block].rows(), earns, at_end, values[block])
            show(intervals - block.start)
    return values


def action_values(
    problem: Problem,
    values: Array,
    starts: StepStarts,
    actions: ActionDistribution,
    gamma: float = 1.0,
    earns: bool = True,
) -> Array:
    """What it earns to take other actions for one step, and then to follow the policy. Shape (rows,).

    Args:
        problem: What is played.
        values: From `policy_values`.
        starts: Where each step begins.
        actions: With leading shape (rows,).
        gamma: A step's discount, as in `values`.
        earns: Whether the step's own revenue and the cost of its switches count.
    """
    model = model_of(problem, values.shape[2] - 2, gamma)
    workspace = (scratch_for(model), None if problem.react_to_shocks else reached_for(model))
    found = np.empty(starts.states.size)
    for rows in blocks(found.size, found.size * actions.joint_options * seconds_a_step(problem)):
        begun = StepStarts(*(np.ascontiguousarray(part[rows]) for part in starts))
        _step_values(model, *workspace, actions[rows].rows(), earns, values, begun, found[rows])
    return found


def action_values_everywhere(
    problem: Problem,
    values: Array,
    shares_left: Array,
    at_decision: Array | bool,
    actions: ActionDistribution,
    gamma: float = 1.0,
    earns: bool = True,
) -> Array:
    """`action_values` in every interval and state. `shares_left` and `at_decision` broadcast to the actions' shape."""
    starts = all_starts(actions.shape, shares_left, at_decision)
    return action_values(problem, values, starts, actions.reshape(-1), gamma, earns).reshape(actions.shape)


@inlined
def _periodic_value(model: Model, reached: Reached, values: Array, earns: bool) -> float:
    total = 0.0
    for place in range(reached.size[0]):
        total += reached.at_end[place] * values[reached.states[place], 0]
        total += earns * reached.time_spent[place] * reached.revenues[place]
    return total


@without_refcounts
def _recurse(
    model: Model,
    scratch: Scratch,
    reached: Reached | None,
    cycles: bool | None,
    actions: ActionRows,
    earns: bool,
    at_end: Array,
    values: Array,
) -> None:
    """Add to the rewards that `values` holds. `at_end` holds node 0 of its last interval, and is carried back."""
    tables = model.tables
    intervals, states, entries = values.shape
    columns = entries - 1
    for interval in range(intervals - 1, -1, -1):
        within = values[interval]
        for state in range(states):
            within[state, 0] = at_end[state]

        for column in range(columns):
            at_decision = column == columns - 1
            position = float(max(min(column + 1, model.cells), 1))
            for state in range(states - 1, -1, -1):
                row = (interval * states + state) * columns + column
                value = within[state, column + 1]
                value += _answer_value(
                    model, scratch, reached, actions, earns, within, row, state, position, at_decision
                )
                if cycles is not None and not at_decision:
                    couple(model, scratch, actions, row, state)
                    scratch.by_state[state] = value - coupled_value(model, scratch, within, state, column + 1)
                within[state, column + 1] = value
            if cycles is not None and not at_decision:
                settle_values(model, scratch, within, column + 1)

        for state in range(states):
            at_end[state] = model.discounts[state] * within[tables.tick_targets[state], columns]
            at_end[state] -= earns * tables.tick_costs[state]


@without_refcounts
def _step_values(
    model: Model,
    scratch: Scratch,
    reached: Reached | None,
    actions: ActionRows,
    earns: bool,
    values: Array,
    starts: StepStarts,
    found: Array,
) -> None:
    for row in range(found.size):
        within = values[starts.intervals[row]]
        state = starts.states[row]
        position = starts.shares_left[row] * max(model.cells, 1)
        at_decision = starts.at_decision[row]
        found[row] = _answer_value(model, scratch, reached, actions, earns, within, row, state, position, at_decision)


@inlined
def _answer_value(
    model: Model,
    scratch: Scratch,
    reached: Reached | None,
    actions: ActionRows,
    earns: bool,
    values: Array,
    row: int,
    state: int,
    position: float,
    at_decision: bool,
) -> float:
    """Of the policy's answer in `row`, `position` cells before the end of the interval whose `values` these are."""
    tables = model.tables
    total = 0.0
    for setting in range(tables.switch_costs.shape[1] if at_decision else 1):
        held = state
        weight = 1.0
        if at_decision:
            held = tables.switch_targets[state, setting]
            weight = setting_probability(actions, row, setting)
            total -= earns * weight * tables.switch_costs[state, setting]

        for option in range(actions.joint_options if weight > 0 else 0):
            probability = weight * pick_rates(actions, row, option, scratch.rates)
            if reached is None:
                revenue = earns * hold(model, held, scratch.rates, scratch.intensities)
                value = step_value(model, values, held, position, revenue, scratch.intensities)
            else:
                follow_step(model, reached, held, scratch.rates, position * model.cell_length)
                value = _periodic_value(model, reached, values, earns)
            total += probability * value
    return total
