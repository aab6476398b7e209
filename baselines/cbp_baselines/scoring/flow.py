"""The distribution of a memoryless policy's states, carried through a grid of joint levels and times.

A shock starts a new step at any moment, so each interval is cut into cells. A node is a cell's edge, and nodes are
numbered up from the interval's end. The mass that a shock moves is shared between the two nearest nodes, which is of
second order in the cell's length.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbp_baselines.progress import watched
from cbp_baselines.solvers.held_rate import poisson_uptime, shock_probabilities
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.shock_law import counts_that_matter
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined
from cbp_gym.model.problem import Problem

_SECONDS_A_MOVE = 25e-9  # From one level, by one number of shocks


@dataclass(frozen=True, eq=False)
class Flow:
    """Where a policy's steps begin. Intervals run from first to last, and `states` counts the joint levels.

    Attributes:
        time_left: At each node above an interval's end, shape (intervals, cells).
        rates: The policy's rates there, shape (intervals, states, cells, machines).
        mass: The chance that a step begins there, shape (intervals, states, cells).
        duration: How long such a step lasts on average, of the same shape.
        revenue: What it earns on average, of the same shape.
        shocked: The mass that shocks move out of each state, by the node where it arrives, the interval's end
            included: shape (intervals, states, cells + 1).
        levels: The distribution at each decision time, shape (intervals + 1, states).
    """

    time_left: Array
    rates: Array
    mass: Array
    duration: Array
    revenue: Array
    shocked: Array
    levels: Array


def joint_levels(problem: Problem) -> Array:
    """Each state's levels, shape (states, machines). A shock always leads to a later state."""
    return np.indices((problem.failure_level + 1,) * problem.machines).reshape(problem.machines, -1).T


def shock_strides(problem: Problem) -> Array:
    """How many states further a shock to each machine leads."""
    return np.asarray((problem.failure_level + 1) ** np.arange(problem.machines)[::-1])


def reacting_flow(problem: Problem, time_left: Array, rates: Array) -> Flow:
    intensities = np.ascontiguousarray(problem.wear_at(rates) * problem.base_rates)
    cell_length = problem.interval / time_left.shape[1]
    mass, duration, shocked, levels = _propagate(intensities, shock_strides(problem), cell_length)
    revenue = duration * problem.revenue(rates.sum(axis=-1))
    return Flow(time_left, rates, mass, duration, revenue, shocked, levels)


@inlined
def spread_shocks(mass: float, node: int, cell_hazard: float, arriving: Array) -> float:
    """Write where the first shock takes the `mass` that starts at `node`. Returns the mass that has none."""
    hit = -math.expm1(-cell_hazard)
    # Of a cell's shocks, the part that the hat function of its lower node takes. The series keeps its digits.
    if cell_hazard < 1e-5:
        to_lower = cell_hazard / 2 - cell_hazard * cell_hazard / 3
    else:
        to_lower = hit / cell_hazard - (1 - hit)
    arriving[node] = 0.0
    for upper in range(node, 0, -1):
        arriving[upper] += mass * (hit - to_lower)
        arriving[upper - 1] = mass * to_lower
        mass *= 1 - hit
    return mass


@compiled
def _propagate(intensities: Array, strides: Array, cell_length: float) -> tuple[Array, Array, Array, Array]:
    """`Flow`'s mass, duration, shocked and levels, from intensities of shape (intervals, states, cells, machines)."""
    intervals, states, cells, machines = intensities.shape
    mass = np.zeros((intervals, states, cells + 1))
    shocked = np.zeros((intervals, states, cells + 1))
    duration = np.zeros((intervals, states, cells))
    levels = np.zeros((intervals + 1, states))
    levels[0, 0] = 1.0
    arriving = np.empty(cells + 1)
    for interval in range(intervals):
        for state in range(states):
            mass[interval, state, cells] += levels[interval, state]
            levels[interval + 1, state] = mass[interval, state, 0]
            for node in range(1, cells + 1):
                total_intensity = 0.0
                for machine in range(machines):
                    total_intensity += intensities[interval, state, node - 1, machine]
                cell_hazard = total_intensity * cell_length
                if cell_hazard > 0:
                    duration[interval, state, node - 1] = -math.expm1(-cell_hazard * node) / total_intensity
                else:
                    duration[interval, state, node - 1] = cell_length * node
                unshocked = mass[interval, state, node]
                if unshocked > 0 and cell_hazard > 0:
                    unshocked = spread_shocks(unshocked, node, cell_hazard, arriving)
                    for machine in range(machines):
                        share = intensities[interval, state, node - 1, machine] / total_intensity
                        if share > 0:
                            for later in range(node + 1):
                                mass[interval, state + strides[machine], later] += share * arriving[later]
                                shocked[interval, state, later] += share * arriving[later]
                levels[interval + 1, state] += unshocked
    return mass[:, :, 1:], duration, shocked, levels


class Moves(NamedTuple):
    """Where each level may be at the next inspection, and the chances. Both have shape (levels, outcomes)."""

    next_levels: Array
    chances: Array


def periodic_moves(problem: Problem, rates: Array) -> Moves:
    """From each level at its own rate, shape (levels, 1). The last outcome is a failure."""
    failure_level = problem.failure_level
    shock_counts = np.arange(counts_that_matter(problem, problem.interval) + 1)
    next_levels = np.minimum(np.arange(failure_level + 1)[:, None] + shock_counts, failure_level)
    next_levels[:, -1] = failure_level
    expected_shocks = problem.base_rates[0] * problem.interval * problem.wear_at(rates)
    chances = np.where(next_levels < failure_level, shock_probabilities(shock_counts, expected_shocks), 0.0)
    chances[:, -1] = np.maximum(1 - chances.sum(axis=1), 0)
    return Moves(next_levels, chances)


def periodic_flow(problem: Problem, time_left: Array, rates: Array) -> Flow:
    """For one machine. Steps begin only at decision times, so an interval is one cell."""
    moves = problem.n_intervals * problem.failure_level * counts_that_matter(problem, problem.interval)
    what = f"The exact score of {problem.n_intervals:,} inspections at {problem.failure_level} levels"
    check_affordable(what, moves * _SECONDS_A_MOVE, memory=0, remedy='Use method="simulation".')
    held = rates[..., 0]
    levels = np.zeros((problem.n_intervals + 1, problem.failure_level + 1))
    levels[0, 0] = 1
    with watched("Following the policy", problem.n_intervals) as show:
        for interval in range(problem.n_intervals):
            next_levels, chances = periodic_moves(problem, held[interval])
            levels[interval + 1] = np.bincount(next_levels.ravel(), (levels[interval, :, None] * chances).ravel())
            show(interval + 1)
    expected_shocks = problem.base_rates[0] * problem.interval * problem.wear[0](held)
    levels_left = np.maximum(problem.failure_level - np.arange(problem.failure_level + 1), 1)
    uptime = poisson_uptime(levels_left[:, None], expected_shocks)
    idle = problem.idle_revenue
    revenue = problem.interval * (idle + (problem.revenue(held) - idle) * uptime)
    return Flow(time_left, rates, levels[:-1, :, None], problem.interval * uptime, revenue, np.zeros(0), levels)
