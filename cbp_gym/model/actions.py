"""Actions: their space, their checks, and the map between them and production rates."""

from typing import Any

import numpy as np
from gymnasium import spaces

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.variants import Fleet


def action_space(problem: Problem) -> spaces.Space[Any]:
    if problem.n_rates is None:
        return spaces.Box(-1, 1, (problem.machines,), np.float32)
    if isinstance(problem, Fleet):
        return spaces.MultiDiscrete([problem.n_rates] * problem.machines)
    return spaces.Discrete(problem.n_rates)


def action_shape(problem: Problem) -> tuple[int, ...]:
    return () if problem.n_rates and not isinstance(problem, Fleet) else (problem.machines,)


def not_finite() -> InputError:
    return InputError("The action holds NaN or infinity. Give finite numbers, and check the policy's weights.")


def check_actions(problem: Problem, actions: Any, batch: tuple[int, ...], ignored: Array | None = None) -> Array:
    """Valid actions of shape `batch + action_shape`, as the kernel's float32 array of rows × machines."""
    shape = batch + action_shape(problem)
    try:
        given = np.asarray(actions)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The action must be an array of numbers with shape {shape}: {error}") from None
    if given.dtype.kind not in "fiub":
        raise InputError(f"The action must be an array of numbers with shape {shape}, not {actions!r:.60}.")
    if given.shape != shape:
        raise InputError(f"The action has shape {given.shape}, and must have shape {shape}.")
    table = given.reshape(-1, problem.machines).astype(float)
    if ignored is not None:
        table[ignored] = 0
    if not np.isfinite(table).all():
        raise not_finite()
    if problem.n_rates is None:
        return np.ascontiguousarray(table.clip(-1, 1), np.float32)
    wrong = (table != np.rint(table)) | (table < 0) | (table >= problem.n_rates)
    if wrong.any():
        raise InputError(f"The action must be a whole number from 0 to {problem.n_rates - 1}, not {table[wrong][0]:g}.")
    return np.ascontiguousarray(table, np.float32)


def to_rates(problem: Problem, checked: Array) -> Array:
    exact = checked.astype(float)
    return np.asarray((exact / (problem.n_rates - 1) if problem.n_rates else (exact + 1) / 2) * problem.max_rate)


def to_actions(problem: Problem, rates: Array) -> Array:
    """The batch of actions nearest to `rates`, which has a column a machine."""
    share = (rates / problem.max_rate).clip(0, 1)
    if problem.n_rates is None:
        return np.asarray(2 * share - 1, np.float32)
    return np.asarray(np.rint(share * (problem.n_rates - 1)), np.int64).reshape(-1, *action_shape(problem))
