"""Match a policy to an env, so that it is never scored on other observations or actions than it knows."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym

from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.policies.unknown_rate import OraclePolicy
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.calling import check_policy
from cbp_baselines.scoring.policy.normalised import check_normaliser
from cbp_baselines.scoring.wrapped.maps import has_form_of_map
from cbp_baselines.scoring.wrapped.wrapped_env import Spaces, spaces_of
from cbp_gym.dynamics.encoding import encode
from cbp_gym.envs.layers import has_own_step, has_workers, layers, shapes_episodes
from cbp_gym.envs.unwrapping import Unwrapped, shaping_wrappers
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_space, observation_space


class OtherEnvWarning(UserWarning):
    """An agent is scored on another env than the one that it was trained on."""


def match(policy: Any, env: Unwrapped) -> AdaptedPolicy:
    """`policy` on the raw observations of `env`'s problem, from new machines. A mismatch raises `InputError`."""
    problem = replace(env.problem, random_start=0.0)
    if not isinstance(policy, ReferencePolicy):
        check_fit(policy, env)
        return AdaptedPolicy(policy, problem)
    shown = problem.with_drawn_rate_shown() if isinstance(policy, OraclePolicy) else problem
    _check_reference(policy, shown)
    own = policy.problem
    reads_drawn_rate = shown.shows_drawn_rate and isinstance(policy, OraclePolicy | OptimalPolicy)
    if not reads_drawn_rate or own.base_rates == shown.base_rates:
        return AdaptedPolicy(policy, shown)
    # The drawn rate is shown against the prior's mean. Only where the scoring shows it can that be put right.
    if problem.shows_drawn_rate:
        raise _other_scale(policy, "prior_mean", own.base_rates[0], shown.base_rates[0])
    return AdaptedPolicy(policy, shown, [lambda observations: encode(own, shown.decode(observations))])


def check_fit(policy: Any, env: Unwrapped) -> None:
    """Refuse a user's policy that shows that it was made for other observations or actions than `env`'s."""
    if env.is_parallel:
        _check_team(policy, env.outermost, env.problem)
        return
    check_policy(policy)
    if getattr(getattr(policy, "__self__", None), "predict", None) == policy:
        policy = policy.__self__
    whole = getattr(policy, "whole_fleet_model", None)  # While it learns on a small fleet, it acts for that one too.
    if whole is not None and whole.observation_space == _outer_spaces(env).observation:
        policy = whole
    check_normaliser(policy, env.problem, shaping_wrappers(env))
    _check_spaces(policy, _outer_spaces(env))
    _check_training(policy, env)


def check_workers(env: Unwrapped) -> None:
    """Refuse a time limit in other processes. `unwrap` has refused any other wrapper there."""
    for workers in filter(has_workers, layers(env.outermost)):
        limits = [spec.max_episode_steps for spec in workers.get_attr("spec")]
        if any(limit is not None and limit < env.problem.most_steps for limit in limits):
            raise InputError(
                f"The wrapper TimeLimit in the workers of this {type(workers).__name__} may end episodes before the "
                "maintenance. Score the env without max_episode_steps."
            )


def _check_team(policy: Any, env: Any, problem: Problem) -> None:
    if hasattr(env, "agent_iter"):
        raise InputError("Pass a parallel env, not an AEC env. pettingzoo.utils.aec_to_parallel makes one.")
    for agent in env.possible_agents:
        own = policy.get(agent) if isinstance(policy, Mapping) else policy
        check_normaliser(own, problem, [])
        _check_spaces(own, spaces_of(env, agent))


def _outer_spaces(env: Unwrapped) -> Spaces:
    """Those of the outermost layer that may have changed them."""
    changing = [layer for layer in layers(env.outermost) if shapes_episodes(layer) or has_own_step(layer)]
    return spaces_of(changing[-1]) if changing else Spaces(observation_space(env.problem), action_space(env.problem))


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
            raise _other_scale(policy, name, own, theirs)


def _other_scale(policy: ReferencePolicy, name: str, own: Any, theirs: Any) -> InputError:
    return InputError(
        f"This {type(policy).__name__} was built for {name} = {own!r:.80}, and the env has {theirs!r:.80}. "
        "Build the policy on this env."
    )


def _check_spaces(policy: Any, spaces: Spaces) -> None:
    for kind, shown in {"observation_space": spaces.observation, "action_space": spaces.action}.items():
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


def _check_training(policy: Any, env: Unwrapped) -> None:
    """An agent from `train` knows its env. Other maps are refused, and other arguments or upsets earn a warning."""
    training = getattr(policy, "cbp_training", None)
    if training is None:
        return
    problem = env.problem
    # A time limit changes nothing that a policy sees, and is dealt with elsewhere.
    harmless = {"TimeLimit", *_names([each for each in env.wrappers if not shapes_episodes(each)])}
    trained_under = [name for name in training["wrappers"] if name not in harmless]
    wrappers = [each for each in env.wrappers if type(each).__name__ not in harmless]
    added = [each for each in wrappers if type(each).__name__ not in trained_under]
    if trained_under != _names([each for each in wrappers if each not in added]) or any(map(has_form_of_map, added)):
        raise InputError(
            f"This agent was trained under the wrappers {trained_under}, and the env has {_names(wrappers)}. Pass an "
            "env with the same ones, or to score it all the same, a function that calls its predict."
        )
    if added:
        warnings.warn(f"This agent was trained without the wrappers {_names(added)}.", OtherEnvWarning, stacklevel=5)
    arguments = problem.to_arguments()
    trained_on = {**dict.fromkeys(arguments), **training["arguments"]}
    changes = [
        f"{name} was {trained!r:.160} and is {arguments.get(name)!r:.160}"
        for name, trained in trained_on.items()
        if name not in problem.sampling_arguments and trained != arguments.get(name)
    ]
    if changes:
        warnings.warn(
            f"This agent was trained on other arguments: {'; '.join(changes)}.", OtherEnvWarning, stacklevel=5
        )


def _names(wrappers: list[Any]) -> list[str]:
    return [type(wrapper).__name__ for wrapper in wrappers]
