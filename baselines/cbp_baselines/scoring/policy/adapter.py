"""Any policy, seen as a map from the env's raw observations to checked actions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.policy.calling import Caller, is_torch_module
from cbp_baselines.scoring.policy.distributions import Distribution
from cbp_baselines.scoring.policy.quadrature import Quadrature
from cbp_gym.arrays import Array
from cbp_gym.dynamics.encoding import encode
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_range, action_space, check_actions, to_rates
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
        quadrature: For each machine, if the policy's noise is integrated over.
        limits: The policy's actions that the action maps take to the env's lowest and highest.
    """

    policy: Any
    problem: Problem
    observation_maps: Sequence[BatchMap] = ()
    action_maps: Sequence[BatchMap] = ()
    action_space: gym.Space[Any] | None = None
    deterministic: bool = True
    quadrature: Quadrature | None = None
    limits: tuple[Array, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without what it has cached, which refers to the policy that it was."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _action_space(self) -> gym.Space[Any]:
        return action_space(self.problem) if self.action_space is None else self.action_space

    @cached_property
    def _caller(self) -> Caller:
        return Caller(self.policy, self._action_space, self.deterministic)

    @property
    def is_network(self) -> bool:
        """Whether it is a torch module, or a model that holds one as its `policy`."""
        return is_torch_module(self.policy) or is_torch_module(getattr(self.policy, "policy", None))

    def in_context(self, number: int) -> "AdaptedPolicy":
        """A policy for that context's machine, under a wrapper that appends the context's entries."""
        problem: Any = self.problem
        maps: list[BatchMap] = [partial(_append, problem.context_entries[number]), *self.observation_maps]
        return replace(self, problem=problem.in_context(number), observation_maps=maps)

    def act(self, observations: Array, memory: Any = None, starting: bool = True) -> tuple[Array, Any]:
        """The actions (rows, entries) for raw observations (rows, width), and the memory for the next call."""
        actions, memory = self._caller(self._shown(observations), memory, starting)
        return self.played(actions, len(observations)), memory

    def distribution(self, observations: Array) -> Distribution | None:
        """What it draws its actions from at raw observations, before any action map. None if that cannot be read."""
        return self._caller.distribution(self._shown(observations))

    def _shown(self, observations: Array) -> Any:
        shown = observations.copy()  # A wrapper may write into it.
        for observation_map in self.observation_maps:
            shown = observation_map(shown)
        return shown

    def played(self, actions: Any, rows: int) -> Array:
        """What the env takes for a batch of the policy's actions, shape (rows, entries)."""
        for action_map in self.action_maps:
            actions = action_map(actions)
        return check_actions(self.problem, actions, (rows,))

    def rates(self, state: State) -> Array:
        """A memoryless policy's mean rates in these states, within their limits. Shape (rows, machines)."""
        actions = self.actions_in(state)
        limited = np.minimum(actions.rates, self.problem.rate_limits(state)[..., None])
        return np.asarray((limited * actions.probabilities).sum(axis=-1))

    def switches(self, state: State) -> Array:
        """The probability that it turns each switch on, shape (rows, switches)."""
        return self.actions_in(state).switches

    def actions_in(self, state: State) -> ActionDistribution:
        """All that a memoryless policy may do in these states, with leading shape (rows,)."""
        observations = encode(self.problem, state)
        answers = []
        with track_progress("Asking the policy", len(observations)) as show:
            for first in range(0, len(observations), _ASKED_AT_ONCE):
                answers.append(self._options(observations[first : first + _ASKED_AT_ONCE]))
                show(first + _ASKED_AT_ONCE)
        actions, probabilities, switches = map(np.concatenate, zip(*answers, strict=True))
        return ActionDistribution(to_rates(self.problem, actions), probabilities, switches)

    def _options(self, observations: Array) -> tuple[Array, Array, Array]:
        """The env's actions (rows, entries, options), each machine's probabilities, and each switch's."""
        machines = self.problem.machines
        rows = len(observations)
        if self.quadrature is None:
            actions = self.act(observations)[0]
            return actions[..., None], np.ones((rows, machines, 1)), (actions[:, machines:] > 0).astype(float)
        distribution = self.distribution(observations)
        if distribution is None:
            raise InputError("The policy gives a distribution for some observations only. Give one for all.")

        low, high = self.limits or action_range(self.problem)
        drawn, probabilities = distribution.nodes(self.quadrature, low, high)
        switches = np.zeros((rows, 0))
        if self.problem.n_switches:
            switches = distribution.above(0.5 if self.problem.n_rates else (low + high) / 2)[:, machines:]
            drawn = np.concatenate([drawn[:, :machines], np.zeros_like(drawn[:, machines:])], axis=1)
        space = self._action_space
        batches = (
            option.reshape(rows, *(space.shape or ())).astype(space.dtype) for option in np.moveaxis(drawn, -1, 0)
        )
        actions = np.stack([self.played(batch, rows) for batch in batches], axis=-1)
        return actions, probabilities[:, :machines], switches


def _append(entries: Array, observations: Array) -> Array:
    return np.hstack([observations, np.broadcast_to(entries, (len(observations), entries.size))])
