"""Play a policy through copies of the user's own env and wrappers.

The copies only yield the actions that reach the machines. A `Ledger` replays those on the same luck, so the profit
is the true one, with the luck taken out, whatever the wrappers do to rewards.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.calling import Act, Caller, team
from cbp_baselines.scoring.policy.episodes import play_out
from cbp_baselines.scoring.policy.probing import Behaviour, examine, in_any_size, probe_rows
from cbp_baselines.scoring.policy.seeds import Trials, probe_trials
from cbp_baselines.scoring.sampled.accounts import Ledger, Played
from cbp_baselines.scoring.wrapped.copying import Blueprint
from cbp_baselines.scoring.wrapped.memories import copies_share_memory, remembers_episodes
from cbp_baselines.scoring.wrapped.wrapped_env import RandomActions, Stack, arrived_actions, play_stacks, spaces_of
from cbp_baselines.solvers.solution import ValueFunction
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem

_USUAL_ROWS = 64


class Rollout:
    """A policy in copies of an env.

    Args:
        policy: As for `evaluate`.
        blueprint: Of the env.
        problem: The problem inside it.
        deterministic: As for `evaluate`.
        seed: Of the wrappers' own generators.

    Attributes:
        behaviour: The policy's. Every batch of trials must have its `rows`.
        doubts: What a reader of the score must know about the env.
    """

    def __init__(self, policy: Any, blueprint: Blueprint, problem: Problem, deterministic: bool, seed: int) -> None:
        self._policy = policy
        self._problem = problem
        self._stacks = _stacks(blueprint, min(_USUAL_ROWS, probe_rows(problem)), seed)
        first = self._stacks[0]
        if copies_share_memory(blueprint):
            self._stacks = [first]
        self._act = _act(policy, first, deterministic)
        self.behaviour = in_any_size(self._examine, len(self._stacks) * first.rows, first.rows)
        if self.behaviour.reads_batch and first.is_vector:
            self.behaviour = replace(self.behaviour, rows=first.rows)
        del self._stacks[self.behaviour.rows // first.rows :]
        self.doubts = []
        if any(witness.reward_differs for witness in first.witnesses):
            self.doubts.append(
                "This env's class changes the reward. The score is the problem's own profit, without that."
            )
        if remembers_episodes(blueprint):
            self.doubts.append(
                "A wrapper carries a state from one episode into the next. The score is for the first episodes of "
                "many copies of the env as it is now, so it changes with `episodes`. Clear that state in reset."
            )

    def _examine(self, rows: int) -> Behaviour:
        stacks = self._stacks[: rows // self._stacks[0].rows]
        trials = probe_trials(self._problem, rows)
        return examine(self._policy, self._act, lambda act: play_stacks(stacks, trials, act))

    def play(self, value_function: ValueFunction, trials: Trials, keep_steps: bool = False) -> Played:
        play_stacks(self._stacks, trials, self._act)
        ledger = Ledger(self._problem, trials, value_function, keep_steps)
        for actions in arrived_actions(self._stacks):
            ledger.advance(actions)
        final_levels = np.concatenate([each.final_levels for stack in self._stacks for each in stack.witnesses])
        if not (ledger.batch.ended.all() and np.array_equal(ledger.batch.level, final_levels)):
            raise InputError(
                "The env's class or a wrapper changes the machines' state from outside the step, so the optimum is "
                "no longer this problem's. Write the change as a variant with a Theory of its own."
            )
        return ledger.played()


def _stacks(blueprint: Blueprint, rows: int, seed: int = 0) -> list[Stack]:
    """As many copies as fit in `rows`, and at least one."""
    numbers = np.random.default_rng(seed).integers(2**62, size=rows).tolist()
    first = Stack(blueprint.build(numbers[0]))
    return [first, *(Stack(blueprint.build(number)) for number in numbers[1 : rows // first.rows])]


def _act(policy: Any, stack: Stack, deterministic: bool) -> Act:
    agents = getattr(stack.env, "possible_agents", None)
    if agents:
        return team(policy, {agent: spaces_of(stack.env, agent).action for agent in agents}, deterministic)
    return Caller(policy, spaces_of(stack.env).action, deterministic, stack.has_tensors)


def check_whole_episodes(adapted: AdaptedPolicy, blueprint: Blueprint) -> None:
    """Refuse wrappers that would cut short the episodes of a policy that acts on the env inside them."""
    stacks = _stacks(blueprint, probe_rows(adapted.problem))
    rows = len(stacks) * stacks[0].rows
    trials = probe_trials(adapted.problem, rows)
    ignored = RandomActions(stacks[0].env, rows)
    # The policy may see more than the env shows, so it acts on a batch of its own with the same luck.
    own = trials.batch(adapted.problem)
    _force(stacks, np.array([actions for _, actions, _ in play_out(adapted.act, own, own.reset())]))
    play_stacks(stacks, trials, lambda observations, memory, starting: (ignored.draw(), None))


def _force(stacks: Sequence[Stack], actions: Array) -> None:
    """Have the stacks take `actions`, shape (steps, rows, machines), whatever arrives."""
    first = 0
    for stack in stacks:
        for witness in stack.witnesses:
            witness.forced = np.ascontiguousarray(actions[:, first : first + witness.rows])
            first += witness.rows
