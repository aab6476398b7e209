"""The policy evaluator, forwards: where a memoryless policy's steps begin, and what it earns and pays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution, ActionRows, pick_rates, setting_probability
from cbp_baselines.engine.grid import interval_blocks
from cbp_baselines.engine.model import Model, hold, model_of
from cbp_baselines.engine.periodic_step import Reached, follow_step, reached_for
from cbp_baselines.engine.reacting_step import (
    Scratch,
    couple,
    cycles_of,
    scratch_for,
    settle_occupancy,
    spread,
)
from cbp_baselines.progress import track_progress
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import without_refcounts
from cbp_gym.model.problem import Problem
from cbp_gym.model.tables import can_recover, stopped_at_failure


@dataclass(frozen=True, eq=False)
class Occupancy:
    """A policy's occupancy measure. With a discount, each step counts that much less than the one before.

    Attributes:
        policy: What it does, with leading shape (intervals, states, columns).
        visits: The expected number of steps that begin at node 0 and in each column, shape (intervals, states,
            1 + columns).
        time_spent: The expected total length of those steps while the episode runs, shape (intervals, states, columns).
        final: The distribution at the horizon, shape (states,).
        revenue: The episode's.
        cost: All that the episode pays.
    """

    policy: ActionDistribution
    visits: Array
    time_spent: Array
    final: Array
    revenue: float
    cost: float


class _Totals(NamedTuple):
    """What the kernel fills, for some intervals."""

    visits: Array
    time_spent: Array
    at_ends: Array  # (intervals, states), the distribution before the tick
    beginning: Array  # (states,), that at the next decision time


def occupancy_of(problem: Problem, policy: ActionDistribution, gamma: float = 1.0) -> Occupancy:
    return _follow(problem, model_of(problem, policy.shape[2] - 1, gamma), policy)


def failure_probability(problem: Problem, occupancy: Occupancy) -> float:
    """The probability that a machine fails at least once, as a mean over the machines. There must be no discount."""
    tables = problem.tables
    probabilities = occupancy.final @ tables.has_failed
    for machine in range(problem.machines):
        if can_recover(tables, machine):
            model = model_of(problem, occupancy.policy.shape[2] - 1)
            stopped = _follow(problem, model._replace(tables=stopped_at_failure(tables, machine)), occupancy.policy)
            probabilities[machine] = stopped.final @ tables.has_failed[:, machine]
    return float(probabilities.mean())


def _follow(problem: Problem, model: Model, policy: ActionDistribution) -> Occupancy:
    tables = model.tables
    intervals, states, columns = policy.shape
    visits = np.zeros((intervals, states, 1 + columns))
    time_spent = np.zeros(policy.shape)
    at_ends = np.zeros((intervals, states))
    beginning = tables.start_probabilities.copy()
    workspace = (scratch_for(model), None if problem.react_to_shocks else reached_for(model))

    revenue = cost = 0.0
    with track_progress("Following the policy", intervals) as show:
        for block in interval_blocks(problem, policy):
            totals = _Totals(visits[block], time_spent[block], at_ends[block], beginning)
            earned, paid = _propagate(model, *workspace, cycles_of(model), policy[block].rows(), totals)
            revenue += earned
            cost += paid
            show(block.stop)
    cost += at_ends[:-1].sum(axis=0) @ tables.tick_costs + at_ends[-1] @ tables.final_costs
    return Occupancy(policy, visits, time_spent, at_ends[-1], revenue, float(cost))


@without_refcounts
def _propagate(
    model: Model, scratch: Scratch, reached: Reached | None, cycles: bool | None, actions: ActionRows, totals: _Totals
) -> tuple[float, float]:
    """Returns the revenue and the switches' costs. With `reached`, inspection is periodic."""
    tables = model.tables
    intervals, states, columns = totals.time_spent.shape
    revenue = 0.0
    cost = 0.0
    for interval in range(intervals):
        visits = totals.visits[interval]
        at_end = totals.at_ends[interval]
        for state in range(states):
            visits[state, columns] = totals.beginning[state]
            totals.beginning[state] = 0.0

        for column in range(columns - 1, -1, -1):
            at_decision = column == columns - 1
            node = min(column + 1, model.cells)
            last_node = node
            if reached is None and cycles is not None and not at_decision:
                for state in range(states):
                    couple(model, scratch, actions, (interval * states + state) * columns + column, state)
                settle_occupancy(model, scratch, visits, node)
                last_node -= 1

            for state in range(states):
                row = (interval * states + state) * columns + column
                for setting in range(tables.switch_costs.shape[1] if at_decision else 1):
                    held = state
                    setting_mass = visits[state, column + 1]
                    if at_decision:
                        held = tables.switch_targets[state, setting]
                        setting_mass *= setting_probability(actions, row, setting)
                        cost += setting_mass * tables.switch_costs[state, setting]

                    for option in range(actions.joint_options if setting_mass > 0 else 0):
                        mass = setting_mass * pick_rates(actions, row, option, scratch.rates)
                        if mass == 0:
                            continue
                        if reached is None:
                            revenue_rate = hold(model, held, scratch.rates, scratch.intensities)
                            without_jump, time = spread(model, scratch, visits, held, node, last_node, mass)
                            revenue += time * revenue_rate
                            totals.time_spent[interval, state, column] += time
                            at_end[held] += without_jump
                        else:
                            follow_step(model, reached, held, scratch.rates, model.cell_length)
                            for place in range(reached.size[0]):
                                time = mass * reached.time_spent[place]
                                revenue += time * reached.revenues[place]
                                if reached.states[place] < model.running_states:
                                    totals.time_spent[interval, state, column] += time
                                at_end[reached.states[place]] += mass * reached.at_end[place]

        for state in range(states):
            at_end[state] += visits[state, 0]
            totals.beginning[tables.tick_targets[state]] += at_end[state] * model.discounts[state]
    return revenue, cost
