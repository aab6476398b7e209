"""Copies of a user's stack of wrappers."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem


def copy_around(wrappers: Sequence[gym.Wrapper[Any, Any, Any, Any]], problem: Problem) -> gym.Env[Any, Any]:
    """Copy some layers of one stack, innermost first, around `problem`. The layers between them are left out."""
    copied = copy.deepcopy(wrappers[0].unwrapped)
    # What `deepcopy` finds here it takes as already copied, so each wrapper is copied without what lies inside it.
    copies: dict[int, Any] = {id(wrappers[0].unwrapped): copied}
    for layer in _layers(wrappers[-1]):
        if any(layer is wrapper for wrapper in wrappers):
            copied = _copy_layer(layer, copies)
        copies[id(layer)] = copied
    copied.unwrapped.pose(problem)  # type: ignore[attr-defined]
    return copied


def _layers(env: gym.Env[Any, Any]) -> list[gym.Env[Any, Any]]:
    """All wrappers of `env`, innermost first."""
    if not isinstance(env, gym.Wrapper):
        return []
    return [*_layers(env.env), env]


def _copy_layer(layer: gym.Env[Any, Any], copies: dict[int, Any]) -> gym.Env[Any, Any]:
    try:
        return copy.deepcopy(layer, copies)
    except Exception as error:
        raise InputError(f"The wrapper {type(layer).__name__} cannot be copied ({error}). Remove it.") from error
