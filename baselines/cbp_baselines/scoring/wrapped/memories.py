"""Find wrappers whose memory reaches beyond one episode of one copy, by playing copies alike and comparing."""

import numpy as np

from cbp_baselines.scoring.policy import nested
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_baselines.scoring.policy.seeds import Trials
from cbp_baselines.scoring.wrapped.copying import Blueprint
from cbp_baselines.scoring.wrapped.wrapped_env import CHANGE_CHANCES, RandomActions, Stack, arrived_actions
from cbp_gym.arrays import Array

_COMPARED_STEPS = 60


def copies_share_memory(blueprint: Blueprint) -> bool:
    """Whether a copy plays otherwise beside a second, as when a wrapper keeps its memory on its class or module."""
    alone, again, beside = (_first_in_play([Stack(blueprint.build(n)) for n in range(count)]) for count in (1, 1, 2))
    return np.array_equal(alone, again) and not np.array_equal(alone, beside)


def remembers_episodes(blueprint: Blueprint) -> bool:
    """Whether a copy plays its second episode otherwise than its first, with all luck the same."""

    def episodes(action_seed: int) -> list[Array]:
        env, rewind = blueprint.build_with_rewind(0)
        stack = Stack(env)
        played = []
        for _ in range(2):
            rewind()
            with seeded_globals(0):
                played.append(_first_in_play([stack], action_seed, to_the_end=True))
        return played

    for action_seed in range(len(CHANGE_CHANCES)):
        first, second = episodes(action_seed)
        if not np.array_equal(first, second):
            return np.array_equal(first, episodes(action_seed)[0])  # Or else its luck is not ours to fix.
    return False


def _first_in_play(stacks: list[Stack], action_seed: int = 0, to_the_end: bool = False) -> Array:
    """All that the first of some copies shows and does, under random actions."""
    first = stacks[0]
    actions = [RandomActions(stack.env, stack.rows, action_seed + number) for number, stack in enumerate(stacks)]
    seen = [stack.reset(Trials(number, 0, stack.rows)) for number, stack in enumerate(stacks)][:1]
    while not first.finished.all() and (to_the_end or len(seen) <= _COMPARED_STEPS):
        seen.append(first.step(actions[0].draw()))
        for stack, others in zip(stacks[1:], actions[1:], strict=True):
            if not stack.finished.all():
                stack.step(others.draw())
    entries = [*nested.arrays(nested.join(seen)), arrived_actions([first])]
    return np.concatenate([each.ravel() for each in entries])
