"""A fleet in the form that EPyMARL's `gymma` envs take, with the last step's reward kept.

Copy this file to EPyMARL's `src` folder, and give EPyMARL the key "for_epymarl:CBP-FleetAgents-v0".
"""

from typing import Any

import gymnasium as gym
import numpy as np

import cbp_gym


class FleetAgents(gym.Env):
    """One agent a machine, with a tuple of observations and of discrete actions, and one common reward.

    Args:
        fleet: A fleet's id, or the path of its scenario file.
        n_rates: The number of rates to choose from. An agent with a switch has each rate with it off, and then on.
        **arguments: As for `cbp_gym.make`.
    """

    def __init__(self, fleet: str = "CBP-Fleet-v0", n_rates: int = 11, **arguments: Any) -> None:
        self.fleet = cbp_gym.parallel_env(fleet, n_rates=n_rates, **arguments)
        self.agents = self.fleet.possible_agents
        self.n_agents = len(self.agents)
        self.has_switch = isinstance(self.fleet.action_space(self.agents[0]), gym.spaces.MultiDiscrete)
        n_actions = 2 * n_rates if self.has_switch else n_rates
        self.action_space = gym.spaces.Tuple(gym.spaces.Discrete(n_actions) for _ in self.agents)
        self.observation_space = gym.spaces.Tuple(self.fleet.observation_space(agent) for agent in self.agents)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        observations, _ = self.fleet.reset(seed=seed, options=options)
        return tuple(observations.values()), {}

    def step(self, actions: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.has_switch:
            actions = np.column_stack(np.divmod(actions, 2))
        observations, rewards, ended, _, _ = self.fleet.step(dict(zip(self.agents, actions, strict=True)))
        first = self.agents[0]  # All agents get the same reward, and end together.
        return tuple(observations.values()), rewards[first], ended[first], False, {}


gym.register("CBP-FleetAgents-v0", entry_point=FleetAgents)
