"""Play a policy through copies of the user's own env and wrappers.

The copies only yield the actions that reach the machines. `Accounts` replays those on the same random draws, so the
profit is the true one, with the control variate, whatever the wrappers do to rewards.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.calling import Act, Caller, team
from cbp_baselines.scoring.policy.episodes import play_out
from cbp_baselines.scoring.policy.probing import Behaviour, examine, in_any_size, probe_rows
from cbp_baselines.scoring.policy.seeds import EpisodeSeeds, probe_seeds
from cbp_baselines.scoring.sampled.accounts import Accounts, Played
from cbp_baselines.scoring.wrapped.copying import EnvFactory
from cbp_baselines.scoring.wrapped.memories import copies_share_memory, remembers_episodes
from cbp_baselines.scoring.wrapped.wrapped_env import RandomActions, WrappedEnv, arrived_actions, play_copies, spaces_of
from cbp_baselines.solvers.solution import ValueFunction
from cbp_gym.arrays import Array
from cbp_gym.envs.layers import layers
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_space

_USUAL_ROWS = 64


class Rollout:
    """A policy in copies of an env.

    Args:
        policy: As for `evaluate`, or a reference policy as an `AdaptedPolicy`, which reads the env inside the wrappers.
        factory: Of the env.
        problem: The problem inside it.
        deterministic: As for `evaluate`.
        seed: Of the wrappers' own generators.

    Attributes:
        behaviour: The policy's. Every batch of episodes must have its `rows`.
        warning_texts: What a reader of the score must know about the env.
    """

    def __init__(self, policy: Any, factory: EnvFactory, problem: Problem, deterministic: bool, seed: int) -> None:
        self._policy = policy
        self._problem = problem
        self._copies = _copies(factory, min(_USUAL_ROWS, probe_rows(problem)), seed)
        first = self._copies[0]
        if copies_share_memory(factory):
            self._copies = [first]
        rows = len(self._copies) * first.rows
        if isinstance(policy, AdaptedPolicy):
            self._act = _from_inside(policy, self._copies)
            self.behaviour = Behaviour(rows)
        else:
            self._act = _act(policy, first, deterministic)
            self.behaviour = in_any_size(self._examine, rows, first.rows)
        if self.behaviour.reads_batch and first.is_vector:
            self.behaviour = replace(self.behaviour, rows=first.rows)
        del self._copies[self.behaviour.rows // first.rows :]
        self.warning_texts = []
        if any(recording.reward_differs for recording in first.recordings):
            self.warning_texts.append(
                "This env's class changes the reward. The score is the problem's own profit, without that."
            )
        if remembers_episodes(factory):
            self.warning_texts.append(
                "A wrapper carries a state from one episode into the next. The score is for the first episodes of "
                "many copies of the env as it is now, so it changes with `episodes`. Clear that state in reset."
            )

    def _examine(self, rows: int) -> Behaviour:
        copies = self._copies[: rows // self._copies[0].rows]
        seeds = probe_seeds(self._problem, rows)
        return examine(self._policy, self._act, lambda act: play_copies(copies, seeds, act))

    def play(self, value_function: ValueFunction, seeds: EpisodeSeeds, keep_steps: bool = False) -> Played:
        play_copies(self._copies, seeds, self._act)
        accounts = Accounts(self._problem, seeds, value_function, keep_steps, may_see_more=True)
        for actions in arrived_actions(self._copies):
            accounts.advance(actions)
        final_levels = np.concatenate([each.final_levels for wrapped in self._copies for each in wrapped.recordings])
        if not (accounts.batch.ended.all() and np.array_equal(accounts.batch.level, final_levels)):
            raise InputError(
                "The env's class or a wrapper changes the machines' state from outside the step, so the optimum is "
                "no longer this problem's. Declare the changed dynamics as a cbp_gym.System."
            )
        return accounts.played()


def _copies(factory: EnvFactory, rows: int, seed: int = 0) -> list[WrappedEnv]:
    """As many copies as fit in `rows`, and at least one."""
    numbers = np.random.default_rng(seed).integers(2**62, size=rows).tolist()
    first = WrappedEnv(factory.build(numbers[0]))
    return [first, *(WrappedEnv(factory.build(number)) for number in numbers[1 : rows // first.rows])]


def _act(policy: Any, wrapped: WrappedEnv, deterministic: bool) -> Act:
    agents = getattr(wrapped.env, "possible_agents", None)
    if agents:
        return team(policy, {agent: spaces_of(wrapped.env, agent).action for agent in agents}, deterministic)
    return Caller(policy, spaces_of(wrapped.env).action, deterministic, wrapped.has_tensors)


def _from_inside(adapted: AdaptedPolicy, copies: Sequence[WrappedEnv]) -> Act:
    """It is shown the raw observations, and its actions go through the wrappers."""
    to_outer = outer_actions(adapted.problem, copies[0].env)
    assert to_outer is not None

    def act(shown: Any, memory: Any, starting: bool) -> tuple[Array, Any]:
        raw = np.concatenate([recording.observe() for wrapped in copies for recording in wrapped.recordings])
        actions, memory = adapted.act(raw, memory, starting)
        return to_outer(actions), memory

    return act


def outer_actions(problem: Problem, env: Any) -> Callable[[Array], Array] | None:
    """From raw actions (rows, entries) to those at the same place in `env`'s space. None if that is of another kind."""
    if hasattr(env, "possible_agents"):
        return None
    raw: Any = action_space(problem)
    outer = spaces_of(env).action
    if isinstance(raw, Box) and isinstance(outer, Box) and raw.shape == outer.shape:
        # An unbounded space, as that of `ClipAction`, keeps the scale of the one inside it.
        inwards = (spaces_of(layer).action for layer in reversed(list(layers(env))))
        box = next(each for each in inwards if isinstance(each, Box) and each.is_bounded())
        centre, half_width = (box.high + box.low) / 2, (box.high - box.low) / 2
        return lambda actions: (centre + half_width * actions).clip(box.low, box.high).astype(outer.dtype)
    return (lambda actions: actions.reshape(-1, *raw.shape).astype(raw.dtype)) if outer == raw else None


def changes_actions_of(adapted: AdaptedPolicy, factory: EnvFactory) -> bool:
    """Whether the wrappers would change what a reference policy does. Those that cut its episodes short are refused."""
    copies = _copies(factory, probe_rows(adapted.problem))
    recordings = [recording for wrapped in copies for recording in wrapped.recordings]
    rows = len(copies) * copies[0].rows
    seeds = probe_seeds(adapted.problem, rows)
    # The policy may see more than the env shows, so it acts on a batch of its own with the same random draws.
    own = seeds.batch(adapted.problem)
    actions = np.array([actions for _, actions, _ in play_out(adapted.act, own, own.reset())])
    ends = np.cumsum([recording.rows for recording in recordings])
    for recording, forced in zip(recordings, np.split(actions, ends[:-1], axis=1), strict=True):
        recording.forced = np.ascontiguousarray(forced)

    to_outer = outer_actions(adapted.problem, copies[0].env)
    ignored = RandomActions(copies[0].env, rows)
    steps = itertools.chain(actions, itertools.repeat(actions[-1]))
    play_copies(copies, seeds, lambda *_: (to_outer(next(steps)) if to_outer else ignored.draw(), None))
    return any(recording.changed_forced for recording in recordings)
