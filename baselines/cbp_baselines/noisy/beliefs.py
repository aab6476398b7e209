"""The belief about the level along a history, by Bayes' rule."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbp_baselines.noisy.model import BeliefModel, action_numbers, belief_model
from cbp_baselines.noisy.observations import Seen, read_observations, starting_rows
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.errors import InputError
from cbp_gym.maintenance.noisy import NoisyMachine
from cbp_gym.model.spaces import action_shape, check_actions

_SMOOTHING = 1e-15  # On every level, so that a policy can go on from a reading that its model rules out
_ROUNDING = 1e-6  # Of the range of an observation's entry


class Memory(NamedTuple):
    """What an agent that tracks the belief knows at a decision time.

    Attributes:
        beliefs: The probability of each level from 0 to failure, shape (rows, levels).
        intervals: As in `Seen`.
        views: As in `Seen`.
        actions: The numbers of those that it then took, shape (rows,).
    """

    beliefs: Array
    intervals: Array
    views: Array
    actions: Array


def true_beliefs(env: EnvLike, observations: ArrayLike, actions: ArrayLike) -> Array:
    """Find the exact distribution of the hidden level at each step of some episodes.

    Args:
        env: An id, a scenario file, an env or a vector env with `reading_noise`.
        observations: The env's raw ones, from that of `reset` on. Shape (steps, width) for one episode, or
            (episodes, steps, width). An episode need not be whole.
        actions: The one that followed each observation, with the same leading axes. The last may be left out.

    Returns:
        The probability of each level from 0 to failure, given the observations and actions so far. The shape is
        that of `observations`, with the levels on the last axis.

    Raises:
        InputError: The env cannot give this history to a machine that begins new.

    Example:
        >>> import cbp_gym
        >>> env = cbp_gym.make("CBP-Noisy-v0")
        >>> observations = [env.reset(seed=0)[0], env.step(10)[0], env.step(10)[0]]
        >>> true_beliefs(env, observations, [10, 10])[-1, :5].round(2)
        array([0.15, 0.35, 0.31, 0.14, 0.04])
    """
    problem = problem_of(env)
    if not isinstance(problem, NoisyMachine):
        raise InputError("true_beliefs needs an env with reading_noise, such as CBP-Noisy-v0.")
    given = _checked_observations(problem, observations)
    histories = given.reshape(-1, *given.shape[-2:])
    taken = _checked_actions(problem, actions, given.shape[:-1])

    model = belief_model(problem)
    beliefs = np.empty((*histories.shape[:2], model.levels))
    memory = None
    for step in range(histories.shape[1]):
        seen = read_observations(problem, histories[:, step])
        _check_step(model, step, seen, memory)
        joint = _predicted(model, memory, seen) * model.likelihoods[seen.readings] if memory else _new(model, seen)
        if not joint.any(axis=1).all():
            raise InputError(f"Observation {step} cannot follow the history before it. Check the env's arguments.")
        beliefs[:, step] = joint / joint.sum(axis=1, keepdims=True)
        memory = Memory(beliefs[:, step], seen.intervals, seen.views, taken[:, step])
    return beliefs.reshape(*given.shape[:-1], model.levels)


def tracked_beliefs(model: BeliefModel, seen: Seen, memory: Any, episode_start: Any = None) -> Array:
    """A policy's beliefs, shape (rows, levels). It goes on from whatever it is shown.

    Where the last rate is not the one that it asked for, as under sticky actions, it goes by the observation.
    """
    is_start = starting_rows(seen, memory, Memory, episode_start)
    if is_start.all():
        return _new(model, seen)
    problem = model.problem
    shown_rates = np.rint(seen.last_rates / problem.max_rate * (problem.n_rates - 1)).astype(np.int64)
    as_shown = memory.actions - memory.actions % problem.n_rates + shown_rates
    memory = memory._replace(actions=np.where(_shows_own_rate(model, memory, seen), memory.actions, as_shown))
    joint = (_predicted(model, memory, seen) + _SMOOTHING) * model.likelihoods[seen.readings]
    return np.where(is_start[:, None], _new(model, seen), joint / joint.sum(axis=1, keepdims=True))


def _new(model: BeliefModel, seen: Seen) -> Array:
    return np.eye(model.levels)[np.zeros(seen.views.size, np.int64)]


def _predicted(model: BeliefModel, memory: Memory, seen: Seen) -> Array:
    """The probability of each level together with the view that was seen, before the reading."""
    predicted = np.zeros(memory.beliefs.shape)
    for moves, rows in model.moves_by_row(memory.intervals, memory.views):
        by_next_view = moves.predicted(memory.beliefs[rows], moves.move_of[memory.actions[rows]])
        is_seen = moves.next_views[:, None] == seen.views[rows]
        predicted[rows] = np.einsum("nr,nrl->rl", is_seen, by_next_view)
    return predicted


def _shows_own_rate(model: BeliefModel, memory: Memory, seen: Seen) -> Array:
    has_failed = memory.beliefs[:, -1] > 0.5
    applied = model.applied_rates[memory.views, has_failed.astype(np.int64), memory.actions]
    return np.asarray(np.abs(applied - seen.last_rates) <= _ROUNDING * model.problem.max_rate)


def _checked_observations(problem: NoisyMachine, observations: ArrayLike) -> Array:
    width = problem.layout.width
    shapes = f"shape (steps, {width}) or (episodes, steps, {width})"
    try:
        given = np.asarray(observations, float)
    except (TypeError, ValueError):
        raise InputError(f"observations must be an array of numbers with {shapes}.") from None
    if given.ndim not in (2, 3) or given.shape[-1] != width or not given.size:
        raise InputError(f"observations must have {shapes}, not {given.shape}.")
    if not (np.abs(given) <= 1).all():
        raise InputError("observations must be the env's raw ones, which lie in [-1, 1].")
    for name, divisions in (("reading", problem.system.failure_level), ("time_left", problem.n_intervals)):
        places = (problem.layout.read(given.reshape(-1, width), name) + 1) / 2 * divisions
        if np.abs(places - np.rint(places)).max() > _ROUNDING * divisions:
            raise InputError(f"Some observations have a {name} that this env never shows. Pass the env that gave them.")
    return given


def _checked_actions(problem: NoisyMachine, actions: Any, steps_shape: tuple[int, ...]) -> Array:
    """Their numbers, shape (episodes, steps). Where the last was left out, 0 stands in for it."""
    *episodes, steps = steps_shape
    numbers = np.zeros((int(np.prod(episodes)), steps), np.int64)
    if steps > 1:
        has_last = np.asarray(actions, object).shape == (*steps_shape, *action_shape(problem))
        count = steps if has_last else steps - 1
        checked = check_actions(problem, actions, (*episodes, count))
        numbers[:, :count] = action_numbers(problem, checked).reshape(-1, count)
    return numbers


def _check_step(model: BeliefModel, step: int, seen: Seen, memory: Memory | None) -> None:
    if (seen.intervals != step).any():
        raise InputError(
            f"Observation {step} is not from decision time {step}. Give each episode from its reset on, with the "
            "episodes on the first axis and the steps on the next."
        )
    if step == 0 and (seen.readings.any() or seen.waits.any()):
        raise InputError("Observation 0 is not that of a new machine. Reset the env with no options.")
    if memory and not _shows_own_rate(model, memory, seen).all():
        raise InputError(
            f"The last_rate of observation {step} is not that of action {step - 1}. Give the actions that the env "
            "took, each beside the observation before it."
        )
