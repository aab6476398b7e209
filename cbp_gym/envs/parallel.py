"""A fleet as a PettingZoo parallel environment."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from cbp_gym.arrays import Array
from cbp_gym.envs.rendering import RENDER_METADATA
from cbp_gym.envs.single import FleetEnv
from cbp_gym.errors import EpisodeOverError, InputError

ByAgent = dict[str, Any]


class ParallelFleetEnv(ParallelEnv):  # type: ignore[misc]
    """One agent a machine, `machine_0` and up, all paid the fleet's reward.

    Each agent sees the whole fleet, turned so that its own machine comes first: one network can then serve
    every agent. `state()` is the Gymnasium env's observation. A failed machine's agent stays until the
    maintenance, where the shared costs fall, and its action is ignored.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        if not isinstance(env, FleetEnv):
            raise InputError("parallel_env needs a fleet, such as CBP-Fleet-v0. This env has one machine.")
        self._env = env
        self._state: Array | None = None
        self.problem = env.problem
        self.metadata = {**RENDER_METADATA, "name": "cbp_fleet_v0", "is_parallelizable": True}
        self.render_mode = env.render_mode
        self.possible_agents = [f"machine_{machine}" for machine in range(env.problem.machines)]
        self.agents: list[str] = []
        self.state_space = env.observation_space
        n_rates = env.problem.n_rates
        action = spaces.Discrete(n_rates) if n_rates else spaces.Box(-1, 1, (1,), np.float32)
        self.observation_spaces = {agent: copy.copy(env.observation_space) for agent in self.possible_agents}
        self.action_spaces = {agent: copy.copy(action) for agent in self.possible_agents}

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        self._state, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._share(info)

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise EpisodeOverError("No episode is running: it has ended or not begun. Call reset() before step().")
        odd = sorted(map(str, set(actions) ^ set(self.agents)))
        if odd:
            raise InputError(f"Give one action for each agent. Missing or unknown: {', '.join(odd[:5])}.")
        for agent, action in actions.items():
            if np.shape(action) != self.action_spaces[agent].shape:
                shape = self.action_spaces[agent].shape
                raise InputError(f"The action of {agent} has shape {np.shape(action)}, and must have shape {shape}.")
        joint = np.hstack([actions[agent] for agent in self.agents])
        self._state, reward, terminated, truncated, info = self._env.step(joint)
        observations, infos = self._share(info)
        rewards, ends, cuts = (dict.fromkeys(self.agents, value) for value in (reward, terminated, truncated))
        if terminated:
            self.agents = []
        return observations, rewards, ends, cuts, infos

    def _share(self, info: dict[str, Any]) -> tuple[ByAgent, ByAgent]:
        state, observations, infos = self.state(), {}, {}
        for i, agent in enumerate(self.agents):
            observations[agent] = np.concatenate([state[3 * i : -1], state[: 3 * i], state[-1:]])
            infos[agent] = {
                "level": int(info["level"][i]),
                "time_left": info["time_left"],
                "rate": float(info["rate"][i]),
            }
        return observations, infos

    def state(self) -> Array:
        if self._state is None:
            raise EpisodeOverError("There is no state yet. Call reset() first.")
        return self._state.copy()

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()
