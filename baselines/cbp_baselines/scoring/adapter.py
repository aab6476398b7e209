"""Any policy, seen as a map from the env's raw observations to checked actions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from cbp_baselines.progress import watched
from cbp_baselines.scoring.calling import Caller, is_torch_module
from cbp_gym.arrays import Array
from cbp_gym.dynamics.encoding import encode
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_space, check_actions, to_rates
from cbp_gym.model.state import State

# What a wrapper does to a batch of observations or actions.
BatchMap = Callable[[Any], Any]

_ASKED_AT_ONCE = 32_768


@dataclass(frozen=True)
class AdaptedPolicy:
    """A policy on a problem.

    Attributes:
        policy: Anything that `Caller` takes.
        problem: What it is played on.
        observation_maps: The wrappers' work on the way to the policy, in the order in which it is done.
        action_maps: The same on the way back.
        action_space: What the policy answers in, if the wrappers change it.
        deterministic: Whether a policy that can sample is asked not to.
    """

    policy: Any
    problem: Problem
    observation_maps: Sequence[BatchMap] = ()
    action_maps: Sequence[BatchMap] = ()
    action_space: gym.Space[Any] | None = None
    deterministic: bool = True

    @cached_property
    def _caller(self) -> Caller:
        space = action_space(self.problem) if self.action_space is None else self.action_space
        return Caller(self.policy, space, self.deterministic)

    @property
    def is_network(self) -> bool:
        """Whether it is a torch module, or a model that holds one as its `policy`."""
        return is_torch_module(self.policy) or is_torch_module(getattr(self.policy, "policy", None))

    def act(self, observations: Array, memory: Any = None, starting: bool = True) -> tuple[Array, Any]:
        """The actions (rows, machines) for raw observations (rows, width), and the memory for the next call."""
        shown = observations.copy()  # A wrapper may write into it.
        for observation_map in self.observation_maps:
            shown = observation_map(shown)
        actions, memory = self._caller(shown, memory, starting)
        for action_map in self.action_maps:
            actions = action_map(actions)
        return check_actions(self.problem, actions, (len(observations),)), memory

    def rates(self, state: State) -> Array:
        """A memoryless policy's rates in these states, shape (rows, machines). A failed machine is off."""
        observations = encode(self.problem, state)
        answers = []
        with watched("Asking the policy", len(observations)) as show:
            for first in range(0, len(observations), _ASKED_AT_ONCE):
                answers.append(self.act(observations[first : first + _ASKED_AT_ONCE])[0])
                show(first + _ASKED_AT_ONCE)
        actions = np.concatenate(answers)
        return np.where(self.problem.has_failed(state), 0.0, to_rates(self.problem, actions))
