"""Keep a trajectory in fewer steps than it was integrated in, where memory is short."""

import numpy as np

from cbp_baselines.solvers.numerics.dormand_prince import QUADRATIC, START, TERMS
from cbp_baselines.solvers.numerics.integrator import Trajectory
from cbp_gym.arrays import Array

# The shares of a step at which its quartic meets the original, beside the ends
_SHARES = np.array([0.15, 0.5, 0.85])
_BUMPS = (_SHARES * (1 - _SHARES))[:, None]
# From the values above the chord at those shares to the interpolant's three higher terms
_TO_TERMS = np.linalg.inv(_BUMPS * np.column_stack([np.ones(3), _SHARES, _BUMPS]))
_MARGIN = 2  # On the largest miss that is seen


def thinned(trajectory: Trajectory, most_steps: int) -> Trajectory:
    """A copy with at most this many steps. Its error is only what the thinning adds."""
    times, table = trajectory.times, trajectory.table
    if times.size - 1 <= most_steps:
        return Trajectory(times.copy(), table.copy(), 0.0)

    kept = np.linspace(0, times.size - 1, most_steps + 1).round().astype(np.int64)
    coarse = Trajectory(times[kept], np.zeros((kept.size, TERMS, table.shape[2])), 0.0)
    starts = coarse.table[:, START]
    starts[:] = table[kept, START]
    for step in range(most_steps):
        inner_times = coarse.times[step] + _SHARES * (coarse.times[step + 1] - coarse.times[step])
        chord = starts[step] + _SHARES[:, None] * (starts[step + 1] - starts[step])
        inner_values = np.array([_all_at(trajectory, time) for time in inner_times])
        coarse.table[step, QUADRATIC:] = _TO_TERMS @ (inner_values - chord)

    middles = (times[:-1] + times[1:]) / 2
    miss = max(np.abs(_all_at(coarse, time) - _all_at(trajectory, time)).max() for time in middles)
    return Trajectory(coarse.times, coarse.table, _MARGIN * float(miss))


def _all_at(trajectory: Trajectory, time: float) -> Array:
    return np.asarray(trajectory.at(np.arange(trajectory.table.shape[2])[None], np.array([time]))[0])
