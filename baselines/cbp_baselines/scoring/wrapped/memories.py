"""Find wrappers whose memory reaches beyond one episode of one copy, by playing copies alike and comparing."""

import numpy as np

from cbp_baselines.scoring.policy import nested
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_baselines.scoring.policy.seeds import EpisodeSeeds
from cbp_baselines.scoring.wrapped.copying import EnvFactory
from cbp_baselines.scoring.wrapped.wrapped_env import CHANGE_PROBABILITIES, RandomActions, WrappedEnv, arrived_actions
from cbp_gym.arrays import Array

_COMPARED_STEPS = 60


def copies_share_memory(factory: EnvFactory) -> bool:
    """Whether a copy plays otherwise beside a second, as when a wrapper keeps its memory on its class or module."""
    alone, again, beside = (_first_in_play([WrappedEnv(factory.build(n)) for n in range(count)]) for count in (1, 1, 2))
    return np.array_equal(alone, again) and not np.array_equal(alone, beside)


def remembers_episodes(factory: EnvFactory) -> bool:
    """Whether a copy plays its second episode otherwise than its first, under the same random draws."""

    def episodes(action_seed: int) -> list[Array]:
        env, rewind = factory.build_with_rewind(0)
        wrapped = WrappedEnv(env)
        played = []
        for _ in range(2):
            rewind()
            with seeded_globals(0):
                played.append(_first_in_play([wrapped], action_seed, to_the_end=True))
        return played

    for action_seed in range(len(CHANGE_PROBABILITIES)):
        first, second = episodes(action_seed)
        if not np.array_equal(first, second):
            return np.array_equal(
                first, episodes(action_seed)[0]
            )  # Otherwise it has randomness that no seed here fixes.
    return False


def _first_in_play(copies: list[WrappedEnv], action_seed: int = 0, to_the_end: bool = False) -> Array:
    """All that the first of some copies shows and does, under random actions."""
    first = copies[0]
    actions = [RandomActions(wrapped.env, wrapped.rows, action_seed + number) for number, wrapped in enumerate(copies)]
    seen = [wrapped.reset(EpisodeSeeds(number, 0, wrapped.rows)) for number, wrapped in enumerate(copies)][:1]
    while not first.finished.all() and (to_the_end or len(seen) <= _COMPARED_STEPS):
        seen.append(first.step(actions[0].draw()))
        for wrapped, others in zip(copies[1:], actions[1:], strict=True):
            if not wrapped.finished.all():
                wrapped.step(others.draw())
    entries = [*nested.arrays(nested.join(seen)), arrived_actions([first])]
    return np.concatenate([each.ravel() for each in entries])
