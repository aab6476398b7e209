"""What a memoryless policy earns from each node of its grid onwards. It is `flow`'s recursion, run backwards."""

import math

import numpy as np

from cbp_baselines.scoring.flow import Flow, joint_levels, shock_strides, spread_shocks
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined
from cbp_gym.model.problem import Problem


def node_values(problem: Problem, flow: Flow) -> Array:
    """For a policy that reacts to shocks. Shape (intervals, states, cells + 1), where node 0 is the interval's end."""
    intensities, revenues = _intensities_and_revenues(problem, flow.rates)
    final_values = -np.array(problem.costs)[joint_levels(problem)].sum(axis=1)
    cell_length = problem.interval / flow.time_left.shape[1]
    return _recurse(intensities, revenues, final_values, shock_strides(problem), cell_length)


def action_values(problem: Problem, values: Array, places: Array, rates: Array) -> Array:
    """What it earns to hold other rates for one step, and then to follow the policy. Shape (rows,).

    Args:
        problem: What is played.
        values: From `node_values`.
        places: The interval, the state and the node where each step begins, shape (rows, 3).
        rates: Shape (rows, machines), with 0 for a failed machine.
    """
    intensities, revenues = _intensities_and_revenues(problem, rates)
    cell_length = problem.interval / (values.shape[2] - 1)
    return _step_values(
        values, np.ascontiguousarray(places), intensities, revenues, shock_strides(problem), cell_length
    )


def _intensities_and_revenues(problem: Problem, rates: Array) -> tuple[Array, Array]:
    intensities = problem.wear_at(rates) * problem.base_rates
    return np.ascontiguousarray(intensities), np.ascontiguousarray(problem.revenue(rates.sum(axis=-1)))


@inlined
def _step_value(
    values: Array,
    state: int,
    node: int,
    intensities: Array,
    revenue: float,
    strides: Array,
    cell_length: float,
    arriving: Array,
) -> float:
    """From one interval's `values` (states, cells + 1) and the machines' `intensities`. `arriving` is scratch."""
    total_intensity = intensities.sum()
    cell_hazard = total_intensity * cell_length
    if cell_hazard <= 0:
        return float(revenue * cell_length * node + values[state, 0])
    duration = -math.expm1(-cell_hazard * node) / total_intensity
    value = revenue * duration + spread_shocks(1.0, node, cell_hazard, arriving) * values[state, 0]
    for machine in range(intensities.size):
        share = intensities[machine] / total_intensity
        if share > 0:
            for later in range(node + 1):
                value += share * arriving[later] * values[state + strides[machine], later]
    return float(value)


@compiled
def _recurse(intensities: Array, revenues: Array, final_values: Array, strides: Array, cell_length: float) -> Array:
    intervals, states, cells = revenues.shape
    values = np.empty((intervals, states, cells + 1))
    arriving = np.empty(cells + 1)
    for interval in range(intervals - 1, -1, -1):
        within = values[interval]
        for state in range(states - 1, -1, -1):
            within[state, 0] = final_values[state] if interval == intervals - 1 else values[interval + 1, state, cells]
            for node in range(1, cells + 1):
                held = intensities[interval, state, node - 1]
                revenue = revenues[interval, state, node - 1]
                within[state, node] = _step_value(within, state, node, held, revenue, strides, cell_length, arriving)
    return values


@compiled
def _step_values(
    values: Array, places: Array, intensities: Array, revenues: Array, strides: Array, cell_length: float
) -> Array:
    found = np.empty(len(places))
    arriving = np.empty(values.shape[2])
    for row in range(len(places)):
        interval, state, node = places[row]
        held = intensities[row]
        found[row] = _step_value(values[interval], state, node, held, revenues[row], strides, cell_length, arriving)
    return found
