"""What the reference policies share: Stable-Baselines3's `predict`, over a rule from states to rates."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import to_actions
from cbp_gym.model.state import State


class ReferencePolicy(ABC):
    """Takes the env's raw observations and gives its raw actions, whatever wrappers `env` has."""

    name: ClassVar[str]

    def __init__(self, env: EnvLike) -> None:
        self.problem: Problem = problem_of(env)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """The action for one observation or a batch, and the state to pass to the next call."""
        observations = np.asarray(observation, dtype=float)
        self._check(observations)
        rates, state = self._decide(self.problem.decode(np.atleast_2d(observations)), state, episode_start)
        actions = to_actions(self.problem, rates)
        return (actions if observations.ndim == 2 else actions[0]), state

    def _check(self, observations: Array) -> None:
        names = self.problem.observation_names
        if observations.ndim not in (1, 2) or observations.shape[-1] != len(names):
            raise InputError(
                f"{type(self).__name__} takes observations of {len(names)} entries, or a batch of them, not "
                f"shape {observations.shape}. Build it on the env that it acts in."
            )
        if not (np.abs(observations) <= 1 + 1e-6).all():
            raise InputError(f"{type(self).__name__} takes the env's raw observations, which lie in [-1, 1].")

    def _decide(self, state: State, memory: Any, episode_start: Any) -> tuple[Array, Any]:
        return self.rates(state), None

    @abstractmethod
    def rates(self, state: State) -> Array:
        """The rates for a batch of states, with a column a machine."""

    def _midpoint(self, state: State) -> Array:
        """The time left halfway to the next decision time. The best rate there suits the whole step."""
        return np.asarray((state.time_left + self.problem.next_decision(state.time_left)) / 2)
