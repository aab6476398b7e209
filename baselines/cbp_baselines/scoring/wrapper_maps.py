"""A wrapper that only maps each observation or action, as a function of a batch."""

import copy
import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import vector
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector.utils import concatenate, create_empty_array

from cbp_baselines.scoring.adapter import BatchMap
from cbp_gym.envs.unwrapping import only_records
from cbp_gym.errors import InputError


def maps_actions(wrapper: Any) -> bool:
    return isinstance(wrapper, gym.ActionWrapper | vector.VectorActionWrapper)


def _refusal(wrapper: Any, reason: str) -> InputError:
    return InputError(
        f"Cannot score through the wrapper {type(wrapper).__name__}: {reason}. Remove it, or move its work into "
        "the policy, whose predict may keep a state."
    )


def frozen_map(wrapper: Any, rows: int) -> BatchMap:
    """The wrapper's map of a batch, on a copy whose statistics no longer move."""
    if hasattr(wrapper, "normalize_obs"):
        return lambda observations: wrapper.normalize_obs(observations)
    bases = (gym.ObservationWrapper, gym.ActionWrapper, vector.VectorObservationWrapper, vector.VectorActionWrapper)
    base = next((each for each in bases if isinstance(wrapper, each)), None)
    normalises = hasattr(wrapper, "update_running_mean")
    only_maps = base is not None and type(wrapper).step is base.step and type(wrapper).reset is base.reset
    if base is None or not (normalises or only_maps):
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
    still = _frozen_copy(wrapper)
    moving = _frozen_copy(wrapper)
    while only_records(moving.env):
        moving.env = moving.env.env
    generator_state = still.np_random.bit_generator.state
    expected = [copy.deepcopy(getattr(still, method)(copy.deepcopy(sample))) for sample in samples]
    # Rare noise can hide from a few samples, but not from the env's generator.
    if still.np_random.bit_generator.state != generator_state:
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


def _in_blocks(batch_map: BatchMap, batch: Any, size: int) -> Any:
    """Apply a vector wrapper's map, which takes exactly `size` rows, to any number of them."""
    blocks = np.resize(batch, (math.ceil(len(batch) / size), size, *batch.shape[1:]))
    return np.concatenate([np.array(batch_map(block)) for block in blocks])[: len(batch)]
