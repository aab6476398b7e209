"""Find the problem, and the wrappers around it, in whatever a user passes as `env`."""

import os
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorRewardWrapper, VectorWrapper

from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario, open_scenario
from cbp_gym.registry import IDS, first_id_of

# An id, the path of a scenario file, an env, or a vector env of Gymnasium or Stable-Baselines3.
EnvLike = Any

# Wrappers go by name, so that Stable-Baselines3 need not be imported. `gym.make` adds the first kind by itself.
_CHECKING = {"OrderEnforcing", "PassiveEnvChecker", "RenderCollection"}
_RECORDING = {
    "Autoreset",
    "DictInfoToList",
    "HumanRendering",
    "Monitor",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "VecCheckNan",
    "VecMonitor",
    "VecVideoRecorder",
}


@dataclass(frozen=True)
class Unwrapped:
    """What is inside a user's env.

    Attributes:
        problem: The innermost env's.
        scenario: An id and arguments that give that problem.
        wrappers: The user's own, innermost first.
        rows: How many envs each hold a copy of those wrappers.
    """

    problem: Problem
    scenario: Scenario
    wrappers: tuple[Any, ...] = ()
    rows: int = 1


def problem_of(env: EnvLike) -> Problem:
    return env if isinstance(env, Problem) else unwrap(env).problem


def only_records(wrapper: Any) -> bool:
    """Whether this is one of the libraries' wrappers that watch an env and change nothing."""
    return _is_library_class(type(wrapper).__module__, type(wrapper).__name__, _RECORDING)


def shaping_wrappers(env: Unwrapped) -> list[Any]:
    """The wrappers that change what a policy sees or does, or when its episode ends."""
    return [wrapper for wrapper in env.wrappers if not (only_records(wrapper) or _only_rewards(wrapper))]


def _only_rewards(wrapper: Any) -> bool:
    kind = type(wrapper)
    if _is_library_class(kind.__module__, kind.__name__, {"NormalizeReward", "VecNormalize"}):
        return not vars(wrapper).get("norm_obs", False)
    bases = (gym.RewardWrapper, VectorRewardWrapper)
    return any(isinstance(wrapper, base) and kind.step is base.step for base in bases)


def _is_library_class(module: str, name: str, names: set[str]) -> bool:
    return module.startswith(("gymnasium.", "stable_baselines3.")) and name in names


def unwrap(env: EnvLike) -> Unwrapped:
    if isinstance(env, str | os.PathLike | Scenario):
        scenario = open_scenario(env)
        return Unwrapped(scenario.problem, scenario)
    if isinstance(env, Problem):
        return Unwrapped(env, _scenario_of(env, None))
    # Wrappers pass unknown attributes inwards, so only an object's own tell what it is.
    attributes = getattr(env, "__dict__", {})
    if isinstance(env, gym.Wrapper | VectorWrapper) or "venv" in attributes:
        inner = unwrap(attributes.get("venv") or attributes["env"])
        kind = type(env)
        if _is_library_class(kind.__module__, kind.__name__, _CHECKING) or hasattr(kind, "is_transparent"):
            return inner
        return replace(inner, wrappers=(*inner.wrappers, env))
    if isinstance(attributes.get("problem"), Problem):
        scenario = attributes.get("scenario") or _scenario_of(env.problem, getattr(env, "spec", None))
        return Unwrapped(env.problem, scenario)
    if "envs" in attributes:  # SyncVectorEnv or DummyVecEnv
        return _common([unwrap(each) for each in env.envs])
    if "remotes" in attributes or "parent_pipes" in attributes:  # SubprocVecEnv or AsyncVectorEnv
        return _from_workers(env)
    raise InputError(f"Expected an id, a scenario file or an env of cbp-gym, not {type(env).__name__}. Try 'CBP-v0'.")


def _scenario_of(problem: Problem, spec: Any) -> Scenario:
    """The id of `spec` if that is ours, with the arguments in which `problem` differs from it."""
    env_id = getattr(spec, "id", None)
    if env_id not in IDS or IDS[env_id].variant is not type(problem):
        env_id = first_id_of(type(problem))
    usual = open_scenario(env_id).problem.to_arguments()
    changed = {name: value for name, value in problem.to_arguments().items() if usual.get(name) != value}
    return Scenario(env_id, changed)


def _common(rows: list[Unwrapped]) -> Unwrapped:
    """What the rows of a vector env share."""
    stacks = {(row.problem, tuple(map(type, row.wrappers))) for row in rows}
    if len(stacks) > 1:
        raise InputError("The envs of this vector env differ in arguments or wrappers. Pass one of them.")
    return replace(rows[0], rows=len(rows))


def _from_workers(env: Any) -> Unwrapped:
    """A vector env whose rows run in other processes. Only their specs tell which wrappers they have."""
    specs = env.get_attr("spec")
    for spec in specs:
        if getattr(spec, "id", None) not in IDS:
            raise InputError(f"The workers of this {type(env).__name__} hold no env of cbp-gym. Pass such an env.")
        for wrapper in spec.additional_wrappers:
            if not _is_library_class(wrapper.entry_point, wrapper.name, _CHECKING | _RECORDING):
                raise InputError(
                    f"The wrapper {wrapper.name} runs in the workers of this {type(env).__name__}, out of reach. "
                    "Pass one env with the same wrappers."
                )
    problems = env.get_attr("problem")
    return _common([Unwrapped(each, _scenario_of(each, spec)) for each, spec in zip(problems, specs, strict=True)])
