"""Find the problem, and the wrappers around it, in whatever a user passes as `env`."""

import os
import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from cbp_gym.envs.layers import (
    CHECKING,
    LIBRARIES,
    RECORDING,
    has_own_step,
    has_workers,
    is_transparent,
    layers_with_own_step,
    only_records,
    only_rewards,
    wrapped_env,
)
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario, arguments_beyond_id, open_scenario
from cbp_gym.registry import IDS, Registration, first_id_of

# An id, the path of a scenario file, an env or a vector env of Gymnasium or Stable-Baselines3, or a PettingZoo env.
EnvLike = Any


@dataclass(frozen=True)
class Unwrapped:
    """What is inside a user's env.

    Attributes:
        problem: The innermost env's.
        scenario: An id and arguments that give that problem.
        wrappers: The user's own, innermost first.
        outermost: What the user passed, if that is an env.
    """

    problem: Problem
    scenario: Scenario
    wrappers: tuple[Any, ...] = ()
    outermost: Any = None

    @property
    def is_vector(self) -> bool:
        return hasattr(self.outermost, "num_envs")

    @property
    def num_envs(self) -> int:
        return int(self.outermost.num_envs) if self.is_vector else 1

    @property
    def is_parallel(self) -> bool:
        """Whether it is a PettingZoo env."""
        return not self.is_vector and hasattr(self.outermost, "possible_agents")


def problem_of(env: EnvLike) -> Problem:
    return env if isinstance(env, Problem) else unwrap(env).problem


def problem_to_solve(env: EnvLike) -> Problem:
    """`problem_of`, with `warn_of_own_step`."""
    if isinstance(env, Problem):
        return env
    unwrapped = unwrap(env)
    warn_of_own_step(unwrapped)
    return unwrapped.problem


def warn_of_own_step(env: Unwrapped) -> None:
    """For a result that is computed from the problem alone."""
    if stepping := layers_with_own_step(env.outermost):
        warnings.warn(
            f"{type(stepping[0]).__name__} has a step or a reset of its own, which no solver follows. This result is "
            "for the plain env with the same arguments. If that is meant, pass the env's problem.",
            stacklevel=4,
        )


def open_plain_scenario(id_or_path: str | os.PathLike[str] | Scenario) -> Scenario:
    """`open_scenario`, for work that is done on the scenario's problem and never makes its env."""
    scenario = open_scenario(id_or_path)
    if spec := gym.registry.get(scenario.id):
        _check_plain(spec)
    return scenario


def _check_plain(spec: EnvSpec) -> None:
    """Refuse an id whose env or vector env may do other than its problem says."""
    entry_points: list[Any] = [spec.entry_point, spec.vector_entry_point]
    name = _class_with_own_step(IDS[spec.id], *entry_points)
    if name:
        raise InputError(
            f"{spec.id} names {name}, whose own step or reset would be left out here. Pass the env itself to "
            "evaluate, train or make_vec_env, or use an id whose envs keep the usual step and reset."
        )


@cache
def _class_with_own_step(registration: Registration, *entry_points: Any) -> str | None:
    """Its name. Cached by the registration too, since an id can be registered anew."""
    classes: list[Any] = [load_env_creator(each) if isinstance(each, str) else each for each in entry_points]
    return next((each.__name__ for each in classes if has_own_step(each)), None)


def shaping_wrappers(env: Unwrapped) -> list[Any]:
    """The wrappers that do more than record, or change rewards. A saved agent keeps their names."""
    return [wrapper for wrapper in env.wrappers if not (only_records(wrapper) or only_rewards(wrapper))]


def unwrap(env: EnvLike) -> Unwrapped:
    if isinstance(env, str | os.PathLike | Scenario):
        scenario = open_plain_scenario(env)
        return Unwrapped(scenario.problem, scenario)
    if isinstance(env, Problem):
        return Unwrapped(env, _scenario_of(env, None))
    return replace(_look_inside(env), outermost=env)


def _look_inside(env: Any) -> Unwrapped:
    wrapped = wrapped_env(env)
    if wrapped is not None:
        inner = _look_inside(wrapped)
        return inner if is_transparent(env) else replace(inner, wrappers=(*inner.wrappers, env))
    attributes = getattr(env, "__dict__", {})
    if isinstance(attributes.get("_problem", attributes.get("problem")), Problem):
        scenario = attributes.get("scenario") or _scenario_of(env.problem, getattr(env, "spec", None))
        return Unwrapped(env.problem, scenario)
    if "envs" in attributes:
        return _common([_look_inside(each) for each in env.envs])
    if has_workers(env):
        return _from_workers(env)
    if "par_env" in attributes or "vec_envs" in attributes:
        raise InputError(
            "SuperSuit's vector envs have a row an agent. Pass the PettingZoo env that this was made from."
        )
    raise InputError(
        f"Expected an id, a scenario file or an env of cbp-gym, not {type(env).__name__}. Try 'CBP-v0'. For another "
        "library's wrapper, pass the Gymnasium env inside it."
    )


def _scenario_of(problem: Problem, spec: Any) -> Scenario:
    """The id of `spec` if that is ours, with the arguments in which `problem` differs from it."""
    env_id = getattr(spec, "id", None)
    if env_id not in IDS or IDS[env_id].variant is not type(problem):
        env_id = first_id_of(type(problem))
    return Scenario(env_id, arguments_beyond_id(env_id, problem))


def _common(rows: list[Unwrapped]) -> Unwrapped:
    """What the rows of a vector env share. It is usual for only one of them to record a video."""
    stacks = {(row.problem, tuple(type(each) for each in row.wrappers if not only_records(each))) for row in rows}
    if len(stacks) > 1:
        raise InputError("The envs of this vector env differ in arguments or wrappers. Pass one of them.")
    return rows[0]


def _from_workers(env: Any) -> Unwrapped:
    """A vector env whose rows run in other processes. Only their specs tell which wrappers they have."""
    specs = env.get_attr("spec")
    for spec in specs:
        if getattr(spec, "id", None) not in IDS:
            raise InputError(f"The workers of this {type(env).__name__} hold no env of cbp-gym. Pass such an env.")
        _check_plain(spec)
        for wrapper in spec.additional_wrappers:
            if not (wrapper.entry_point.startswith(LIBRARIES) and wrapper.name in CHECKING | RECORDING):
                raise InputError(
                    f"The wrapper {wrapper.name} runs in the workers of this {type(env).__name__}, out of reach. "
                    "Pass one env with the same wrappers."
                )
    problems = env.get_attr("problem")
    return _common([Unwrapped(each, _scenario_of(each, spec)) for each, spec in zip(problems, specs, strict=True)])
