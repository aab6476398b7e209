"""Wrappers that only map each observation or action, as functions of a batch. Those leave a score exact."""

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import vector

from cbp_baselines.scoring.policy import nested
from cbp_baselines.scoring.policy.adapter import BatchMap
from cbp_baselines.scoring.policy.nested import Nested
from cbp_baselines.scoring.policy.randomness import watch_draws
from cbp_baselines.scoring.policy.seeds import probe_seeds
from cbp_baselines.scoring.wrapped.copying import EnvFactory, fingerprint
from cbp_baselines.scoring.wrapped.wrapped_env import RandomActions, WrappedEnv, arrived_actions, play_copies, spaces_of
from cbp_gym.arrays import Array
from cbp_gym.envs.layers import inner_envs, is_from_library, layers, shapes_episodes
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_shape, check_actions

_BASES = (gym.ObservationWrapper, gym.ActionWrapper, vector.VectorObservationWrapper, vector.VectorActionWrapper)
_PLAYED_STEPS = 1500
_MOST_COMPARED = 2048


@dataclass(frozen=True)
class Maps:
    """The wrappers' work on the way to the policy and on the way back, each in the order in which it is done.

    `space` is that of the policy's actions, for one row.
    """

    observations: tuple[BatchMap, ...]
    actions: tuple[BatchMap, ...]
    space: gym.Space[Any]


def has_form_of_map(layer: Any) -> bool:
    """Whether its class leaves it nothing to do but map. The map itself may still have noise or memory."""
    kind = type(layer)
    if hasattr(kind, "normalize_obs"):
        return bool(kind.step_wait.__module__.startswith("stable_baselines3."))
    base = next((each for each in _BASES if isinstance(layer, each)), None)
    if base is None or kind.step is not base.step or {"step", "reset"} & set(vars(layer)):
        return False
    return kind.reset is base.reset or hasattr(kind, "update_running_mean")


def pure_maps(factory: EnvFactory, problem: Problem) -> Maps | None:
    """The maps of wrappers that have that form, if they do all that the wrappers do in played episodes."""
    still = WrappedEnv(factory.build(0)).env
    wrappers = [layer for layer in _first_row(still) if shapes_episodes(layer)]
    maps = Maps(
        observations=tuple(_observation_map(each) for each in wrappers if not maps_actions(each)),
        actions=tuple(_action_map(each) for each in reversed(wrappers) if maps_actions(each)),
        space=spaces_of(still).action,
    )
    for layer in layers(still):
        vars(layer).pop("_batch", None)  # A map that looks behind the observation now fails.
    played = _played(factory, problem)
    if played is None:
        return None
    raw, shown, given, arrived = played
    methods = [getattr(each, name, None) for each in wrappers for name in ("observation", "action")]

    def reproduces_play() -> bool:
        observations = raw.copy()  # A map may write into its input.
        for observation_map in maps.observations:
            observations = observation_map(observations)
        actions = copy.deepcopy(given)
        for action_map in maps.actions:
            actions = action_map(actions)
        taken = check_actions(problem, actions, (len(arrived),))
        return _are_equal(observations, shown) and _are_equal(taken, check_actions(problem, arrived, (len(arrived),)))

    try:
        agrees, draws = watch_draws(reproduces_play, *wrappers, *methods)
    except Exception:  # The same maps have just worked inside the env.
        return None
    return maps if agrees and not draws else None


def _played(factory: EnvFactory, problem: Problem) -> tuple[Array, Nested, Nested, Array] | None:
    """Shuffled steps of random play: observations inside and outside the wrappers, and actions outside and inside.

    None if playing has changed a wrapper.
    """
    copies = [WrappedEnv(factory.build(1))]
    count = math.ceil(max(_PLAYED_STEPS / problem.most_steps, 4) / copies[0].rows)
    copies += [WrappedEnv(factory.build(number + 1)) for number in range(1, count)]
    recordings = [recording for wrapped in copies for recording in wrapped.recordings]
    rows = count * copies[0].rows
    actions = RandomActions(copies[0].env, rows)
    fingerprints = [_held(wrapped) for wrapped in copies]
    steps: list[tuple[Array, Nested, Nested]] = []
    running: list[Array] = []

    def act(shown: Nested, memory: Any, starting: bool) -> tuple[Nested, Any]:
        steps.append((np.concatenate([recording.observe() for recording in recordings]), shown, actions.draw()))
        running.append(~np.concatenate([recording.finished for recording in recordings]))
        return steps[-1][-1], None

    play_copies(copies, probe_seeds(problem, rows), act)
    if any(_held(wrapped) != fresh for wrapped, fresh in zip(copies, fingerprints, strict=True)):
        return None
    arrived = arrived_actions(copies).reshape(-1, *action_shape(problem))
    order = np.random.default_rng(0).permutation(np.flatnonzero(running))[:_MOST_COMPARED]
    raw, shown, given = nested.take(nested.join(steps), order)
    return raw, shown, given, arrived[order]


def _held(wrapped: WrappedEnv) -> list[bytes]:
    """What the single wrappers hold. The libraries' vector wrappers keep their last output, which is no memory."""
    wrappers = [layer for layer in layers(wrapped.env) if shapes_episodes(layer)]
    return [fingerprint(each) for each in wrappers if isinstance(each, gym.Wrapper) or not is_from_library(each)]


def _are_equal(batch: Nested, other: Nested) -> bool:
    return all(nested.arrays(nested.apply(lambda a, b: np.allclose(a, b, rtol=1e-6, atol=1e-7), batch, other)))


def _first_row(env: Any) -> list[Any]:
    """The layers that the first row passes through, innermost first."""
    inside = inner_envs(env)
    return [*_first_row(inside[0]), env] if inside else [env]


def maps_actions(wrapper: Any) -> bool:
    return isinstance(wrapper, gym.ActionWrapper | vector.VectorActionWrapper)


def _observation_map(wrapper: Any) -> BatchMap:
    if isinstance(wrapper, gym.ObservationWrapper):
        return _row_by_row(wrapper.observation)
    if isinstance(wrapper, vector.VectorObservationWrapper):
        return _in_blocks(wrapper.observations, wrapper.num_envs)
    return wrapper.normalize_obs  # type: ignore[no-any-return]


def _action_map(wrapper: Any) -> BatchMap:
    if isinstance(wrapper, gym.ActionWrapper):
        return _row_by_row(wrapper.action)
    return _in_blocks(wrapper.actions, wrapper.num_envs)


def _row_by_row(function: BatchMap) -> BatchMap:
    def batch_map(batch: Nested) -> Nested:
        rows = (
            batch
            if isinstance(batch, np.ndarray)
            else map(partial(nested.take, batch), range(nested.count_rows(batch)))
        )
        return nested.apply(lambda *lines: np.array(lines), *(nested.to_numpy(function(row)) for row in rows))

    return batch_map


def _in_blocks(function: BatchMap, size: int) -> BatchMap:
    """A vector wrapper's map takes exactly `size` rows."""

    def batch_map(batch: Nested) -> Nested:
        rows = nested.count_rows(batch)
        blocks = np.resize(np.arange(rows), (math.ceil(rows / size), size))
        mapped = nested.join([nested.to_numpy(function(nested.take(batch, block))) for block in blocks])
        return nested.take(mapped, slice(rows))

    return batch_map
