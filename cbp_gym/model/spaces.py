"""The spaces of an env, the checks on actions, and the map between actions and production rates."""

from typing import Any

import numpy as np
from gymnasium import spaces

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem


def observation_space(problem: Problem) -> spaces.Box:
    return spaces.Box(-1, 1, (problem.layout.width,), np.float32)


def action_space(problem: Problem) -> spaces.Space[Any]:
    if not problem.n_switches:
        return action_space_of(problem.n_rates, problem.machine_shape)
    if problem.n_rates is None:
        return spaces.Box(-1, 1, (problem.action_width,), np.float32)
    return spaces.MultiDiscrete(action_counts(problem))


def machine_action_space(problem: Problem) -> spaces.Space[Any]:
    """One machine's part of a fleet's action: its rate, and its switch if each has one."""
    if not problem.n_switches:
        return action_space_of(problem.n_rates, machine_shape=())
    return spaces.MultiDiscrete([problem.n_rates, 2]) if problem.n_rates else spaces.Box(-1, 1, (2,), np.float32)


def action_counts(problem: Problem) -> Array:
    """How many values each entry of a discrete action has, shape (action_width,)."""
    return np.array([problem.n_rates] * problem.machines + [2] * problem.n_switches)


def action_space_of(n_rates: int | None, machine_shape: tuple[int, ...]) -> spaces.Space[Any]:
    if n_rates is None:
        return spaces.Box(-1, 1, machine_shape or (1,), np.float32)
    if machine_shape:
        return spaces.MultiDiscrete(np.full(machine_shape, n_rates))
    return spaces.Discrete(n_rates)


def action_shape(problem: Problem) -> tuple[int, ...]:
    return problem.machine_shape if problem.n_rates and not problem.n_switches else (problem.action_width,)


def action_range(problem: Problem) -> tuple[float, float]:
    """The action that stops a machine, and the one that runs it at `max_rate`."""
    return (0.0, problem.n_rates - 1.0) if problem.n_rates else (-1.0, 1.0)


# The action map and its inverse. They take numbers or arrays, and the kernels compile these same functions.


def rate_of_action(action: Any, low: float, high: float, max_rate: float) -> Any:
    share = (action - low) * (1 / (high - low))
    return np.minimum(np.maximum(share, 0.0), 1.0) * max_rate


def action_of_rate(rate: Any, low: float, high: float, max_rate: float) -> Any:
    share = np.minimum(np.maximum(rate / max_rate, 0.0), 1.0)
    return low + share * (high - low)


def to_rates(problem: Problem, checked: Array) -> Array:
    """The rates that checked actions give, shape (rows, machines, ...). Their switches are left out."""
    of_machines = checked[:, : problem.machines] if problem.n_switches else checked
    return np.asarray(rate_of_action(of_machines.astype(float), *action_range(problem), problem.max_rate))


def to_actions(problem: Problem, rates: Array, switches: Array | None = None) -> Array:
    """The batch of actions nearest to `rates` (rows, machines). `switches` (rows, n_switches) are off by default."""
    actions = action_of_rate(rates, *action_range(problem), problem.max_rate)
    if problem.n_switches:
        are_on = np.zeros((len(rates), problem.n_switches), bool) if switches is None else switches
        actions = np.hstack([actions, np.where(are_on, 1.0, action_range(problem)[0])])
    if problem.n_rates is None:
        return np.asarray(actions, np.float32)
    return np.asarray(np.rint(actions), np.int64).reshape(-1, *action_shape(problem))


def not_finite() -> InputError:
    return InputError("The action holds NaN or infinity. Give finite numbers, and check the policy's weights.")


def check_actions(problem: Problem, actions: Any, batch: tuple[int, ...], ignored: Array | None = None) -> Array:
    """Valid actions of shape `batch + action_shape`, as the step takes them: float32, shape (rows, entries).

    `ignored` masks the rows whose action may be anything, because their episode has ended.
    """
    shape = batch + action_shape(problem)
    try:
        given = np.asarray(actions)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The action must be an array of numbers with shape {shape}: {error}") from None
    if given.dtype.kind not in "fiub":
        raise InputError(f"The action must be an array of numbers with shape {shape}, not {actions!r:.60}.")
    if given.shape != shape:
        raise InputError(f"The action has shape {given.shape}, and must have shape {shape}.")
    table = given.reshape(-1, problem.action_width).astype(float)
    if ignored is not None:
        table[ignored] = 0
    if not np.isfinite(table).all():
        raise not_finite()
    low, high = action_range(problem)
    if problem.n_rates is None:
        return np.ascontiguousarray(table.clip(low, high), np.float32)
    highest = action_counts(problem) - 1 if problem.n_switches else high
    wrong = (table != np.rint(table)) | (table < low) | (table > highest)
    if wrong.any():
        rule = f"a whole number from 0 to {problem.n_rates - 1}" + (
            ", and 0 or 1 for a switch" if problem.n_switches else ""
        )
        raise InputError(f"The action must be {rule}, not {table[wrong][0]:g}.")
    return np.ascontiguousarray(table, np.float32)
