"""Copies of a user's env, with some or all of its wrappers."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor

from cbp_gym.envs.layers import (
    inner_envs,
    is_passive,
    layers,
    layers_with_own_step,
    never_binds,
    only_records,
    shapes_episodes,
)
from cbp_gym.envs.unwrapping import Unwrapped
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem


def own_layers(env: Unwrapped) -> list[Any]:
    """What the native vector env lacks, innermost first: a subclass with a step of its own, and the wrappers."""
    stepping = layers_with_own_step(env.outermost)
    if not stepping:
        return list(env.wrappers)
    innermost = [layer for layer in layers(env.outermost) if not inner_envs(layer)]
    is_one_class = len({type(layer) for layer in (*innermost, *stepping)}) == 1
    if not (is_one_class and isinstance(stepping[0], gym.Env)):
        raise InputError(
            f"{type(stepping[-1]).__name__} has a step or a reset of its own, and cannot be copied onto a new batch. "
            "Pass a single env that makes the same change, as a subclass or under a wrapper."
        )
    return [stepping[0], *env.wrappers]


def without_recorders(env: Unwrapped) -> Unwrapped:
    """`env` less the wrappers that only record. Nobody would read their copies, which would slow training."""
    for wrapper in filter(only_records, env.wrappers):
        writes_files = vars(wrapper).get("results_writer") or "video_folder" in vars(wrapper)
        if writes_files:
            warnings.warn(
                f"Training runs on copies of the env, so {type(wrapper).__name__} writes none of its episodes. "
                "Pass log_dir for a log of the training.",
                stacklevel=4,
            )
    return without(env, lambda wrapper: only_records(wrapper) or never_binds(wrapper))


def without(env: Unwrapped, is_unwanted: Callable[[Any], bool]) -> Unwrapped:
    """`env` less the unwanted wrappers, except those whose rewards or infos a wrapper further out may read."""
    kept: list[Any] = []
    for wrapper in reversed(env.wrappers):
        is_read = any(map(shapes_episodes, kept))
        if not (is_unwanted(wrapper) and is_passive(wrapper, is_read)):
            kept.insert(0, wrapper)
    return replace(env, wrappers=tuple(kept))


def copy_around(chosen: list[Any], problem: Problem, reports_profit: bool) -> gym.Env[Any, Any]:
    """Copy some layers of one wrapped env around `problem`, and leave out the layers between them.

    Args:
        chosen: The layers, innermost first.
        problem: What the copy plays.
        reports_profit: Whether to put a `Monitor` inside the wrappers, where none of them has changed a reward.
    """
    copies: dict[int, Any] = {}
    innermost, *wrappers = layers(chosen[-1])
    copied = _copy_layer(innermost, copies)
    copied.pose(problem)
    # RecordEpisodeStatistics refuses an env that already reports its episodes.
    needs_monitor = reports_profit and not any(map(only_records, chosen))
    if needs_monitor:
        copied = Monitor(copied)
    for wrapper in wrappers:
        inside = copied
        if any(wrapper is layer for layer in chosen):
            copied = _copy_layer(wrapper, copies)
            copied.env = inside
        # What `deepcopy` finds here it takes as already copied, so the next wrapper is copied without this one.
        copies[id(wrapper)] = copied
    return copied  # type: ignore[no-any-return]


def _copy_layer(layer: Any, copies: dict[int, Any]) -> Any:
    if "results_writer" in vars(layer):  # A Monitor's copies go without its file.
        copies[id(layer.results_writer)] = None
    try:
        return copy.deepcopy(layer, copies)
    except Exception as error:
        kind = "wrapper" if isinstance(layer, gym.Wrapper) else "env subclass"
        raise InputError(f"The {kind} {type(layer).__name__} cannot be copied ({error}). Remove it.") from error
