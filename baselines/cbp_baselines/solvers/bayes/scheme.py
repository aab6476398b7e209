"""The finite differences behind the Bayes optimum: `∂V/∂t = max_s [r(s) − p·f(s)]`.

With exposure `E`, the price of wear is `p = (α + x)/(β + E)·(V(x) − V(x+1)) − ∂V/∂E`. The scheme is implicit,
so stiffness costs nothing, and of second order: backward differences in time and upwind differences in
exposure, each on a logarithmic grid.

A value depends on the next level's at the same step. So in a sweep along the exposures each level is one step behind
the next, and then all levels are independent, and run in SIMD lanes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbp_baselines.solvers.rates.wear_price import NEWTON_STEPS, Frontier, best_revenues_and_wears, newton_step
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts

_SCRATCH_LINES = 5

# What a cell of the grid takes.
_SECONDS_A_CELL = 130e-9  # Whatever the levels
_SECONDS_A_LEVEL = 11e-9  # With a frontier in closed form
_SECONDS_A_HALVING = 2e-9  # Of a frontier's corners, in each level
_LEAST_HALVINGS = 2  # The rest of a level costs as much as this many.
_CACHED_LEVELS = 4000  # So many take twice as long each, since they no longer fit the processor's cache.


class Machine(NamedTuple):
    frontier: Array  # Packed
    costs: Array  # (levels,)
    idle_revenue: float
    prior_shape: float  # α


class Grid(NamedTuple):
    times: Array  # (time nodes,), the time left
    step_weights: Array  # (time nodes,), in `V = bdf2_base + weight·∂V/∂t`
    posterior_rates: Array  # (exposure nodes,), β + E
    log_step: float  # The rise in log(β + E) from one node to the next


class Sweep(NamedTuple):
    """Neighbouring levels, each one time step further than the level below. The arrays last until the next sweep."""

    first_level: int
    first_step: int
    values: Array  # (exposure nodes, the sweep's levels)
    prices: Array  # The same shape


@inlined
def upwind_weights(nodes_ahead: int, log_step: float) -> tuple[float, float, float]:
    """`own`, `near` and `far` in `∂V/∂log(β + E) = near·V(node + 1) + far·V(node + 2) − own·V(node)`."""
    if nodes_ahead == 0:  # The last node learns no more.
        return 0.0, 0.0, 0.0
    if nodes_ahead == 1:
        return 1 / log_step, 1 / log_step, 0.0
    return 1.5 / log_step, 2 / log_step, -0.5 / log_step


@inlined
def bdf2_base(last: float, before: float) -> float:
    """From the values of the two earlier steps. Where both are the start's, the step is backward Euler's."""
    return last + (last - before) * (1 / 3)


def grid_seconds(frontier: Frontier, levels: int, cells: int) -> float:
    """About how long a grid with `cells` a side takes."""
    seconds_a_level = _SECONDS_A_LEVEL
    if frontier.corners:
        seconds_a_level = _SECONDS_A_HALVING * (_LEAST_HALVINGS + math.log2(frontier.corners))
    return float(cells) ** 2 * (_SECONDS_A_CELL + levels * seconds_a_level * (1 + levels / _CACHED_LEVELS))


def sweeps(machine: Machine, grid: Grid) -> Iterator[Sweep]:
    """Solve the grid. Each level comes up once at each time step."""
    failure_level = machine.costs.size - 1
    last_step = grid.times.size - 1
    last = np.tile(-machine.costs, (grid.posterior_rates.size, 1))
    now = last.copy()
    prices = np.zeros_like(last)
    scratch = np.empty((_SCRATCH_LINES, failure_level))
    corners = np.zeros(failure_level, np.uint64)
    model = (machine.frontier, machine.prior_shape, grid.posterior_rates, grid.log_step)
    for failed_step in range(last_step + failure_level + 1):
        last, now = now, last  # The oldest values make room.
        first_level = max(failure_level - failed_step, 0)
        first_step = max(failed_step - failure_level, 0)
        end_level = failure_level + 1 - max(failed_step - last_step, 0)
        if failed_step <= last_step:
            now[:, -1] = machine.idle_revenue * grid.times[failed_step] - machine.costs[-1]
        working_levels = min(end_level, failure_level) - first_level
        weights = grid.step_weights[first_step : first_step + working_levels]
        _sweep(*model, first_level, weights, last, now, prices, scratch, corners)
        yield Sweep(first_level, first_step, now[:, first_level:end_level], prices[:, first_level:end_level])


@without_refcounts
def _sweep(
    frontier: Array,
    prior_shape: float,
    posterior_rates: Array,
    log_step: float,
    first_level: int,
    step_weights: Array,
    last: Array,
    now: Array,
    prices: Array,
    scratch: Array,
    corners: Array,
) -> None:
    """Take one step at a level for each of `step_weights`, from `first_level` up.

    `last` holds each level's latest values. `now` holds those of the step before, and gets the new ones. They and
    `prices` have shape (exposure nodes, levels). `scratch` and `corners` have a column for each working level.
    """
    lanes = step_weights.size
    levels = slice(first_level, first_level + lanes)
    last_node = posterior_rates.size - 1
    bases = scratch[0]
    price_slopes = scratch[1]
    price_offsets = scratch[2]
    revenues = scratch[3]
    wears = scratch[4]
    for node in range(last_node, -1, -1):  # A value depends on those at higher exposures.
        own_weight, near_weight, far_weight = upwind_weights(last_node - node, log_step)
        per_rate = 1 / posterior_rates[node]
        near = now[min(node + 1, last_node)][levels]
        far = now[min(node + 2, last_node)][levels]
        after_shock = last[node][first_level + 1 :]
        latest = last[node][levels]
        values = now[node][levels]
        node_prices = prices[node][levels]
        # The price is linear in the unknown value: p = price_slope·V − price_offset.
        for lane in range(lanes):
            posterior_shape = prior_shape + (first_level + lane)
            ahead = near_weight * near[lane] + far_weight * far[lane]
            price_slopes[lane] = (posterior_shape + own_weight) * per_rate
            price_offsets[lane] = (posterior_shape * after_shock[lane] + ahead) * per_rate
        for lane in range(lanes):
            before = values[lane]
            bases[lane] = bdf2_base(latest[lane], before)
            values[lane] = 2 * latest[lane] - before  # Newton's first guess
            node_prices[lane] = price_slopes[lane] * values[lane] - price_offsets[lane]
        for _ in range(NEWTON_STEPS):
            best_revenues_and_wears(frontier, node_prices, corners, revenues, wears)
            settled_lanes = 0
            for lane in range(lanes):
                equation = (bases[lane], step_weights[lane], price_slopes[lane], price_offsets[lane])
                values[lane], settled = newton_step(equation, values[lane], revenues[lane], wears[lane])
                node_prices[lane] = price_slopes[lane] * values[lane] - price_offsets[lane]
                settled_lanes += settled
            if settled_lanes == lanes:
                break
