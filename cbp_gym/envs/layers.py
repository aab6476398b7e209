"""The layers of a user's env, and what kind each is. Wrappers go by name, so that no library need be imported."""

import copy
from collections.abc import Iterator, Set
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorRewardWrapper, VectorWrapper

# `gym.make` adds these by itself.
CHECKING = frozenset({"OrderEnforcing", "PassiveEnvChecker", "RenderCollection"})
_DRAWING = frozenset({"HumanRendering", "RecordVideo", "VecVideoRecorder"})
RECORDING = _DRAWING | {
    "Autoreset",
    "DictInfoToList",
    "Monitor",
    "RecordEpisodeStatistics",
    "VecCheckNan",
    "VecMonitor",
}
_STEPPING = ("step", "step_async", "step_wait", "reset")
LIBRARIES = ("gymnasium.", "stable_baselines3.")


def wrapped_env(layer: Any) -> Any:
    """What a wrapper of Gymnasium, Stable-Baselines3 or PettingZoo holds. None if this is no wrapper."""
    # Wrappers pass unknown attributes inwards, so only an object's own tell what it is.
    attributes = getattr(layer, "__dict__", {})
    if isinstance(layer, gym.Wrapper | VectorWrapper):
        return attributes.get("env")
    inner = attributes.get("env", attributes.get("aec_env"))
    if inner is not None and any(base.__module__.startswith("pettingzoo.") for base in type(layer).__mro__):
        return inner
    return attributes.get("venv")


def inner_envs(layer: Any) -> list[Any]:
    """The layers directly inside this one, in this process."""
    wrapped = wrapped_env(layer)
    if wrapped is not None:
        return [wrapped]
    attributes = getattr(layer, "__dict__", {})
    if "_env" in attributes:  # ParallelFleetEnv
        return [attributes["_env"]]
    return list(attributes.get("envs", ()))  # SyncVectorEnv or DummyVecEnv


def layers(env: Any) -> Iterator[Any]:
    """All layers, row by row, each after those inside it. None has no layers."""
    if env is None:
        return
    for inner in inner_envs(env):
        yield from layers(inner)
    yield env


def has_workers(layer: Any) -> bool:
    """Whether its rows run in other processes, as those of SubprocVecEnv and AsyncVectorEnv do."""
    return not {"remotes", "parent_pipes"}.isdisjoint(getattr(layer, "__dict__", {}))


def is_from_library(layer: Any) -> bool:
    return type(layer).__module__.startswith(LIBRARIES)


def is_library_class(layer: Any, names: Set[str]) -> bool:
    return is_from_library(layer) and type(layer).__name__ in names


def is_transparent(layer: Any) -> bool:
    """Whether it is no wrapper of the user's own choosing."""
    return is_library_class(layer, CHECKING) or hasattr(type(layer), "is_transparent")


def only_records(wrapper: Any) -> bool:
    """Whether this is one of the libraries' wrappers that record an env and change nothing, or steps as one does."""
    kind = type(wrapper)
    base = next((each for each in kind.__mro__ if each.__module__.startswith(LIBRARIES)), None)
    if base is None or base.__name__ not in RECORDING:
        return False
    return all(getattr(kind, name, None) is getattr(base, name, None) for name in _STEPPING)


def only_rewards(wrapper: Any) -> bool:
    if is_library_class(wrapper, {"NormalizeReward", "VecNormalize"}):
        return not vars(wrapper).get("norm_obs", False)
    kind = type(wrapper)
    bases = (gym.RewardWrapper, VectorRewardWrapper)
    return any(isinstance(wrapper, base) and kind.step is base.step and kind.reset is base.reset for base in bases)


def never_binds(layer: Any) -> bool:
    if not is_library_class(layer, {"TimeLimit"}):
        return False
    return bool(_step_limit(layer) >= layer.unwrapped.problem.most_steps)


def _step_limit(time_limit: Any) -> int:
    """A `TimeLimit` tells it only by its spec, and has that only around an env with a spec. So a copy is given one."""
    twin = copy.copy(time_limit)
    twin.env = SimpleNamespace(spec=EnvSpec("Any-v0"))
    return int(twin.spec.max_episode_steps)


def shapes_episodes(layer: Any) -> bool:
    """Whether it is a wrapper that may change what a policy sees or does, or when its episode ends."""
    if wrapped_env(layer) is None:
        return False
    return not (is_transparent(layer) or only_records(layer) or only_rewards(layer) or never_binds(layer))


def is_passive(layer: Any, is_read: bool) -> bool:
    """Whether episodes are the same without this wrapper. `is_read`: one further out may use its rewards or infos."""
    if is_library_class(layer, CHECKING | _DRAWING):
        return True
    return not is_read and (only_records(layer) or only_rewards(layer) or never_binds(layer))


def has_own_step(layer: Any) -> bool:
    """Whether it is an env, a vector of envs or the class of one, whose `step` or `reset` a user has replaced."""
    if wrapped_env(layer) is not None:
        return False
    methods = [getattr(layer, name, None) for name in _STEPPING]
    return not all(_is_ours_or_a_librarys(method) for method in methods if method is not None)


def _is_ours_or_a_librarys(method: Any) -> bool:
    # Not by `__module__`, which a decorator copies from the method that it wraps.
    module: str = getattr(method, "__globals__", {}).get("__name__", "")
    return module.startswith(("cbp_gym.", "cbp_agents.", *LIBRARIES))


def layers_with_own_step(env: Any) -> list[Any]:
    return [layer for layer in layers(env) if has_own_step(layer)]
