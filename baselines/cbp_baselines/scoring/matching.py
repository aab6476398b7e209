"""Match a policy to an env, so that it is never scored on other observations or actions than it knows."""

import copy
import math
import warnings
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import vector
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector.utils import concatenate, create_empty_array

from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.policies.unknown_rate import OraclePolicy
from cbp_baselines.scoring.adapter import AdaptedPolicy, Mapper
from cbp_gym.envs.unwrapping import Unwrapped, only_records, shaping_wrappers
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_space, observation_space
from cbp_gym.variants.unknown_rate import UnknownRate


def match(policy: Any, env: Unwrapped) -> AdaptedPolicy:
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(
            f"A policy is an object with predict, or a function of a batch of observations, not {policy!r:.60}."
        )
    problem = replace(env.problem, random_start=0.0)
    if isinstance(policy, OraclePolicy) and isinstance(problem, UnknownRate):
        problem = replace(problem, observe_base_rate=True)
    if isinstance(policy, ReferencePolicy):
        _check_reference(policy, problem)
        return AdaptedPolicy(policy, problem)
    observation_maps: list[Mapper] = []
    action_maps: list[Mapper] = []
    wrappers = shaping_wrappers(env)
    for wrapper in wrappers:
        maps_actions = isinstance(wrapper, gym.ActionWrapper | vector.VectorActionWrapper)
        (action_maps if maps_actions else observation_maps).append(_frozen_map(wrapper, env.rows))
    _check_model(policy, problem, wrappers)
    return AdaptedPolicy(policy, problem, observation_maps, action_maps[::-1])


def _check_reference(policy: ReferencePolicy, problem: Problem) -> None:
    """A policy may hold other beliefs than the env, such as another base rate, but not other scales."""
    for name in ("observation_names", "failure_level", "horizon", "max_rate", "n_rates", "max_exposure"):
        own, theirs = getattr(policy.problem, name, None), getattr(problem, name, None)
        if own != theirs and not (isinstance(own, float) and math.isclose(own, theirs or 0, rel_tol=1e-12)):
            raise InputError(
                f"This {type(policy).__name__} was built for {name} = {own!r:.80}, and the env has "
                f"{theirs!r:.80}. Build the policy on this env."
            )


def _check_model(policy: Any, problem: Problem, wrappers: list[Any]) -> None:
    names = [type(wrapper).__name__ for wrapper in wrappers]
    normaliser = policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None
    if normaliser is not None and normaliser.norm_obs and type(normaliser).__name__ not in names:
        raise InputError("This model was trained inside VecNormalize. Pass that VecNormalize as the env.")
    spaces = {"observation_space": observation_space(problem), "action_space": action_space(problem)}
    for kind, raw in spaces.items():
        known = getattr(policy, kind, None)
        shown = getattr(wrappers[-1], f"single_{kind}", None) or getattr(wrappers[-1], kind) if wrappers else raw
        if isinstance(known, gym.Space) and not _fits(known, shown, kind):
            raise InputError(
                f"The policy's {kind} is {known}, and the env's is {shown}. Pass the env that it was trained "
                "on, with the same wrappers."
            )
    training = getattr(policy, "cbp_training", None)
    if training is None:
        return
    if training["wrappers"] != names:
        raise InputError(
            f"This agent was trained under the wrappers {training['wrappers']}, and the env has {names}. "
            "Pass an env with the same ones."
        )
    arguments = problem.to_arguments()
    changes = [
        f"{name} was {trained!r:.40} and is {arguments.get(name)!r:.40}"
        for name, trained in {**dict.fromkeys(arguments), **training["arguments"]}.items()
        if name != "random_start" and trained != arguments.get(name)
    ]
    if changes:
        warnings.warn(f"This agent was trained on other arguments: {'; '.join(changes)}.", stacklevel=4)


def _fits(known: Any, shown: Any, kind: str) -> bool:
    if kind == "action_space" and isinstance(known, gym.spaces.Box) and isinstance(shown, gym.spaces.Box):
        # A learner may reach past both ends of the range, which the env clips.
        wider = known.shape == shown.shape and (known.low == -known.high).all() and (known.high >= 1).all()
        return bool(known == shown or (wider and (shown.low == -1).all() and (shown.high == 1).all()))
    return bool(known == shown)


def _refusal(wrapper: Any, reason: str) -> InputError:
    return InputError(
        f"Cannot score through the wrapper {type(wrapper).__name__}: {reason}. Remove it, or move its work into "
        "the policy, whose predict may keep a state."
    )


def _frozen_map(wrapper: Any, rows: int) -> Mapper:
    """The wrapper's map of a batch, on a copy whose statistics no longer move."""
    if hasattr(wrapper, "normalize_obs"):
        return lambda observations: wrapper.normalize_obs(observations)
    bases = (gym.ObservationWrapper, gym.ActionWrapper, vector.VectorObservationWrapper, vector.VectorActionWrapper)
    base = next((each for each in bases if isinstance(wrapper, each)), None)
    normalises = hasattr(wrapper, "update_running_mean")
    if base is None or not (normalises or (type(wrapper).step is base.step and type(wrapper).reset is base.reset)):
        raise _refusal(wrapper, "it does more than map each observation or action")
    if normalises and rows > 1:
        raise _refusal(wrapper, "each env of the vector keeps other statistics")
    frozen = _frozen_copy(wrapper)
    if base is gym.ActionWrapper:
        _check_pure(wrapper, "action", wrapper.action_space)
        return lambda actions: np.array([frozen.action(action) for action in np.asarray(actions)])
    if base is gym.ObservationWrapper:
        _check_pure(wrapper, "observation", wrapper.env.observation_space)
        return lambda batch: _stacked(frozen.observation_space, [frozen.observation(row) for row in _rows(batch)])
    method = "actions" if base is vector.VectorActionWrapper else "observations"
    _check_pure(wrapper, method, wrapper.action_space if method == "actions" else wrapper.env.observation_space)
    return lambda batch: _in_blocks(getattr(frozen, method), np.asarray(batch), frozen.num_envs)


def _frozen_copy(wrapper: Any) -> Any:
    try:
        frozen = copy.deepcopy(wrapper)
    except Exception as error:
        raise _refusal(wrapper, f"it cannot be copied ({error})") from error
    if hasattr(frozen, "update_running_mean"):
        frozen.update_running_mean = False
    return frozen


def _check_pure(wrapper: Any, method: str, space: gym.Space[Any]) -> None:
    """Refuse a map with noise or memory, or one that reads the env behind the observation."""
    space = copy.deepcopy(space)
    space.seed(0)
    samples = [space.sample() for _ in range(24)]
    still, moving = _frozen_copy(wrapper), _frozen_copy(wrapper)
    while only_records(moving.env):
        moving.env = moving.env.env
    luck = still.np_random.bit_generator.state
    expected = [copy.deepcopy(getattr(still, method)(copy.deepcopy(sample))) for sample in samples]
    # Rare noise can hide from a few samples, but not from the env's generator.
    if still.np_random.bit_generator.state != luck:
        raise _refusal(wrapper, "it draws random numbers")
    moving.action_space.seed(0)
    moving.reset(seed=0)
    for sample, mapped in zip(samples[::-1], expected[::-1], strict=True):
        if np.any(moving.step(moving.action_space.sample())[2]):
            moving.reset()
        if not data_equivalence(getattr(moving, method)(sample), mapped):
            raise _refusal(wrapper, "its output depends on more than its input")


def _rows(batch: Any) -> list[Any]:
    if isinstance(batch, dict):
        return [dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True)]
    return list(batch)


def _stacked(space: Any, rows: list[Any]) -> Any:
    empty: Any = create_empty_array(space, len(rows))
    return np.array(rows) if isinstance(space, gym.spaces.Box) else concatenate(space, rows, empty)


def _in_blocks(mapper: Mapper, batch: Any, size: int) -> Any:
    """Apply a vector wrapper's map, which takes exactly `size` rows, to any number of them."""
    blocks = np.resize(batch, (-(-len(batch) // size), size, *batch.shape[1:]))
    return np.concatenate([np.array(mapper(block)) for block in blocks])[: len(batch)]
