"""What a memoryless policy earns from each node of its grid onwards. It is `occupancy`'s recursion, run backwards."""

from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution, combine
from cbp_baselines.engine.occupancy import (
    Occupancy,
    interval_blocks,
    joint_levels,
    mean_duration,
    shock_shares,
    shock_strides,
    step_discounts,
)
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts
from cbp_gym.model.problem import Problem

_OPTIONS_AT_ONCE = 500_000


class StepStarts(NamedTuple):
    """Where steps begin. Each array has shape (rows,).

    Attributes:
        intervals: Counted from the first.
        states: The joint levels' numbers.
        positions: The time to the interval's end, in cells: above 0, and whole at a node.
    """

    intervals: Array
    states: Array
    positions: Array


def final_values(problem: Problem) -> Array:
    """What each state pays at the maintenance, shape (states,)."""
    return np.asarray(-np.array(problem.costs)[joint_levels(problem)].sum(axis=1))


def node_values(problem: Problem, occupancy: Occupancy) -> Array:
    """For a policy that reacts to shocks. Shape (intervals, states, cells + 1).

    Node 0 is the moment before the interval's end, where one more step begins.
    """
    return sums_ahead(problem, occupancy, occupancy.revenue, final_values(problem))


def sums_ahead(problem: Problem, occupancy: Occupancy, rewards: Array, final: Array) -> Array:
    """The same for any `rewards` of a step, shape (intervals, states, cells), and `final` ones, shape (states,)."""
    intervals, states, cells = rewards.shape
    discounts = step_discounts(problem, occupancy.gamma)
    sums = np.empty((intervals, states, cells + 1))
    sums[-1, :, 0] = final
    for block in reversed(interval_blocks(occupancy.choices)):
        if block.stop < intervals:
            sums[block.stop - 1, :, 0] = discounts * sums[block.stop, :, cells]
        intensities, _, probabilities = combine(problem, occupancy.choices[block])
        spacing = (shock_strides(problem), discounts, problem.interval / cells)
        _recurse(sums[block], np.ascontiguousarray(rewards[block]), intensities, probabilities, *spacing)
    return sums


def action_values(
    problem: Problem,
    values: Array,
    places: StepStarts,
    choices: ActionDistribution,
    gamma: float = 1.0,
    earns: bool = True,
) -> Array:
    """What it earns to make other choices for one step, and then to follow the policy. Shape (rows,).

    Args:
        problem: What is played.
        values: From `node_values` or `sums_ahead`.
        places: Where each step begins.
        choices: With leading shape (rows,), and rate 0 for a failed machine.
        gamma: A step's discount, as in `values`.
        earns: Whether the step's own revenue counts.
    """
    spacing = (shock_strides(problem), step_discounts(problem, gamma), problem.interval / (values.shape[2] - 1))
    found = np.empty(places.states.size)
    rows_at_once = max(_OPTIONS_AT_ONCE // choices.joint_options, 1)
    for first in range(0, found.size, rows_at_once):
        rows = slice(first, first + rows_at_once)
        intensities, revenues, probabilities = combine(problem, choices[rows])
        if not earns:
            revenues[:] = 0
        begun = (places.intervals[rows], places.states[rows], places.positions[rows])
        _step_values(found[rows], values, *begun, intensities, revenues, probabilities, *spacing)
    return found


@inlined
def value_ahead(
    values: Array, state: int, position: float, intensities: Array, strides: Array, discounts: Array, cell_length: float
) -> float:
    """The discounted value where a step ends, from one interval's `values` (states, cells + 1).

    Values are straight between nodes, and the wait for a shock is integrated over exactly.
    """
    total_intensity = intensities.sum()
    unshocked = values[state, 0]
    cell_hazard = total_intensity * cell_length
    if cell_hazard <= 0:
        return float(unshocked)
    whole_cells = int(position)
    part = position - whole_cells
    hit, to_lower = shock_shares(cell_hazard)
    part_hit, part_to_lower = shock_shares(cell_hazard * part) if part > 0 else (0.0, 0.0)
    ahead = 0.0
    for machine in range(intensities.size):
        if intensities[machine] > 0:
            target = state + strides[machine]
            # As if every shock were this machine's, from the interval's end back to the step's start
            after = values[target]
            lower_weight = discounts[target] * to_lower
            upper_weight = discounts[target] * (hit - to_lower)
            value = unshocked
            for node in range(whole_cells):
                value = (1 - hit) * value + (lower_weight * after[node] + upper_weight * after[node + 1])
            if part > 0:
                lower = after[whole_cells]
                upper = lower + part * (after[whole_cells + 1] - lower)
                if_shocked = part_to_lower * lower + (part_hit - part_to_lower) * upper
                value = (1 - part_hit) * value + discounts[target] * if_shocked
            ahead += intensities[machine] / total_intensity * value
    return float(ahead)


@without_refcounts
def _recurse(
    sums: Array,
    rewards: Array,
    intensities: Array,
    probabilities: Array,
    strides: Array,
    discounts: Array,
    cell_length: float,
) -> None:
    """Fill `sums`, which holds node 0 of its last interval."""
    intervals, states, cells, options = probabilities.shape
    for interval in range(intervals - 1, -1, -1):
        within = sums[interval]
        for state in range(states - 1, -1, -1):
            if interval < intervals - 1:
                within[state, 0] = discounts[state] * sums[interval + 1, state, cells]
            for node in range(1, cells + 1):
                total = rewards[interval, state, node - 1]
                for option in range(options):
                    held = intensities[interval, state, node - 1, option]
                    ahead = value_ahead(within, state, node, held, strides, discounts, cell_length)
                    total += probabilities[interval, state, node - 1, option] * ahead
                within[state, node] = total


@without_refcounts
def _step_values(
    found: Array,
    values: Array,
    intervals: Array,
    states: Array,
    positions: Array,
    intensities: Array,
    revenues: Array,
    probabilities: Array,
    strides: Array,
    discounts: Array,
    cell_length: float,
) -> None:
    for row in range(found.size):
        found[row] = 0.0
        for option in range(probabilities.shape[1]):
            held = intensities[row, option]
            earned = revenues[row, option] * mean_duration(held.sum(), positions[row] * cell_length)
            ahead = value_ahead(
                values[intervals[row]], states[row], positions[row], held, strides, discounts, cell_length
            )
            found[row] += probabilities[row, option] * (earned + ahead)
