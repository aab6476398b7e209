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

# What a wrapper does to a batch of observations or actions.
BatchMap = Callable[[Any], Any]

_PROBE_ROWS = 1024
_ASKED_AT_ONCE = 32_768


@dataclass(frozen=True)
class AdaptedPolicy:
    """A policy on a problem.

    Attributes:
        policy: It has `predict`, or is a function of a batch of observations.
        problem: What it is played on.
        observation_maps: The wrappers' work on the way to the policy, in the order in which it is done.
        action_maps: The same on the way back.
    """

    policy: Any
    problem: Problem
    observation_maps: Sequence[BatchMap] = ()
    action_maps: Sequence[BatchMap] = ()

    def act(self, observations: Array, memory: Any = None, starting: bool = True) -> tuple[Array, Any]:
        """The actions (rows, machines) for raw observations (rows, width), and the memory for the next call."""
        rows = len(observations)
        shown = observations.copy()  # A policy or a wrapper may write into it.
        for observation_map in self.observation_maps:
            shown = observation_map(shown)
        if hasattr(self.policy, "predict"):
            answer = self.policy.predict(shown, state=memory, episode_start=np.full(rows, starting), deterministic=True)
            if not (isinstance(answer, tuple) and len(answer) == 2):
                raise InputError("predict must return a pair (actions, state), as Stable-Baselines3's does.")
            actions, memory = answer
        else:
            actions = self.policy(shown)
        if hasattr(actions, "detach"):
            actions = actions.detach().cpu().numpy()
        for action_map in self.action_maps:
            actions = action_map(actions)
        return check_actions(self.problem, actions, (rows,)), memory

    def rates(self, state: State) -> Array:
        """A memoryless policy's rates in these states, shape (rows, machines). A failed machine is off."""
        observations = encode(self.problem, state)
        firsts = range(0, len(observations), _ASKED_AT_ONCE)
        actions = np.concatenate([self.act(observations[first : first + _ASKED_AT_ONCE])[0] for first in firsts])
        return np.where(state.level < self.problem.failure_level, to_rates(self.problem, actions), 0.0)

    def is_memoryless(self) -> bool:
        """Whether it returns no state, and answers a reshuffled batch of states alike."""
        batch = Batch(replace(self.problem, random_start=1.0), _PROBE_ROWS)
        batch.seed(0)
        observations = batch.reset()
        actions, memory = self.act(observations)
        if memory is not None:
            return False
        order = np.random.default_rng(0).permutation(_PROBE_ROWS)
        reshuffled_actions = self.act(observations[order])[0]
        return np.allclose(reshuffled_actions, actions[order], rtol=0, atol=1e-4)
