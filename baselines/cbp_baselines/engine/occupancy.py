"""The distribution of a memoryless policy's states, carried through a grid of joint levels and times.

A shock starts a new step at any moment, so each interval is cut into cells. A node is a cell's edge, and nodes are
numbered up from the interval's end. The mass that a shock moves is shared between the two nearest nodes, which is of
second order in the cell's length.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution, combine
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import blocks, check_affordable
from cbp_baselines.solvers.rates.held_rate import poisson_uptime, shock_probabilities
from cbp_baselines.solvers.rates.shock_law import counts_that_matter
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined
from cbp_gym.model.problem import Problem

_SECONDS_A_MOVE = 25e-9  # From one level, by one number of shocks
_SECONDS_AN_OPTION = 100e-9  # At one node


@dataclass(frozen=True, eq=False)
class Occupancy:
    """Where a policy's steps begin. Intervals run from first to last, and `states` counts the joint levels.

    Attributes:
        time_left: At each node above an interval's end, shape (intervals, cells).
        choices: What the policy does there, with leading shape (intervals, states, cells).
        mass: The chance that a step begins there, shape (intervals, states, cells).
        duration: How long such a step lasts on average, of the same shape.
        revenue: What it earns on average, of the same shape.
        shocked: The mass that shocks move out of each state, by the node where it arrives, the interval's end
            included: shape (intervals, states, cells + 1).
        levels: The distribution at each decision time, shape (intervals + 1, states).
        late_mass: The chance that a step begins just before the interval's end, shape (intervals, states).
        gamma: A step's discount. Every mass is multiplied by it once for each earlier step.
    """

    time_left: Array
    choices: ActionDistribution
    mass: Array
    duration: Array
    revenue: Array
    shocked: Array
    levels: Array
    late_mass: Array
    gamma: float = 1.0

    @cached_property
    def rates(self) -> Array:
        """The policy's mean rates, shape (intervals, states, cells, machines)."""
        return self.choices.mean_rates


def joint_levels(problem: Problem) -> Array:
    """Each state's levels, shape (states, machines). A shock always leads to a later state."""
    return np.indices((problem.failure_level + 1,) * problem.machines).reshape(problem.machines, -1).T


def shock_strides(problem: Problem) -> Array:
    """How many states further a shock to each machine leads."""
    return np.asarray((problem.failure_level + 1) ** np.arange(problem.machines)[::-1])


def step_discounts(problem: Problem, gamma: float) -> Array:
    """The discount on entering each state, shape (states,). A failure that ends the episode is paid for at once."""
    discounts = np.full((problem.failure_level + 1) ** problem.machines, gamma)
    if problem.ends_at_failure:
        discounts[-1] = 1.0
    return discounts


def interval_blocks(choices: ActionDistribution) -> list[slice]:
    """Runs of intervals that a kernel takes in one call, and whose joint options fit in memory."""
    intervals, states, cells = choices.rates.shape[:3]
    return blocks(intervals, intervals * states * cells * choices.joint_options * _SECONDS_AN_OPTION)


def reacting_occupancy(
    problem: Problem, time_left: Array, choices: ActionDistribution, gamma: float = 1.0
) -> Occupancy:
    intervals, states, cells = choices.rates.shape[:3]
    mass, shocked = np.zeros((2, intervals, states, cells + 1))
    duration, revenue = np.zeros((2, intervals, states, cells))
    levels = np.zeros((intervals + 1, states))
    levels[0, 0] = 1.0
    spacing = (shock_strides(problem), step_discounts(problem, gamma), problem.interval / cells)
    for block in interval_blocks(choices):
        found = (mass[block], shocked[block], duration[block], revenue[block], levels[block.start :])
        _propagate(*combine(problem, choices[block]), *spacing, *found)
    return Occupancy(time_left, choices, mass[:, :, 1:], duration, revenue, shocked, levels, mass[:, :, 0], gamma)


@inlined
def shock_shares(hazard: float) -> tuple[float, float]:
    """The chance of a shock in a cell, and the part of it that the hat function of the cell's lower node takes."""
    hit = -math.expm1(-hazard)
    if hazard < 1e-5:  # The series keeps its digits.
        return hit, hazard / 2 - hazard * hazard / 3
    return hit, hit / hazard - (1 - hit)


@inlined
def mean_duration(total_intensity: float, longest: float) -> float:
    """Of a step that a shock may end early."""
    hazard = total_intensity * longest
    return -math.expm1(-hazard) / total_intensity if hazard > 0 else longest


@inlined
def _spread_shocks(mass: float, node: int, cell_hazard: float, arriving: Array) -> float:
    """Write where the first shock takes the `mass` that starts at `node`. Returns the mass that has none."""
    hit, to_lower = shock_shares(cell_hazard)
    arriving[node] = 0.0
    for upper in range(node, 0, -1):
        arriving[upper] += mass * (hit - to_lower)
        arriving[upper - 1] = mass * to_lower
        mass *= 1 - hit
    return mass


@compiled
def _propagate(
    intensities: Array,
    revenue_rates: Array,
    probabilities: Array,
    strides: Array,
    discounts: Array,
    cell_length: float,
    mass: Array,
    shocked: Array,
    duration: Array,
    revenue: Array,
    levels: Array,
) -> None:
    """Fill the last five arrays, which are `Occupancy`'s, from the `JointActions` of some intervals and `levels[0]`."""
    intervals, states, cells, options, machines = intensities.shape
    arriving = np.empty(cells + 1)
    for interval in range(intervals):
        for state in range(states):
            mass[interval, state, cells] += levels[interval, state]
            survivors = mass[interval, state, 0]
            for node in range(1, cells + 1):
                for option in range(options):
                    place = (interval, state, node - 1, option)
                    total_intensity = 0.0
                    for machine in range(machines):
                        total_intensity += intensities[interval, state, node - 1, option, machine]
                    expected_duration = probabilities[place] * mean_duration(total_intensity, cell_length * node)
                    duration[interval, state, node - 1] += expected_duration
                    revenue[interval, state, node - 1] += expected_duration * revenue_rates[place]
                    unshocked = probabilities[place] * mass[interval, state, node]
                    if unshocked > 0 and total_intensity > 0:
                        unshocked = _spread_shocks(unshocked, node, total_intensity * cell_length, arriving)
                        for machine in range(machines):
                            share = intensities[interval, state, node - 1, option, machine] / total_intensity
                            if share > 0:
                                target = state + strides[machine]
                                share *= discounts[target]
                                for later in range(node + 1):
                                    mass[interval, target, later] += share * arriving[later]
                                    shocked[interval, state, later] += share * arriving[later]
                    survivors += unshocked
            levels[interval + 1, state] = survivors * discounts[state]


class Moves(NamedTuple):
    """Where each row may be at the next inspection, and the chances. Both have shape (rows, outcomes)."""

    next_levels: Array
    probabilities: Array


def periodic_moves(problem: Problem, levels: Array, choices: ActionDistribution, length: Array | float) -> Moves:
    """From `levels` (rows,), over a step of `length`, a number or shape (rows,). The last outcome is a failure."""
    failure_level = problem.failure_level
    shock_counts = np.arange(counts_that_matter(problem, problem.interval) + 1)
    next_levels = np.minimum(levels[:, None] + shock_counts, failure_level)
    next_levels[:, -1] = failure_level
    by_option = shock_probabilities(shock_counts, _expected_shocks(problem, choices, length)[..., None])
    by_count = (by_option * choices.probabilities[:, 0, :, None]).sum(axis=1)
    probabilities = np.where(next_levels < failure_level, by_count, 0.0)
    probabilities[:, -1] = np.maximum(1 - probabilities.sum(axis=1), 0)
    return Moves(next_levels, probabilities)


def periodic_uptime_and_revenue(
    problem: Problem, levels: Array, choices: ActionDistribution, length: Array | float
) -> tuple[Array, Array]:
    """The expected time before any failure in such a step, and its revenue. `levels` broadcast with the choices."""
    levels_left = np.maximum(problem.failure_level - levels, 1)
    uptime_shares = poisson_uptime(levels_left[..., None], _expected_shocks(problem, choices, length))
    uptime_shares *= choices.probabilities[..., 0, :]
    idle = problem.idle_revenue
    above_idle = (uptime_shares * (problem.revenue(choices.rates[..., 0, :]) - idle)).sum(axis=-1)
    return length * uptime_shares.sum(axis=-1), length * (idle + above_idle)


def _expected_shocks(problem: Problem, choices: ActionDistribution, length: Array | float) -> Array:
    """Shape (..., options)."""
    intensities = problem.base_rates[0] * problem.wear[0](choices.rates[..., 0, :])
    return np.asarray(intensities * np.asarray(length)[..., None])


def periodic_occupancy(problem: Problem, time_left: Array, choices: ActionDistribution) -> Occupancy:
    """For one machine. Steps begin only at decision times, so an interval is one cell."""
    steps = problem.n_intervals * problem.failure_level * choices.joint_options
    moves = steps * counts_that_matter(problem, problem.interval)
    what = f"The exact score of {problem.n_intervals:,} inspections at {problem.failure_level} levels"
    check_affordable(what, moves * _SECONDS_A_MOVE, memory=0, remedy='Use method="simulation".')
    each_level = np.arange(problem.failure_level + 1)
    levels = np.zeros((problem.n_intervals + 1, each_level.size))
    levels[0, 0] = 1
    with track_progress("Following the policy", problem.n_intervals) as show:
        for interval in range(problem.n_intervals):
            next_levels, probabilities = periodic_moves(problem, each_level, choices[interval, :, 0], problem.interval)
            levels[interval + 1] = np.bincount(next_levels.ravel(), (levels[interval, :, None] * probabilities).ravel())
            show(interval + 1)
    uptime, revenue = periodic_uptime_and_revenue(problem, each_level[:, None], choices, problem.interval)
    nothing = np.zeros(0)
    return Occupancy(time_left, choices, levels[:-1, :, None], uptime, revenue, nothing, levels, nothing)
