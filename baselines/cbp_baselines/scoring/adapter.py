"""Any policy, seen as a map from the env's raw observations to checked actions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch, encode
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import check_actions, to_rates
from cbp_gym.model.state import State

Mapper = Callable[[Any], Any]
_PROBE_SIZE = 1024


@dataclass(frozen=True)
class AdaptedPolicy:
    """`policy` has `predict`, or is a function of a batch of observations. The maps stand for wrappers."""

    policy: Any
    problem: Problem
    observation_maps: Sequence[Mapper] = ()
    action_maps: Sequence[Mapper] = ()

    def act(self, observations: Array, memory: Any = None, starting: bool = True) -> tuple[Array, Any]:
        rows, shown = len(observations), observations.copy()
        for mapper in self.observation_maps:
            shown = mapper(shown)
        if hasattr(self.policy, "predict"):
            answer = self.policy.predict(shown, state=memory, episode_start=np.full(rows, starting), deterministic=True)
            if not (isinstance(answer, tuple) and len(answer) == 2):
                raise InputError("predict must return a pair (actions, state), as Stable-Baselines3's does.")
            actions, memory = answer
        else:
            actions = self.policy(shown)
        if hasattr(actions, "detach"):
            actions = actions.detach().cpu().numpy()
        for mapper in self.action_maps:
            actions = mapper(actions)
        return check_actions(self.problem, actions, (rows,)), memory

    def rates(self, state: State) -> Array:
        """A memoryless policy's rates in these states. A failed machine is off."""
        observations, chunk = encode(self.problem, state), 32_768
        actions = [self.act(observations[first : first + chunk])[0] for first in range(0, len(observations), chunk)]
        return np.where(state.level < self.problem.failure_level, to_rates(self.problem, np.concatenate(actions)), 0.0)

    def is_memoryless(self) -> bool:
        """Whether it returns no state, and answers a reshuffled batch of states alike."""
        batch = Batch(replace(self.problem, random_start=1.0), _PROBE_SIZE)
        batch.seed(0)
        observations = batch.reset()
        order = np.random.default_rng(0).permutation(_PROBE_SIZE)
        first, memory = self.act(observations)
        return memory is None and np.allclose(self.act(observations[order])[0], first[order], rtol=0, atol=1e-4)
