"""A problem as the engine's kernels read it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined
from cbp_gym.dynamics.packed_curves import pack_curve, pack_each, packed_curve_at
from cbp_gym.model.problem import Problem
from cbp_gym.model.tables import Tables, is_ordered


class Model(NamedTuple):
    """Attributes beyond `tables` are derived from it, or describe the grid."""

    tables: Tables
    curves: Array  # The revenue, and then each distinct wear curve
    curve_starts: Array  # (1 + machines,)
    top_intensities: Array  # (sources,), the largest in any state
    is_ordered: bool  # Whether every jump leads to a higher state
    running_states: int
    discounts: Array  # (states,), on a step that ends in each
    cells: int
    cell_length: float  # The whole interval if there are no cells


def model_of(problem: Problem, cells: int, gamma: float = 1.0) -> Model:
    """`gamma` discounts each step. All that follows the end of an episode is paid in its last step."""
    discounts = np.ones(problem.n_states)
    discounts[: problem.n_running_states] = gamma
    return _without_grid(problem)._replace(
        discounts=discounts, cells=cells, cell_length=problem.interval / max(cells, 1)
    )


@lru_cache(maxsize=4)
def _without_grid(problem: Problem) -> Model:
    tables = problem.tables
    return Model(
        tables,
        *pack_each([problem.revenue, *problem.wear], pack_curve),
        top_intensities=tables.intensities.max(axis=0),
        is_ordered=is_ordered(tables),
        running_states=problem.n_running_states,
        discounts=np.zeros(0),
        cells=0,
        cell_length=0.0,
    )


def top_jump_rate(problem: Problem) -> float:
    """No state has more jumps per unit of time, at any rates."""
    intensities = _without_grid(problem).top_intensities.copy()
    intensities[: problem.machines] *= problem.wear_at(np.full(problem.machines, problem.max_rate))
    return float(intensities.sum())


def cycling_jumps(problem: Problem) -> float:
    """The jumps in an interval at most, if they can cycle, and otherwise 0. A node's sweeps grow with them."""
    return 0.0 if _without_grid(problem).is_ordered else top_jump_rate(problem) * problem.interval


@inlined
def hold(model: Model, state: int, rates: Array, intensities: Array) -> float:
    """Write each source's intensity while `rates` are asked for in this state. Returns the revenue per unit of time."""
    tables = model.tables
    output = 0.0
    for source in range(intensities.size):
        intensity = tables.intensities[state, source]
        if source < rates.size:
            rate = min(rates[source], tables.rate_limits[state, source])
            output += rate
            intensity *= packed_curve_at(model.curves, model.curve_starts[1 + source], rate) if rate > 0 else 0.0
        intensities[source] = intensity
    return float(tables.prices[state] * packed_curve_at(model.curves, 0, output))
