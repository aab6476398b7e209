"""Match a policy to an env, so that it is never scored on other observations or actions than it knows."""

import math
import warnings
from dataclasses import replace
from typing import Any

import gymnasium as gym

from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.policies.unknown_rate import OraclePolicy
from cbp_baselines.scoring.adapter import AdaptedPolicy, BatchMap
from cbp_baselines.scoring.wrapper_maps import frozen_map, maps_actions
from cbp_gym.envs.unwrapping import Unwrapped, shaping_wrappers
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_space, observation_space


def match(policy: Any, env: Unwrapped) -> AdaptedPolicy:
    """`policy` on `env`'s problem and under its wrappers, from new machines. A mismatch raises `InputError`."""
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(
            f"A policy is an object with predict, or a function of a batch of observations, not {policy!r:.60}."
        )
    problem = replace(env.problem, random_start=0.0)
    if isinstance(policy, OraclePolicy):
        problem = problem.with_drawn_rate_shown()
    if isinstance(policy, ReferencePolicy):
        _check_reference(policy, problem)
        return AdaptedPolicy(policy, problem)
    observation_maps: list[BatchMap] = []
    action_maps: list[BatchMap] = []
    wrappers = shaping_wrappers(env)
    for wrapper in wrappers:
        if maps_actions(wrapper):
            action_maps.insert(0, frozen_map(wrapper, env.rows))
        else:
            observation_maps.append(frozen_map(wrapper, env.rows))
    _check_normaliser(policy, wrappers)
    _check_spaces(policy, problem, wrappers)
    _check_training(policy, problem, wrappers)
    return AdaptedPolicy(policy, problem, observation_maps, action_maps)


def _meanings(problem: Problem) -> dict[str, Any]:
    """All that fixes what an observation and an action mean."""
    return {
        "observation_names": problem.observation_names,
        "max_rate": problem.max_rate,
        "n_rates": problem.n_rates,
        **problem.layout.scales,
    }


def _check_reference(policy: ReferencePolicy, problem: Problem) -> None:
    """A policy may hold other beliefs than the env, such as another base rate, but not other scales."""
    of_env = _meanings(problem)
    for name, own in _meanings(policy.problem).items():
        theirs = of_env.get(name)
        is_close = isinstance(own, float) and math.isclose(own, theirs or 0, rel_tol=1e-12)
        if own != theirs and not is_close:
            raise InputError(
                f"This {type(policy).__name__} was built for {name} = {own!r:.80}, and the env has "
                f"{theirs!r:.80}. Build the policy on this env."
            )


def _check_normaliser(policy: Any, wrappers: list[Any]) -> None:
    normaliser = policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None
    if normaliser is not None and normaliser.norm_obs and type(normaliser).__name__ not in _names(wrappers):
        raise InputError("This model was trained inside VecNormalize. Pass that VecNormalize as the env.")


def _check_spaces(policy: Any, problem: Problem, wrappers: list[Any]) -> None:
    spaces = {"observation_space": observation_space(problem), "action_space": action_space(problem)}
    for kind, shown in spaces.items():
        if wrappers:
            shown = getattr(wrappers[-1], f"single_{kind}", None) or getattr(wrappers[-1], kind)
        known = getattr(policy, kind, None)
        if not isinstance(known, gym.Space) or known == shown:
            continue
        if not (kind == "action_space" and _only_widens(known, shown)):
            raise InputError(
                f"The policy's {kind} is {known}, and the env's is {shown}. Pass the env that it was trained "
                "on, with the same wrappers."
            )


def _only_widens(known: Any, shown: Any) -> bool:
    """A learner's actions may go equally far past both ends of [-1, 1], since the env clips them."""
    if not (isinstance(known, gym.spaces.Box) and isinstance(shown, gym.spaces.Box) and known.shape == shown.shape):
        return False
    is_wider = (known.low == -known.high).all() and (known.high >= 1).all()
    return bool(is_wider and (shown.low == -1).all() and (shown.high == 1).all())


def _check_training(policy: Any, problem: Problem, wrappers: list[Any]) -> None:
    """An agent from `train` knows its env. Other wrappers are refused, and other arguments earn a warning."""
    training = getattr(policy, "cbp_training", None)
    if training is None:
        return
    if training["wrappers"] != _names(wrappers):
        raise InputError(
            f"This agent was trained under the wrappers {training['wrappers']}, and the env has {_names(wrappers)}. "
            "Pass an env with the same ones."
        )
    arguments = problem.to_arguments()
    trained_on = {**dict.fromkeys(arguments), **training["arguments"]}
    changes = [
        f"{name} was {trained!r:.40} and is {arguments.get(name)!r:.40}"
        for name, trained in trained_on.items()
        if name != "random_start" and trained != arguments.get(name)
    ]
    if changes:
        warnings.warn(f"This agent was trained on other arguments: {'; '.join(changes)}.", stacklevel=4)


def _names(wrappers: list[Any]) -> list[str]:
    return [type(wrapper).__name__ for wrapper in wrappers]
