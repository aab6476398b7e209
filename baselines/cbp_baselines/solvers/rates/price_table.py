"""Prices of wear, tabulated for many machines at once so that a look-up needs no solve."""

import math

import numpy as np

from cbp_baselines.solvers.numerics.integrator import Trajectory
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined

# Prices change fastest just before the maintenance, so node j lies at a share (j / n)² of the horizon.
TIME_NODES = 128


def tabulate(trajectory: Trajectory, base_rate: float) -> Array:
    """The price of wear by level and time node, shape (levels, TIME_NODES + 1). It is 0 at the failure level."""
    times = trajectory.times[-1] * np.linspace(0, 1, TIME_NODES + 1) ** 2
    levels = np.arange(trajectory.horizon_values.size)
    values = trajectory.at(np.broadcast_to(levels, (times.size, levels.size)), times)
    shock_changes = np.diff(values, append=values[:, -1:])  # J(x+1) − J(x), shape (times, levels)
    return np.ascontiguousarray(-base_rate * shock_changes.T)


@inlined
def time_cell(share_left: float) -> tuple[int, float]:
    """The cell that holds this share of the horizon, and the share of the way through that cell."""
    position = math.sqrt(max(share_left, 0.0)) * TIME_NODES
    cell = min(int(position), TIME_NODES - 1)
    return cell, position - cell


@inlined
def price_at(prices: Array, machine: int, cell: int, share: float, level: int) -> float:
    """The price at a `time_cell`, from stacked tables of shape (machines, levels, TIME_NODES + 1)."""
    # Unsigned indices spare numba its check for negative ones.
    machine_index = np.uint64(machine)
    level_index = np.uint64(level)
    low = prices[machine_index, level_index, np.uint64(cell)]
    high = prices[machine_index, level_index, np.uint64(cell + 1)]
    return float(low + share * (high - low))


@compiled
def look_up_prices(tables: Array, kind_of_machine: Array, levels: Array, shares_left: Array) -> Array:
    """The prices at `levels` (rows, machines), from stacked `tables` with one for each kind of machine."""
    wear_prices = np.empty(levels.shape)
    for row in range(shares_left.size):
        cell, share = time_cell(shares_left[row])
        for machine in range(kind_of_machine.size):
            price = price_at(tables, kind_of_machine[machine], cell, share, levels[row, machine])
            wear_prices[row, machine] = max(price, 0.0)
    return wear_prices
