"""Choose how a policy is scored on an env: by the first of the exact score, simulation and rollout that is valid."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.policies.base import ReferencePolicy, held_rates, is_own_policy
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.exact.fixed_rates import played_outcome
from cbp_baselines.scoring.exact.integrating import integrated
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.calling import with_resets
from cbp_baselines.scoring.policy.exported import as_module
from cbp_baselines.scoring.policy.matching import check_fit, check_workers, match
from cbp_baselines.scoring.policy.probing import Behaviour, behaviour_of, has_memory_under_noise
from cbp_baselines.scoring.sampled import simulation
from cbp_baselines.scoring.sampled.sampling import Player
from cbp_baselines.scoring.wrapped.copying import EnvFactory, UncopyableError
from cbp_baselines.scoring.wrapped.maps import has_form_of_map, maps_actions, pure_maps
from cbp_baselines.scoring.wrapped.rollout import Rollout, changes_actions_of, outer_actions
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.theory import theory_of
from cbp_gym.dynamics.encoding import shows_only_state
from cbp_gym.envs.layers import has_own_step, layers, layers_with_own_step, shapes_episodes
from cbp_gym.envs.unwrapping import EnvLike, Unwrapped, unwrap
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.making import make
from cbp_gym.model.problem import Problem

METHODS = ("auto", "exact", "simulation", "rollout")
# An exact score's error may be this share of the profit's scale. Beyond it, a simulation is the sharper.
_ROUGHEST = 1e-3
_ROLLOUT_SHARE = 10  # A rollout plays this many times fewer episodes, since each step runs in Python.
_MOST_BATCHES = 500


@dataclass(frozen=True)
class Method:
    """A way to score one policy on one env.

    Attributes:
        name: "exact", "simulation" or "rollout".
        problem: What the policy plays.
        adapted: The policy, where it can be played without the user's env.
        outcome: The exact score, or None.
        player: What plays the episodes, where there is no exact score.
        behaviour: The policy's, where episodes are played.
        warning_texts: What a reader of the score must know.
        is_plain: Whether the env steps as its problem does, but for maps of observations and actions.
    """

    name: str
    problem: Problem
    adapted: AdaptedPolicy | None = None
    outcome: Outcome | None = None
    player: Player | None = None
    behaviour: Behaviour | None = None
    warning_texts: tuple[str, ...] = ()
    is_plain: bool = True


def choose_method(
    policy: Any, env: EnvLike, method: str, deterministic: bool, seed: int, needs_steps: bool = False
) -> Method:
    """Settle "auto", and refuse a method that is not valid. `needs_steps` rules out a closed form, which has none.

    The other arguments are `evaluate`'s.
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    unwrapped = unwrap(env)
    theory_of(unwrapped.problem)
    check_workers(unwrapped)
    if isinstance(policy, ReferencePolicy):
        adapted = match(policy, unwrapped)
        if layers_with_own_step(unwrapped.outermost):
            _check_can_act_outside(adapted, unwrapped)
            return _warned(_for_users_policy(unwrapped, method, deterministic, seed, policy))
        return _warned(_for_reference_policy(adapted, unwrapped, method, seed, needs_steps))
    policy = as_module(policy)
    unwrapped = _as_played_by(policy, unwrapped)
    return _warned(_with_or_without_resets(policy, partial(_for_users_policy, unwrapped, method, deterministic, seed)))


def _as_played_by(policy: Any, env: Unwrapped) -> Unwrapped:
    """The env that a user's policy acts in, which it must fit."""
    if env.is_parallel and _acts_for_whole_fleet(policy, env):
        env = unwrap(env.scenario)
    check_fit(policy, env)
    return env


def _warned(chosen: Method) -> Method:
    for warning_text in (*(chosen.behaviour.warning_texts if chosen.behaviour else ()), *chosen.warning_texts):
        warnings.warn(warning_text, stacklevel=4)
    return chosen


def _with_or_without_resets(policy: Any, choose: Callable[[Any], Method]) -> Method:
    """A method `reset()` is taken to clear a memory only if the policy is seen to have one, or needs it to act."""
    resetting = with_resets(policy)
    if resetting is None:
        return choose(policy)
    chosen = choose(resetting)
    if chosen.behaviour and chosen.behaviour.has_noise:
        warning_text = (
            "This policy's reset() is called as episodes start, on a copy. If it does more than clear a memory, pass "
            "a function that calls the policy."
        )
        return replace(chosen, warning_texts=(*chosen.warning_texts, warning_text))
    if chosen.behaviour and chosen.behaviour.keeps_memory:
        return chosen
    try:
        return choose(policy)
    except Exception:
        return chosen


def _for_users_policy(unwrapped: Unwrapped, method: str, deterministic: bool, seed: int, policy: Any) -> Method:
    found = "" if method == "rollout" else _through_maps(policy, unwrapped, deterministic)
    if isinstance(found, AdaptedPolicy):
        return _without_wrappers(found, unwrapped, method)
    if method not in ("auto", "rollout"):
        raise InputError(f'There is no {method} score here: {found}. Use method="rollout".')
    return _rollout(policy, unwrapped, deterministic, seed)


def _why_played_through(env: Unwrapped) -> str | None:
    """The first layer whose class alone shows that it must be played."""
    for layer in layers(env.outermost):
        if has_own_step(layer):
            return f"{type(layer).__name__} has a step or a reset of its own"
        if shapes_episodes(layer) and not has_form_of_map(layer):
            return f"the wrapper {type(layer).__name__} does more than map each observation or action"
    return None


def _through_maps(policy: Any, env: Unwrapped, deterministic: bool) -> AdaptedPolicy | str:
    """The policy under wrappers that only map, or else why they do not."""
    reason = "each agent of a PettingZoo env acts on its own" if env.is_parallel else _why_played_through(env)
    if reason:
        return reason
    adapted = AdaptedPolicy(policy, replace(env.problem, random_start=0.0), deterministic=deterministic)
    wrappers = [wrapper for wrapper in env.wrappers if shapes_episodes(wrapper)]
    if not wrappers:
        return adapted
    maps = pure_maps(EnvFactory(env.outermost), adapted.problem)
    if maps is None:
        names = ", ".join(type(wrapper).__name__ for wrapper in wrappers)
        return f"what the wrappers ({names}) do depends on chance, on the past or on the row"
    return replace(adapted, observation_maps=maps.observations, action_maps=maps.actions, action_space=maps.space)


def _acts_for_whole_fleet(policy: Any, env: Unwrapped) -> bool:
    """Whether a policy that comes with a bare PettingZoo env answers for all machines at once."""
    if isinstance(policy, Mapping) or env.wrappers or _why_played_through(env):
        return False
    batch = simulation.scoring_batch(env.problem, rows=2, seed=0)
    try:
        AdaptedPolicy(policy, env.problem).act(batch.reset())
    except Exception:  # Whatever else is wrong with it comes up again in the rollout.
        return False
    return True


def _check_can_act_outside(adapted: AdaptedPolicy, env: Unwrapped) -> None:
    """A reference policy is played through a subclass's own step, on what the env shows."""
    reason = f"{type(layers_with_own_step(env.outermost)[0]).__name__} has a step or a reset of its own"
    if adapted.problem.shows_drawn_rate != env.problem.shows_drawn_rate:
        raise InputError(f"{reason}, so the Oracle sees only what it shows. Make it with observe_base_rate=True.")
    if env.is_parallel or any(map(shapes_episodes, env.wrappers)):
        raise InputError(f"{reason}, so a reference policy is played through it. Pass the Gymnasium env, unwrapped.")


def _for_reference_policy(adapted: AdaptedPolicy, env: Unwrapped, method: str, seed: int, needs_steps: bool) -> Method:
    """It reads the env inside all wrappers. Only in a rollout do its actions go through them."""
    try:
        if method == "rollout" and _may_change_actions(env) and not _why_not_played_through(adapted, env):
            return _rollout(adapted, env, deterministic=True, seed=seed)
        warning_texts = _passed_over_wrappers(adapted, env)
        is_plain = why_not_plain(env) is None
    except UncopyableError as error:
        warning_texts = (f"This score holds only if no wrapper ends episodes early or changes actions. {error}",)
        is_plain = False
    return replace(_without_wrappers(adapted, env, method, needs_steps), warning_texts=warning_texts, is_plain=is_plain)


def _may_change_actions(env: Unwrapped) -> list[str]:
    """The names of such wrappers."""
    wrappers = [each for each in env.wrappers if shapes_episodes(each)]
    return [type(each).__name__ for each in wrappers if maps_actions(each) or not has_form_of_map(each)]


def _passed_over_wrappers(adapted: AdaptedPolicy, env: Unwrapped) -> tuple[str, ...]:
    """A warning if they would change a reference policy's actions. One that cuts its episodes short is refused."""
    names = _may_change_actions(env)
    if not (names and changes_actions_of(adapted, EnvFactory(env.outermost))):
        return ()
    remedy = _why_not_played_through(adapted, env) or 'evaluate does play it through them with method="rollout".'
    return (
        f"The wrappers ({', '.join(names)}) change this reference policy's actions, and it was not played through "
        f"them: the result is for the env inside. {remedy}",
    )


def _why_not_played_through(adapted: AdaptedPolicy, env: Unwrapped) -> str | None:
    """The remedy, if a rollout cannot pass a reference policy's actions through the wrappers."""
    if adapted.problem.shows_drawn_rate != env.problem.shows_drawn_rate:
        return 'To play the Oracle through them, make the env with observe_base_rate=True, and use method="rollout".'
    return None if outer_actions(env.problem, env.outermost) else "Pass a function that acts in that env."


def _without_wrappers(adapted: AdaptedPolicy, env: Unwrapped, method: str, needs_steps: bool = False) -> Method:
    problem = adapted.problem
    theory = theory_of(problem)
    may_be_exact = method in ("auto", "exact")
    rates = held_rates(adapted.policy, problem)
    if may_be_exact and rates is not None and theory.fixed_rate_score and not needs_steps:
        return Method("exact", problem, adapted, played_outcome(problem, rates))
    behaviour = _behaviour(adapted, env.num_envs)
    for_grid = on_grid(adapted, behaviour) if may_be_exact else None
    if isinstance(for_grid, AdaptedPolicy):
        assert theory.exact_score is not None
        outcome = theory.exact_score(for_grid)
        scale = max(problem.profit_scale * problem.machines, abs(outcome.value))
        if method == "exact" or outcome.error <= _ROUGHEST * scale:
            return Method("exact", problem, for_grid, outcome)
    if method == "exact":
        raise InputError(f'There is no exact score here: {for_grid}. Use method="simulation".')
    if behaviour.reads_batch and env.is_vector:
        behaviour = replace(behaviour, rows=env.num_envs)
    play = partial(simulation.play, adapted, optimum_or_bound(problem), restart=behaviour.reads_batch)
    episodes = simulation.default_episodes(problem)
    if behaviour.takes_any_batch:
        player = Player(problem, play, simulation.batch_rows(problem), episodes)
    else:
        player = _in_full_batches(problem, play, behaviour, episodes)
    return Method(
        "rollout" if method == "rollout" else "simulation", problem, adapted, player=player, behaviour=behaviour
    )


def on_grid(adapted: AdaptedPolicy, behaviour: Behaviour) -> AdaptedPolicy | str:
    """The policy as a grid asks it, with any noise integrated over. Or else why no grid tells what it does."""
    reason = why_no_exact_score(adapted.problem)
    if reason:
        return reason
    if behaviour.has_noise and not adapted.deterministic:
        return integrated(adapted)
    return behaviour.why_not_memoryless or adapted


def memoryless_policy(policy: Any, env: EnvLike, deterministic: bool) -> tuple[AdaptedPolicy, Behaviour] | str:
    """A policy of the observation and of chance alone, or else why it is none. The arguments are `evaluate`'s."""
    unwrapped = unwrap(env)
    check_workers(unwrapped)
    found: AdaptedPolicy | str
    if isinstance(policy, ReferencePolicy):
        found = why_not_plain(unwrapped) or match(policy, unwrapped)
        for warning_text in () if isinstance(found, str) else _passed_over_wrappers(found, unwrapped):
            warnings.warn(warning_text, stacklevel=3)
    else:
        policy = as_module(policy)
        unwrapped = _as_played_by(policy, unwrapped)
        found = _through_maps(policy, unwrapped, deterministic)
    if isinstance(found, str):
        return found
    behaviour = _behaviour(found, unwrapped.num_envs)
    if behaviour.reads_batch:
        return "the policy's action depends on the other rows of its batch"
    may_hide_memory = behaviour.has_noise and (with_resets(policy) is not None or has_memory_under_noise(found))
    has_memory = behaviour.returns_state or behaviour.keeps_memory or behaviour.outlives_episodes or may_hide_memory
    return "the policy has memory, so an observation has no one value" if has_memory else (found, behaviour)


def why_not_plain(env: Unwrapped) -> str | None:
    """Why the env does not step as its problem does, but for maps of observations and actions. None if it does."""
    if env.is_parallel and not env.wrappers:
        return _why_played_through(env)
    found = _through_maps(None, env, deterministic=True)
    return found if isinstance(found, str) else None


def _behaviour(adapted: AdaptedPolicy, own_rows: int = 1) -> Behaviour:
    if not is_own_policy(adapted.policy):
        return behaviour_of(adapted, own_rows)
    memory = adapted.act(simulation.scoring_batch(adapted.problem, rows=1, seed=0).reset())[1]
    return Behaviour(rows=1, returns_state=memory is not None)


def is_rule_of_state(adapted: AdaptedPolicy) -> bool:
    """Whether `adapted.rates` tells what the policy does."""
    return shows_only_state(adapted.problem) and _behaviour(adapted).why_not_memoryless is None


def why_no_exact_score(problem: Problem) -> str | None:
    """Why no policy has an exact score on this problem, if so."""
    theory = theory_of(problem)
    reason = (theory.exact_obstacle or grid.why_no_grid)(problem)
    if reason:
        return reason
    if theory.exact_score is None:
        return "this env's variant is registered with no exact_score"
    return None if shows_only_state(problem) else "the observation shows more than the state"


def _rollout(policy: Any, env: Unwrapped, deterministic: bool, seed: int) -> Method:
    problem = replace(env.problem, random_start=0.0)
    wrapped = make(env.scenario) if env.outermost is None else env.outermost  # type: ignore[arg-type]
    rollout = Rollout(policy, EnvFactory(wrapped), problem, deterministic, seed)
    play = partial(rollout.play, optimum_or_bound(problem))
    episodes = max(simulation.default_episodes(problem) // _ROLLOUT_SHARE, 8)
    player = _in_full_batches(problem, play, rollout.behaviour, episodes)
    return Method(
        "rollout",
        problem,
        player=player,
        behaviour=rollout.behaviour,
        warning_texts=tuple(rollout.warning_texts),
        is_plain=why_not_plain(env) is None,
    )


def _in_full_batches(problem: Problem, play: Any, behaviour: Behaviour, episodes: int) -> Player:
    """For a policy that is always played with the same number of rows."""
    usual_episodes = min(episodes, max(_MOST_BATCHES * behaviour.rows, 1000))
    return Player(
        problem,
        play,
        behaviour.rows,
        usual_episodes,
        needs_full_batches=True,
        may_share_noise=behaviour.has_noise,
        allows_importance_sampling=not behaviour.reads_batch,
    )
