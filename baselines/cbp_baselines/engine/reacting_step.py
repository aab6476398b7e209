"""One step that ends at the first jump or at the next decision time, whichever comes first.

Values are straight between nodes, and the wait for the jump is integrated over exactly. That is of second order in
a cell's length. A jump in the step's first cell partly lands on the step's own node, which couples the states there.
"""

import math
from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.actions import ActionRows, pick_rates
from cbp_baselines.engine.model import Model, hold
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts

_NEGLIGIBLE_HAZARD = 1e-100
_SETTLED = 1e-14  # A sweep that changes no more than this share ends the iteration.
_MOST_SWEEPS = 1_000_000


class Scratch(NamedTuple):
    rates: Array  # (machines,)
    intensities: Array  # (sources,)
    arriving: Array  # (nodes,)
    couplings: Array  # (states, sources), the probability of landing on the step's own node by each source's jump
    by_state: Array  # (states,)


def scratch_for(model: Model) -> Scratch:
    states, sources = model.tables.intensities.shape
    machines = model.tables.rate_limits.shape[1]
    return Scratch(*map(np.zeros, (machines, sources, model.cells + 1, (states, sources), states)))


def cycles_of(model: Model) -> bool | None:
    """True if jumps can cycle. Otherwise None, for which numba leaves the sweeps out of a kernel that takes it."""
    return None if model.is_ordered else True


@inlined
def jump_shares(hazard: float) -> tuple[float, float]:
    """The probability of a jump in a cell, and the part of it that the hat function of the cell's lower node takes."""
    hit = -math.expm1(-hazard)
    if hazard < 1e-5:  # The series keeps its digits.
        return hit, hazard / 2 - hazard * hazard / 3
    return hit, hit / hazard - (1 - hit)


@inlined
def total_of(intensities: Array) -> float:
    total = 0.0
    for source in range(intensities.size):
        total += intensities[source]
    return total


@inlined
def step_value(model: Model, values: Array, state: int, position: float, revenue: float, intensities: Array) -> float:
    """A step's revenue plus the discounted value where it ends, from one interval's `values` by state and node.

    It begins `position` cells before the interval's end, and earns `revenue` per unit of time.
    """
    tables = model.tables
    total_intensity = total_of(intensities)
    without_jump = values[state, 0]
    cell_hazard = total_intensity * model.cell_length
    if cell_hazard < _NEGLIGIBLE_HAZARD:
        return float(without_jump + revenue * position * model.cell_length)

    whole_cells = int(position)
    part = position - whole_cells
    hit, to_lower = jump_shares(cell_hazard)
    part_hit, part_to_lower = jump_shares(cell_hazard * part) if part > 0 else (0.0, 0.0)
    mean_wait = 1 / total_intensity
    earned = revenue * mean_wait * hit  # In one cell
    ahead = 0.0
    for source in range(intensities.size):
        if intensities[source] <= 0:
            continue
        group = state * intensities.size + source
        for jump in range(tables.first_jump[group], tables.first_jump[group + 1]):
            # As if every jump were this one, from the interval's end back to the step's start
            target = tables.jump_targets[jump]
            after = values[target]
            lower_weight = model.discounts[target] * to_lower
            upper_weight = model.discounts[target] * (hit - to_lower)
            value = without_jump
            for node in range(whole_cells):
                value = (1 - hit) * value + (earned + lower_weight * after[node] + upper_weight * after[node + 1])
            if part > 0:
                lower = after[whole_cells]
                upper = lower + part * (after[whole_cells + 1] - lower)
                after_jump = part_to_lower * lower + (part_hit - part_to_lower) * upper
                value = (1 - part_hit) * value + revenue * mean_wait * part_hit + model.discounts[target] * after_jump
            ahead += intensities[source] * mean_wait * tables.jump_probabilities[jump] * value
    return float(ahead)


@inlined
def spread(
    model: Model, scratch: Scratch, occupancy: Array, state: int, node: int, last_node: int, mass: float
) -> tuple[float, float]:
    """The adjoint of `step_value`: add where `mass` lands to one interval's `occupancy`, up to `last_node`.

    Returns the part that reaches the interval's end with no jump, and `mass` times the step's mean length.
    """
    tables = model.tables
    intensities = scratch.intensities
    arriving = scratch.arriving
    total_intensity = total_of(intensities)
    if total_intensity * model.cell_length < _NEGLIGIBLE_HAZARD:
        return mass, mass * node * model.cell_length

    hit, to_lower = jump_shares(total_intensity * model.cell_length)
    mean_wait = 1 / total_intensity
    remaining = mass
    jumped = 0.0
    arriving[node] = 0.0
    for upper in range(node, 0, -1):
        arriving[upper] += remaining * (hit - to_lower)
        arriving[upper - 1] = remaining * to_lower
        jumped += remaining * hit
        remaining *= 1 - hit
    for source in range(intensities.size):
        group = state * intensities.size + source
        for jump in range(tables.first_jump[group], tables.first_jump[group + 1]):
            target = tables.jump_targets[jump]
            share = intensities[source] * mean_wait * tables.jump_probabilities[jump] * model.discounts[target]
            landed = occupancy[target]
            for later in range(last_node + 1):
                landed[later] += share * arriving[later]
    return remaining, jumped * mean_wait


# Where jumps can cycle, the states at one node are solved together, by Gauss–Seidel sweeps.


@inlined
def add_couplings(model: Model, scratch: Scratch, state: int, probability: float) -> None:
    """Add those of the `scratch.intensities`, which have this probability."""
    total_intensity = total_of(scratch.intensities)
    if total_intensity > 0:
        hit, to_lower = jump_shares(total_intensity * model.cell_length)
        for source in range(scratch.intensities.size):
            share = scratch.intensities[source] / total_intensity
            scratch.couplings[state, source] += probability * (hit - to_lower) * share


@without_refcounts
def couple(model: Model, scratch: Scratch, actions: ActionRows, row: int, state: int) -> None:
    """Set a state's couplings, for the policy's answer in `row`."""
    scratch.couplings[state] = 0.0
    for option in range(actions.joint_options):
        probability = pick_rates(actions, row, option, scratch.rates)
        hold(model, state, scratch.rates, scratch.intensities)
        add_couplings(model, scratch, state, probability)


@inlined
def coupled_value(model: Model, scratch: Scratch, values: Array, state: int, node: int) -> float:
    """The part of a step's value that comes from its own node."""
    tables = model.tables
    sources = scratch.couplings.shape[1]
    total = 0.0
    for source in range(sources):
        group = state * sources + source
        for jump in range(tables.first_jump[group], tables.first_jump[group + 1]):
            target = tables.jump_targets[jump]
            weight = scratch.couplings[state, source] * tables.jump_probabilities[jump] * model.discounts[target]
            total += weight * values[target, node]
    return total


@without_refcounts
def settle_values(model: Model, scratch: Scratch, values: Array, node: int) -> float:
    """Solve for the values at a node, of which `scratch.by_state` holds all but the `coupled_value`.

    Returns the sum of the sweeps' largest changes.
    """
    total_change = 0.0
    for _ in range(_MOST_SWEEPS):
        change = 0.0
        size = 0.0
        for state in range(len(values) - 1, -1, -1):
            value = scratch.by_state[state] + coupled_value(model, scratch, values, state, node)
            change = max(change, abs(value - values[state, node]))
            size = max(size, abs(value))
            values[state, node] = value
        total_change += change
        if change <= _SETTLED * size:
            break
    return total_change


@without_refcounts
def settle_occupancy(model: Model, scratch: Scratch, occupancy: Array, node: int) -> None:
    """The adjoint: add to a node's occupancy all that its own steps bring back to it."""
    tables = model.tables
    states, sources = scratch.couplings.shape
    pending = scratch.by_state
    for state in range(states):
        pending[state] = occupancy[state, node]
        occupancy[state, node] = 0.0
    for _ in range(_MOST_SWEEPS):
        moved = 0.0
        size = 0.0
        for state in range(states):
            mass = pending[state]
            pending[state] = 0.0
            occupancy[state, node] += mass
            moved += mass
            size += occupancy[state, node]
            for source in range(sources):
                group = state * sources + source
                for jump in range(tables.first_jump[group], tables.first_jump[group + 1]):
                    target = tables.jump_targets[jump]
                    share = scratch.couplings[state, source] * tables.jump_probabilities[jump]
                    pending[target] += mass * share * model.discounts[target]
        if moved <= _SETTLED * size:
            break
