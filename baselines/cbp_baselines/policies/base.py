"""What the reference policies share: Stable-Baselines3's `predict`, over a rule from states to rates."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from cbp_baselines.solvers.solution import HistoryRule
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.sensor import Tracker
from cbp_gym.model.spaces import to_actions
from cbp_gym.model.state import State


class ReferencePolicy(ABC):
    """Takes the env's raw observations and gives its raw actions, whatever wrappers `env` has.

    Attributes:
        name: What the commands and tables call it.
        problem: The problem that it was built for.
    """

    name: ClassVar[str]
    _rule: Any = None  # What it follows, if anything. A `HistoryRule` is given the observations themselves.

    def __init__(self, env: EnvLike) -> None:
        self.problem: Problem = problem_of(env)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Choose an action, as a Stable-Baselines3 model does.

        Args:
            observation: One observation, shape (width,), or a batch, shape (rows, width).
            state: What the last call returned for the same rows. Only a policy with memory needs it.
            episode_start: For each row, whether this is its episode's first observation.
            deterministic: Ignored, since no reference policy samples.

        Returns:
            The action or the batch of actions, and the `state` to pass to the next call.
        """
        observations = np.asarray(observation, dtype=float)
        self._check(observations)
        controls, memory = self._act(np.atleast_2d(observations), state, episode_start)
        machines = self.problem.machines
        actions = to_actions(self.problem, controls[:, :machines], controls[:, machines:] > 0)
        is_batch = observations.ndim == 2
        return (actions if is_batch else actions[0]), memory

    @abstractmethod
    def rates(self, state: State) -> Array:
        """The rule behind `predict`, in the problem's own units.

        Args:
            state: A batch of states. A policy with memory takes each as an episode's first.

        Returns:
            The production rates, shape (rows, machines).
        """

    def _check(self, observations: Array) -> None:
        width = self.problem.layout.width
        if observations.ndim not in (1, 2) or observations.shape[-1] != width:
            raise InputError(
                f"{type(self).__name__} takes observations of {width} entries, or a batch of them, not "
                f"shape {observations.shape}. Build it on the env that it acts in."
            )
        if not (np.abs(observations) <= 1 + 1e-6).all():
            raise InputError(f"{type(self).__name__} takes the env's raw observations, which lie in [-1, 1].")

    def _act(self, observations: Array, memory: Any, episode_start: Any) -> tuple[Array, Any]:
        """As `_decide`, from observations. Where the levels can be counted, the memory is their count."""
        if self.problem.hides_level and isinstance(self._rule, HistoryRule):
            return self._rule.act(observations, memory, episode_start)
        sensor = self.problem.sensor
        if not isinstance(sensor, Tracker):
            return self._decide(self._read(observations), memory, episode_start)
        tracked = sensor.track(observations, memory, episode_start)
        return self.rates(tracked), tracked.level

    def _read(self, observations: Array) -> State:
        return self.problem.decode(observations)

    def _decide(self, state: State, memory: Any, episode_start: Any) -> tuple[Array, Any]:
        """The rates and then any switches, shape (rows, action_width), and the memory for the next call."""
        rates = self.rates(state)
        return (np.hstack([rates, self._switches(state)]) if self.problem.n_switches else rates), None

    def _switches(self, state: State) -> Array:
        """Which are on, shape (rows, switches)."""
        return np.zeros((state.time_left.size, self.problem.n_switches), bool)

    def _midpoint(self, state: State) -> Array:
        """The time left halfway to the next decision time. The best rate there suits the whole step."""
        return np.asarray((state.time_left + self.problem.next_decision(state.time_left)) / 2)

    def _held_rates(self, problem: Problem) -> Array | None:
        """The rates on `problem`, as in `FixedRates`, if they are certain never to change."""
        return None


def held_rates(policy: Any, problem: Problem) -> Array | None:
    """The rates of a policy that is known to hold them throughout, and so has a score in closed form."""
    return policy._held_rates(problem) if isinstance(policy, ReferencePolicy) else None


def is_own_policy(policy: Any) -> bool:
    """Whether all its code is this package's, so that it has no noise and keeps any memory in `state`."""
    is_ours = isinstance(policy, ReferencePolicy) and type(policy).__module__.startswith("cbp_baselines.")
    return is_ours and not any(map(callable, vars(policy).values()))  # A RulePolicy holds the user's function.
