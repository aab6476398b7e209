"""What the kernels that share a demand read and write: the fleet as a `Market`, and a `Workspace` of scratch arrays."""

from typing import NamedTuple

import numpy as np

from cbp_baselines.solvers.rates.wear_price import Frontier, build_frontier
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined, inlined_by_numba, without_refcounts
from cbp_gym.dynamics.packed_curves import curve_at, pack_curve, pack_each, power_and_scale, view_curve
from cbp_gym.model.curves import Curve, Power
from cbp_gym.model.problem import Problem

# The shapes of a wear curve. A straight line counts as convex.
CONVEX, CONCAVE, NEITHER = range(3)

# The lines of the scratch array. A block of pending lower ends follows, and then one of upper ends.
_LOW, _HIGH, _WEAR_AT_LOW, _WEAR_AT_HIGH, _UNDER, _OVER, _TRIAL, _MIXED, _MIXED_WEAR, _BEST, _SINGLE_LINES = range(11)
_MAX_PENDING = 200


class Market(NamedTuple):
    """The machines' supply and the demand for their output. The scalars are `Fleet`'s, but for the last two."""

    packed: Array  # Each distinct frontier, and then each distinct wear curve
    frontier_starts: Array  # (machines,), where each frontier begins in `packed`
    wear_starts: Array  # (machines,), where each wear curve begins in `packed`
    wear_shapes: Array  # (machines,), each CONVEX, CONCAVE or NEITHER
    demand: float
    penalty: float
    bonus: float
    max_rate: float
    rate_step: float  # The distance between allowed rates, or 0 where rates are continuous
    accuracy: float  # How much profit per unit of time the search may leave


class Workspace(NamedTuple):
    """The state of one search for the best rates. Each array has shape (machines,) unless it says otherwise."""

    # The node under study: a range of rates for each machine
    low: Array
    high: Array
    wear_at_low: Array  # Kept only for concave wear
    wear_at_high: Array
    # Rates within those ranges
    under: Array  # A supply at or under the demand
    over: Array  # A supply at or over the demand
    trial: Array
    mixed: Array  # The mix of `under` and `over` that meets the demand
    mixed_wear: Array  # The same mix of their wear, which lies on a chord of the wear curve
    # The whole search
    best: Array
    pending_low: Array  # (capacity, machines), a stack of the nodes still to study
    pending_high: Array  # (capacity, machines)


def output_frontier(problem: Problem, wear: Curve) -> Frontier:
    """A machine's best rates by the price of wear over the price of output. Linear revenue needs no sampling."""
    return build_frontier(Power(1), wear, problem.max_rate, problem.n_rates, np.inf)


def _shape(wear: Curve) -> int:
    if wear.is_convex:
        return CONVEX
    return CONCAVE if wear.is_concave else NEITHER


def build_market(problem: Problem, accuracy: float) -> Market:
    demand = problem.demand_terms
    assert demand is not None
    frontiers, frontier_starts = pack_each(problem.wear, lambda wear: output_frontier(problem, wear).packed)
    curves, curve_starts = pack_each(problem.wear, pack_curve)
    return Market(
        packed=np.concatenate([frontiers, curves]),
        frontier_starts=frontier_starts,
        wear_starts=frontiers.size + curve_starts,
        wear_shapes=np.array([_shape(wear) for wear in problem.wear]),
        demand=demand.demand,
        penalty=demand.penalty,
        bonus=demand.bonus,
        max_rate=problem.max_rate,
        rate_step=problem.max_rate / (problem.n_rates - 1) if problem.n_rates else 0.0,
        accuracy=accuracy,
    )


@compiled
def allocate_scratch(machines: int, max_branches: int) -> Array:
    """The array that `view_workspace` reads. A branching adds at most three nodes to the stack."""
    capacity = min(3 * max_branches + 1, _MAX_PENDING)
    return np.empty((_SINGLE_LINES + 2 * capacity, machines))


@inlined_by_numba
def view_workspace(scratch: Array) -> Workspace:
    upper_ends_start = (_SINGLE_LINES + len(scratch)) // 2
    return Workspace(
        low=scratch[_LOW],
        high=scratch[_HIGH],
        wear_at_low=scratch[_WEAR_AT_LOW],
        wear_at_high=scratch[_WEAR_AT_HIGH],
        under=scratch[_UNDER],
        over=scratch[_OVER],
        trial=scratch[_TRIAL],
        mixed=scratch[_MIXED],
        mixed_wear=scratch[_MIXED_WEAR],
        best=scratch[_BEST],
        pending_low=scratch[_SINGLE_LINES:upper_ends_start],
        pending_high=scratch[upper_ends_start:],
    )


@inlined
def copy_rates(source: Array, target: Array) -> None:
    # A slice assignment may allocate, which a kernel without reference counts cannot.
    for machine in range(source.size):
        target[machine] = source[machine]


@without_refcounts
def _curve_through_points(packed: Array, start: int, rate: float) -> float:
    return curve_at(view_curve(packed, start), rate)


@inlined
def wear_at(market: Market, machine: int, rate: float) -> float:
    """A machine's wear curve. Only power laws are compiled into the callers' loops, which keeps those short."""
    if rate == 0:
        return 0.0
    start = market.wear_starts[machine]
    power, scale = power_and_scale(market.packed, start)
    if power == 2:
        return scale * rate * rate
    if power > 0:
        return float(scale * rate**power)
    return _curve_through_points(market.packed, start, rate)
