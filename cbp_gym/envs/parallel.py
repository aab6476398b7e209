"""A fleet as a PettingZoo parallel environment."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from cbp_gym.arrays import Array
from cbp_gym.declared.registered import RegisteredProblem
from cbp_gym.envs.curriculum import Adjustable, add_argument_attributes
from cbp_gym.envs.rendering import RENDER_METADATA
from cbp_gym.errors import EpisodeOverError, InputError
from cbp_gym.maintenance.problem import MaintainedFleet
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import machine_action_space
from cbp_gym.variants.fleet import Fleet

ByAgent = dict[str, Any]


class ParallelFleetEnv(Adjustable, ParallelEnv):  # type: ignore[misc]
    """One agent a machine, `machine_0` and up, all paid the fleet's reward.

    Each agent sees the whole fleet, turned so that its own machine comes first: one network can then serve
    every agent. A failed machine's agent stays until the maintenance, where the shared costs fall, and its action
    is ignored. Where maintenance can be ordered, an agent's action is its own rate and then its own switch.

    Args:
        env: The fleet's Gymnasium env, with no wrappers. `cbp_gym.parallel_env` makes it from an id and arguments.

    Example:
        >>> import cbp_gym
        >>> env = cbp_gym.parallel_env("CBP-Fleet-v0")
        >>> observations, infos = env.reset(seed=0)
        >>> env.step({"machine_0": [-1], "machine_1": [-1]})[1]
        {'machine_0': -0.75, 'machine_1': -0.75}
    """

    def __init__(self, env: Any) -> None:
        if not env.problem.layout.per_machine:
            cause = "is a declared system" if isinstance(env.problem, RegisteredProblem) else "has one machine"
            raise InputError(f"parallel_env needs a fleet, such as CBP-Fleet-v0. This env {cause}.")
        self._env = env
        self._state: Array | None = None
        self.problem = env.problem
        self.metadata = {**RENDER_METADATA, "name": "cbp_fleet_v0", "is_parallelizable": True}
        self.render_mode = env.render_mode
        self._frames: list[Array] = []
        self.possible_agents = [f"machine_{machine}" for machine in range(env.problem.machines)]
        self.agents: list[str] = []
        self.state_space = env.observation_space
        action = machine_action_space(env.problem)
        observation: spaces.Space[Any] = env.observation_space
        self.observation_spaces = {agent: copy.copy(observation) for agent in self.possible_agents}
        self.action_spaces = {agent: copy.copy(action) for agent in self.possible_agents}

    def _take_on(self, problem: Problem) -> None:
        self._env.problem = problem

    @property
    def np_random(self) -> np.random.Generator:
        """The Gymnasium env's generator, which `reset` seeds. Wrappers draw from it."""
        return self._env.np_random  # type: ignore[no-any-return]

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._env.np_random = generator

    @property
    def np_random_seed(self) -> int:
        """The seed of `np_random`, which replays the episodes since it was drawn or given."""
        return int(self._env.np_random_seed)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """The space of this `agent`'s observations, which is the fleet's."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """The space of this `agent`'s actions, which is a single machine's."""
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        """Begin an episode.

        Args:
            seed: As for the Gymnasium env.
            options: As for the Gymnasium env.

        Returns:
            The observations and the infos, by agent.
        """
        self._state, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        if self.render_mode == "rgb_array_list":
            self._frames = [self._env.render()]
        return self._observations(), self._infos(info)

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Hold the agents' rates until the next decision.

        Args:
            actions: An action for each agent.

        Returns:
            The observations, rewards, terminations, truncations and infos, by agent.
        """
        self._state, reward, terminated, truncated, info = self._env.step(self._joint_action(actions))
        if self.render_mode == "rgb_array_list":
            self._frames.append(self._env.render())
        result = (
            self._observations(),
            dict.fromkeys(self.agents, reward),
            dict.fromkeys(self.agents, terminated),
            dict.fromkeys(self.agents, truncated),
            self._infos(info),
        )
        if terminated:
            self.agents = []
        return result

    def _joint_action(self, actions: ByAgent) -> Array:
        if not self.agents:
            raise EpisodeOverError("No episode is running: it has ended or not begun. Call reset() before step().")
        unmatched = sorted(map(str, set(actions) ^ set(self.agents)))
        if unmatched:
            raise InputError(f"Give one action for each agent. Missing or unknown: {', '.join(unmatched[:5])}.")
        for agent, action in actions.items():
            shape = self.action_spaces[agent].shape
            if np.shape(action) != shape:
                raise InputError(f"The action of {agent} has shape {np.shape(action)}, and must have shape {shape}.")
        return np.column_stack([actions[agent] for agent in self.agents]).ravel()  # The rates, and then any switches

    def _observations(self) -> ByAgent:
        state = self.state()
        return {agent: self.problem.layout.turned(state, machine) for machine, agent in enumerate(self.agents)}

    def _infos(self, info: dict[str, Any]) -> ByAgent:
        """Each agent gets its own machine's entry of an array, and any other value whole."""
        return {
            agent: {key: value.item(machine) if isinstance(value, np.ndarray) else value for key, value in info.items()}
            for machine, agent in enumerate(self.agents)
        }

    def state(self) -> Array:
        """The Gymnasium env's observation, with the machines in their own order."""
        if self._state is None:
            raise EpisodeOverError("There is no state yet. Call reset() first.")
        return self._state.copy()

    def render(self) -> Any:
        """The picture of the episode so far. With "rgb_array_list", a list of those since the last call or reset."""
        if self.render_mode != "rgb_array_list":
            return self._env.render()
        frames = self._frames
        self._frames = []
        return frames

    def close(self) -> None:
        """Close the Gymnasium env."""
        self._env.close()


add_argument_attributes(ParallelFleetEnv, [Fleet, MaintainedFleet])
