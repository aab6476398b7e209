"""The entries that all observations share, each beside its inverse."""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined
from cbp_gym.dynamics.packed_model import Model
from cbp_gym.model.problem import Problem

# A time this close to a decision time, as a share of the horizon, is that decision time.
SNAP = 1e-6


def shared_scales(problem: Problem) -> dict[str, float]:
    return {"failure_level": problem.failure_level, "horizon": problem.horizon}


@inlined
def level_entry(model: Model, level: int) -> float:
    return level_entry_of(model.failure_level, level)


@inlined
def level_entry_of(failure_level: int, level: int) -> float:
    """−1 for a new machine, and 1 for a failed one."""
    return level * (2 / failure_level) - 1


def decode_level(failure_level: Array | int, entries: Array) -> Array:
    levels = np.rint((entries + 1) * (failure_level / 2))
    return np.asarray(levels.clip(0, failure_level), np.int64)


@inlined
def time_entry(model: Model, time_left: float) -> float:
    """1 with the whole horizon left, and −1 at the maintenance."""
    return time_left * (2 / model.horizon) - 1


def decode_time(problem: Problem, entries: Array) -> Array:
    """float32 blurs a time, so one that is next to a decision time is moved onto it."""
    intervals_left = (entries.clip(-1, 1) + 1) * (problem.n_intervals / 2)
    nearest = np.rint(intervals_left)
    is_decision_time = np.abs(intervals_left - nearest) <= SNAP * problem.n_intervals
    intervals_left = np.where(is_decision_time, nearest, intervals_left)
    return np.asarray(np.minimum(intervals_left * problem.interval, problem.horizon))


@inlined
def inverse_levels_left_entry(model: Model, level: int) -> np.float32:
    return inverse_levels_left_of(model.failure_level, level)


@inlined
def inverse_levels_left_of(failure_level: int, level: int) -> np.float32:
    """It spreads out the last levels before failure, where the best rate changes most."""
    return np.float32(1) / np.float32(max(failure_level - level, 1))
