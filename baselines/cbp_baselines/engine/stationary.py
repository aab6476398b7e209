"""The exact profit of a rule that depends on the state and not on the time, fast enough to search among thousands.

Such a rule's rates give one transition matrix for every interval. Its switches may end at some decision time: one
pass forwards with them and one backwards without give the profit for every such time.
"""

from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.model import Model, model_of
from cbp_baselines.engine.periodic_step import Reached, follow_step, reached_for
from cbp_baselines.solvers.limits import check_affordable
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, without_refcounts
from cbp_gym.model.problem import Problem
from cbp_gym.model.tables import Tables

_NEGLIGIBLE_PROBABILITY = 1e-14
_STATES_AT_ONCE = 512
_BYTES_AN_ENTRY = 32  # While the matrix is put together


class Transitions(NamedTuple):
    """What one interval does, as a sparse matrix with a row for each state in which it begins.

    Attributes:
        row_ends: Where each row's entries end, shape (states,).
        targets: The state at the interval's end, before the tick, shape (entries,).
        probabilities: Shape (entries,).
        revenues: The interval's, shape (states,).
    """

    row_ends: Array
    targets: Array
    probabilities: Array
    revenues: Array


def transitions_of(problem: Problem, rates: Array) -> Transitions:
    """For a rule that asks for the `rates` (states, machines) in the state in which a step begins."""
    model = model_of(problem, cells=0)
    if problem.react_to_shocks:  # To ask anew after each jump is to ask for the most, under lower limits.
        limits = np.minimum(model.tables.rate_limits, rates)
        model = model._replace(tables=model.tables._replace(rate_limits=limits))
        rates = np.broadcast_to(limits.max(axis=0), rates.shape)
    rates = np.array(rates, float, order="C")

    reached = reached_for(model)
    blocks = []
    for first in range(0, problem.n_states, _STATES_AT_ONCE):
        blocks.append(_rows(model, reached, rates[first : first + _STATES_AT_ONCE], first))
        memory = _BYTES_AN_ENTRY * blocks[-1][1].size * problem.n_states / _STATES_AT_ONCE
        check_affordable(f"A rule for {problem.n_states:,} states", 0, memory, "Use fewer states, or more intervals.")
    row_sizes, *others = map(np.concatenate, zip(*blocks, strict=True))
    return Transitions(row_sizes.cumsum(), *others)


def profits_by_end(problem: Problem, transitions: Transitions, settings: Array) -> Array:
    """Entry `k` is the profit if the switches have the `settings` (states,) at the first `k` decision times.

    After those they are off. The result has shape (intervals + 1,).
    """
    profits = np.zeros(problem.n_intervals + 1)
    distributions = np.zeros((problem.n_intervals + 1, problem.n_states))
    distributions[0] = problem.tables.start_probabilities
    _forwards(problem.tables, transitions, settings, distributions, profits)
    _add_backwards(problem.tables, transitions, distributions, np.zeros((2, problem.n_states)), profits)
    return profits


@compiled
def _rows(model: Model, reached: Reached, rates: Array, first_state: int) -> tuple[Array, Array, Array, Array]:
    """The number of entries in each of some rows, and their part of the other fields of `Transitions`."""
    row_sizes = np.zeros(len(rates), np.int64)
    revenues = np.zeros(len(rates))
    targets = []
    probabilities = []
    for row in range(len(rates)):
        follow_step(model, reached, first_state + row, rates[row], model.cell_length)
        for place in range(reached.size[0]):
            revenues[row] += reached.time_spent[place] * reached.revenues[place]
            if reached.at_end[place] > _NEGLIGIBLE_PROBABILITY:
                targets.append(reached.states[place])
                probabilities.append(reached.at_end[place])
                row_sizes[row] += 1
    return row_sizes, np.array(targets), np.array(probabilities), revenues


@without_refcounts
def _forwards(tables: Tables, transitions: Transitions, settings: Array, distributions: Array, profits: Array) -> None:
    """Fill in the distribution at each decision time and at the horizon, and the profit until then."""
    intervals = len(distributions) - 1
    for interval in range(intervals):
        is_last = interval == intervals - 1
        profit = profits[interval]
        for state in range(settings.size):
            mass = distributions[interval, state]
            if mass == 0:
                continue
            held = tables.switch_targets[state, settings[state]]
            profit += mass * (transitions.revenues[held] - tables.switch_costs[state, settings[state]])
            for entry in range(transitions.row_ends[held - 1] if held else 0, transitions.row_ends[held]):
                end = transitions.targets[entry]
                arriving = mass * transitions.probabilities[entry]
                profit -= arriving * (tables.final_costs[end] if is_last else tables.tick_costs[end])
                distributions[interval + 1, tables.tick_targets[end]] += arriving
        profits[interval + 1] = profit


@without_refcounts
def _add_backwards(
    tables: Tables, transitions: Transitions, distributions: Array, values: Array, profits: Array
) -> None:
    """Add to `profits` what follows each decision time with the switches off. `values` (2, states) is scratch."""
    at_end = values[0]
    at_start = values[1]
    for state in range(at_end.size):
        at_end[state] = -tables.final_costs[state]
    for interval in range(len(distributions) - 2, -1, -1):
        for state in range(at_end.size):
            held = tables.switch_targets[state, 0]
            value = transitions.revenues[held] - tables.switch_costs[state, 0]
            for entry in range(transitions.row_ends[held - 1] if held else 0, transitions.row_ends[held]):
                value += transitions.probabilities[entry] * at_end[transitions.targets[entry]]
            at_start[state] = value
            profits[interval] += distributions[interval, state] * value
        for state in range(at_end.size):
            at_end[state] = at_start[tables.tick_targets[state]] - tables.tick_costs[state]
