"""Score a deterministic, memoryless policy without sampling, by following the distribution of its states.

A shock starts a new step at any moment, so each interval is cut into cells, and the mass that a shock moves
is shared between the two nearest nodes. That is of second order in the cell's length, and three nested grids
give both an extrapolation and its error.
"""

import math
from dataclasses import dataclass

import numpy as np

from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.solvers.held_rate import poisson_uptime, shock_probabilities
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State
from cbp_gym.variants.known_rate import KnownRate
from cbp_gym.variants.unknown_rate import UnknownRate

MAX_GRID = 3_000_000  # joint levels × intervals × cells


@dataclass(frozen=True, eq=False)
class Flow:
    """Where a policy's steps begin. The axes are the interval (first to last), the joint level and the node.

    `mass` is the chance that a step begins there, which then lasts `duration` and earns `revenue` on average.
    `shocked` is the mass that shocks move out of each joint level, by the node where it arrives, from the
    interval's end up. `levels` is the distribution at each decision time.
    """

    time_left: Array
    rates: Array
    mass: Array
    duration: Array
    revenue: Array
    shocked: Array
    levels: Array


def obstacle(problem: Problem) -> str | None:
    """Why this problem has no exact score, if so."""
    if isinstance(problem, UnknownRate):
        return "the exposure of an unknown base rate is continuous"
    if not (problem.react_to_shocks or isinstance(problem, KnownRate)):
        return "a fleet under periodic inspection has no grid"
    if problem.machines > 20 or _grid_size(problem, 8 if problem.react_to_shocks else 1) > MAX_GRID:
        return f"its grid would pass {MAX_GRID:,} states"
    return None


def _grid_size(problem: Problem, cells: int) -> int:
    return int((problem.failure_level + 1) ** problem.machines * problem.n_intervals * cells)


def _joint_levels(problem: Problem) -> Array:
    return np.indices((problem.failure_level + 1,) * problem.machines).reshape(problem.machines, -1).T


def _ask(adapted: AdaptedPolicy, cells: int) -> tuple[Array, Array]:
    """The time left at each interval's nodes above its end, and the policy's rates there."""
    problem, levels = adapted.problem, _joint_levels(adapted.problem)
    later = np.arange(problem.n_intervals)[::-1, None]
    time_left = np.minimum((later + np.arange(1, cells + 1) / cells) * problem.interval, problem.horizon)
    # The last joint level has no working machine, and a single machine's policy is never shown it.
    shape = (problem.n_intervals, len(levels) - 1, cells)
    asked = np.broadcast_to(levels[None, :-1, None], (*shape, problem.machines)).reshape(-1, problem.machines)
    rates = adapted.rates(State(asked, np.broadcast_to(time_left[:, None], shape).ravel()))
    return time_left, np.pad(rates.reshape(*shape, -1), [(0, 0), (0, 1), (0, 0), (0, 0)])


@compiled
def _propagate(intensities: Array, strides: Array, cell: float) -> tuple[Array, Array, Array, Array]:
    intervals, states, cells, machines = intensities.shape
    mass, shocked = np.zeros((intervals, states, cells + 1)), np.zeros((intervals, states, cells + 1))
    duration, levels = np.zeros((intervals, states, cells)), np.zeros((intervals + 1, states))
    levels[0, 0] = 1.0
    arriving = np.empty(cells + 1)
    for k in range(intervals):
        for state in range(states):
            mass[k, state, cells] += levels[k, state]
            levels[k + 1, state] = mass[k, state, 0]
            for node in range(1, cells + 1):
                left, total = mass[k, state, node], 0.0
                for i in range(machines):
                    total += intensities[k, state, node - 1, i]
                z = total * cell
                duration[k, state, node - 1] = -math.expm1(-z * node) / total if z > 0 else cell * node
                if left > 0 and z > 0:
                    # A shock within a cell, weighted by the hat functions of the cell's two nodes.
                    hit = -math.expm1(-z)
                    far = z / 2 - z * z / 3 if z < 1e-5 else hit / z - (1 - hit)
                    arriving[node] = 0.0
                    for upper in range(node, 0, -1):
                        arriving[upper] += left * (hit - far)
                        arriving[upper - 1] = left * far
                        left *= 1 - hit
                    for i in range(machines):
                        share = intensities[k, state, node - 1, i] / total
                        if share > 0:
                            for at in range(node + 1):
                                mass[k, state + strides[i], at] += share * arriving[at]
                                shocked[k, state, at] += share * arriving[at]
                levels[k + 1, state] += left
    return mass[:, :, 1:], duration, shocked, levels


def _reacting_flow(problem: Problem, time_left: Array, rates: Array) -> Flow:
    intensities = np.ascontiguousarray(problem.wear_at(rates) * problem.base_rates)
    strides = (problem.failure_level + 1) ** np.arange(problem.machines)[::-1]
    mass, duration, shocked, levels = _propagate(intensities, strides, problem.interval / rates.shape[2])
    return Flow(time_left, rates, mass, duration, duration * problem.revenue(rates.sum(axis=-1)), shocked, levels)


def periodic_moves(problem: Problem, rates: Array) -> Array:
    """The chance of each level at the next inspection, for each level now at its own rate."""
    levels = np.arange(problem.failure_level + 1)
    counts = levels - levels[:, None]
    shocks = problem.base_rates[0] * problem.interval * problem.wear_at(rates)
    moves = np.where(counts >= 0, shock_probabilities(np.maximum(counts, 0), shocks), 0.0)
    moves[:, -1] = np.maximum(1 - moves[:, :-1].sum(axis=1), 0)
    return moves


def _periodic_flow(problem: Problem, time_left: Array, rates: Array) -> Flow:
    top, held = problem.failure_level, rates[..., 0]
    levels = np.zeros((problem.n_intervals + 1, top + 1))
    levels[0, 0] = 1
    for k in range(problem.n_intervals):
        levels[k + 1] = levels[k] @ periodic_moves(problem, held[k])
    shocks = problem.base_rates[0] * problem.interval * problem.wear[0](held)
    running = poisson_uptime(np.maximum(top - np.arange(top + 1), 1)[:, None], shocks)
    idle = problem.idle_revenue
    revenue = problem.interval * (idle + (problem.revenue(held) - idle) * running)
    return Flow(time_left, rates, levels[:-1, :, None], problem.interval * running, revenue, np.zeros(0), levels)


def _totals(problem: Problem, flow: Flow) -> Array:
    """The revenue, the cost and the failure probability."""
    levels, final = _joint_levels(problem), flow.levels[-1]
    costs, failed = (np.array(problem.costs)[levels].sum(axis=1), (levels == problem.failure_level).mean(axis=1))
    return np.array([(flow.mass * flow.revenue).sum(), final @ costs, final @ failed])


def _rounding(problem: Problem, cost: float) -> float:
    """What it may matter that actions are float32."""
    return 1e-8 * (problem.profit_scale * problem.machines + cost)


def follow(adapted: AdaptedPolicy) -> tuple[Outcome, list[tuple[float, Flow]]]:
    """The policy's outcome, and the flows and weights whose sum gave it."""
    problem = adapted.problem
    if not problem.react_to_shocks:
        flow = _periodic_flow(problem, *_ask(adapted, 1))
        revenue, cost, failure = _totals(problem, flow).tolist()
        return Outcome(revenue, cost, failure, _rounding(problem, cost)), [(1.0, flow)]
    usual = 32 if problem.n_intervals <= 100 else 16
    cells = max(each for each in (8, 16, usual) if each == 8 or _grid_size(problem, each) <= MAX_GRID / 2)
    while True:
        time_left, rates = _ask(adapted, cells)
        flows = [_reacting_flow(problem, time_left[:, n - 1 :: n], rates[:, :, n - 1 :: n]) for n in (1, 2, 4)]
        fine, middle, coarse = (_totals(problem, flow) for flow in flows)
        latest, earlier = (float(each[0] - each[1]) for each in (fine - middle, middle - coarse))
        # A policy that jumps in time converges at first order, and only the changes themselves bound that.
        smooth = abs(earlier - 4 * latest) < 0.25 * abs(latest)
        error = abs(earlier - 4 * latest) / 3 + abs(latest) / 20 if smooth else 1.5 * max(abs(latest), abs(earlier) / 2)
        if (
            error <= 5e-6 * problem.profit_scale
            or cells >= 512
            or _grid_size(problem, 2 * cells) * cells > 10 * MAX_GRID
        ):
            break
        cells *= 2
    revenue, cost, failure = ((4 * fine - middle) / 3).tolist()
    outcome = Outcome(revenue, cost, min(max(failure, 0.0), 1.0), error + _rounding(problem, cost))
    return outcome, [(4 / 3, flows[0]), (-1 / 3, flows[1])]
