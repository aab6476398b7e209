"""Find the problem, and the wrappers around it, in whatever a user passes as `env`."""

import os
from dataclasses import dataclass, replace
from typing import Any

from cbp_gym.envs.layers import (
    CHECKING,
    LIBRARIES,
    RECORDING,
    has_workers,
    is_transparent,
    only_records,
    only_rewards,
    wrapped_env,
)
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario, arguments_beyond_id, open_scenario
from cbp_gym.registry import IDS, first_id_of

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


def shaping_wrappers(env: Unwrapped) -> list[Any]:
    """The wrappers that do more than record, or change rewards. A saved agent keeps their names."""
    return [wrapper for wrapper in env.wrappers if not (only_records(wrapper) or only_rewards(wrapper))]


def unwrap(env: EnvLike) -> Unwrapped:
    if isinstance(env, str | os.PathLike | Scenario):
        scenario = open_scenario(env)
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
        for wrapper in spec.additional_wrappers:
            if not (wrapper.entry_point.startswith(LIBRARIES) and wrapper.name in CHECKING | RECORDING):
                raise InputError(
                    f"The wrapper {wrapper.name} runs in the workers of this {type(env).__name__}, out of reach. "
                    "Pass one env with the same wrappers."
                )
    problems = env.get_attr("problem")
    return _common([Unwrapped(each, _scenario_of(each, spec)) for each, spec in zip(problems, specs, strict=True)])
