"""What a grid can miss of a policy that jumps or cycles in time, in money.

Comparing grids can be fooled: the errors of several jumps may cancel, and a cycle may have a grid's own period. So
the cells' errors are added up without their signs, and the policy is also asked between the nodes.
"""

from dataclasses import dataclass

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.backward import action_values
from cbp_baselines.engine.grid import StepStarts
from cbp_baselines.engine.occupancy import Occupancy
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_MOST_SPOTS = 32_768
_NETWORK_SPOTS = 4096  # A network is costly to ask, and has no narrow features.
_MARGIN = 3  # For a feature that only a few spots hit


@dataclass(frozen=True, eq=False)
class Spots:
    """A policy's answers off the grid, one in each of many equal parts of the horizon.

    Attributes:
        intervals: Counted from the first, shape (spots,).
        shares_left: How much of its interval is left, shape (spots,).
        states: Their numbers, shape (spots,).
        probabilities: The probability with which that state was drawn, shape (spots,).
        rates: Shape (spots, machines).
    """

    intervals: Array
    shares_left: Array
    states: Array
    probabilities: Array
    rates: Array


def ask_between_nodes(adapted: AdaptedPolicy, occupancy: Occupancy) -> Spots:
    """Half of the states are drawn as shocks lead to them, and half evenly."""
    problem = adapted.problem
    count = _NETWORK_SPOTS if adapted.is_network else _MOST_SPOTS
    random = np.random.default_rng(0)
    elapsed = (np.arange(count) + random.random(count)) * (problem.n_intervals / count)
    intervals = np.minimum(elapsed.astype(np.int64), problem.n_intervals - 1)
    shares_left = intervals + 1 - elapsed
    arrivals = _arrivals(occupancy)[:, : problem.n_running_states].sum(axis=2) + 1e-300
    probabilities = (arrivals / arrivals.sum(axis=1, keepdims=True) + 1 / arrivals.shape[1]) / 2
    # Each interval's probabilities sum to 1, so one cumulative sum serves them all.
    drawn = (
        np.searchsorted(probabilities.cumsum(), intervals + random.random(count)) - intervals * probabilities.shape[1]
    )
    states = drawn.clip(0, probabilities.shape[1] - 1)
    time_left = (problem.n_intervals - elapsed) * problem.interval
    rates = adapted.actions_in(problem.numbered_states(states, time_left, np.zeros(count, bool))).mean_rates
    return Spots(intervals, shares_left, states, probabilities[intervals, states], rates)


def roughness(problem: Problem, occupancy: Occupancy, values: Array, spots: Spots) -> float:
    """A bound on the error that the policy's roughness gives the extrapolation from `occupancy` and its coarser half.

    `values` are the policy's `policy_values`.
    """
    arrivals = _arrivals(occupancy)
    return _on_grid(values[..., :-1], arrivals) + _MARGIN * _off_grid(problem, occupancy, values, arrivals, spots)


def _arrivals(occupancy: Occupancy) -> Array:
    """The steps that jumps begin at each node above an interval's end. Those of decision times need no grid."""
    arrivals = occupancy.visits[..., 1:-1].copy()
    arrivals[..., -1] *= 2  # The top node has only half a cell.
    return arrivals


def _on_grid(values: Array, arrivals: Array) -> float:
    """The extrapolation is Simpson's rule, which is exact for cubics.

    A jump J in the value costs it at most 2/3·J of a cell's mass, and shows as 8·J in the fourth differences around
    it. Next to an interval's ends it shows in fewer of them.
    """
    fourth_differences = np.abs(np.diff(values, 4))
    fourth_differences[..., [0, -1]] *= 5
    # Each difference spans four cells.
    masses = np.maximum(arrivals[..., :-3], arrivals[..., 3:])
    return float((masses * fourth_differences).sum()) / 8


def _off_grid(problem: Problem, occupancy: Occupancy, values: Array, arrivals: Array, spots: Spots) -> float:
    """The value of the spots' rates, against that of the rates which the grid implies there."""
    cells = arrivals.shape[2]
    positions = spots.shares_left * cells
    nodes = np.ceil(positions).astype(np.int64).clip(1, cells)
    implied = _cubic(occupancy.policy.mean_rates[:, :, :-1], spots, positions).clip(0, problem.max_rate)
    starts = StepStarts(spots.intervals, spots.states, nodes / cells, np.zeros(nodes.size, bool))
    as_asked = action_values(problem, values, starts, ActionDistribution.certain(spots.rates))
    as_implied = action_values(problem, values, starts, ActionDistribution.certain(implied))
    gaps = np.abs(as_asked - as_implied)
    masses = arrivals[spots.intervals, spots.states, nodes - 1] / spots.probabilities
    return float((masses * gaps).mean() * cells * problem.n_intervals)


def _cubic(rates: Array, spots: Spots, positions: Array) -> Array:
    """Lagrange's, through the four nearest nodes. Line `n` of `rates` belongs to node `n + 1`."""
    _, states, cells, machines = rates.shape
    first = (positions.astype(np.int64) - 2).clip(0, cells - 4)
    x = (positions - 1 - first)[:, None]  # In cells from the first of the four
    lines = (spots.intervals * states + spots.states) * cells + first
    at_0, at_1, at_2, at_3 = (rates.reshape(-1, machines).take(lines + node, axis=0) for node in range(4))
    outer = (x - 1) * (x - 2) * (x * at_3 - (x - 3) * at_0) / 6
    inner = x * (x - 3) * ((x - 2) * at_1 - (x - 1) * at_2) / 2
    return np.asarray(outer + inner)
