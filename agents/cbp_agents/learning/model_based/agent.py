"""The model-based agent: a fitted plant, and a value network for it."""

from typing import Any

import numpy as np
import torch

from cbp_agents.learning.model_based.greedy import Greedy
from cbp_agents.learning.model_based.groups import Groups, count_machines
from cbp_agents.learning.model_based.interface import Interface
from cbp_agents.learning.model_based.network import ValueNetwork
from cbp_agents.learning.model_based.plant import Plant
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError

_MACHINES_A_BLOCK = 16_384  # A larger batch is taken in blocks, which bounds the memory.
# float32 blurs an observed time, so one within this share of an interval of a decision time is that time.
_DECISION_MARGIN = 1e-4


class ModelBasedAgent:
    """A policy that runs the machines at the best rates for its network's prices of wear.

    Attributes:
        interface: How it reads observations and writes actions.
        plant: What it learned of the env.
        network: What it learned of that plant's value.
        observation_space: Its env's, and so is `action_space`.
        cbp_training: Its env, seed and costs, if it came from `train`.
    """

    def __init__(self, interface: Interface, plant: Plant) -> None:
        self.interface = interface
        self.plant = plant
        self.network = ValueNetwork(plant, interface.horizon)
        self.greedy = Greedy(plant)
        self.observation_space = interface.observation_space
        self.action_space = interface.action_space
        self.cbp_training: dict[str, Any] | None = None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        """The action for one observation, or a batch of them for a batch, as from a Stable-Baselines3 model.

        It has no memory and no noise, so the other arguments change nothing, and the state that it returns is None.
        """
        given = np.asarray(observation, float)
        width = self.interface.layout.width
        if given.shape[-1:] != (width,) or given.ndim > 2 or not np.isfinite(given).all():
            raise InputError(f"This agent takes finite observations of shape ({width},) or (rows, {width}).")
        observations = np.atleast_2d(given)
        levels = self.interface.levels(observations)
        time_left = self._middle_of_step(self.interface.time_left(observations))
        rates = np.empty(levels.shape)
        block = max(_MACHINES_A_BLOCK // self.plant.machines, 1)
        for first in range(0, len(levels), block):
            rows = slice(first, first + block)
            rates[rows], _ = self.best_rates(levels[rows], time_left[rows])
        actions = self.interface.actions(rates)
        return actions if given.ndim == 2 else actions[0], None

    def best_rates(self, levels: Array, time_left: Array) -> tuple[Array, Array]:
        """Each machine's rate and shock intensity. Those and `levels` have shape (rows, machines)."""
        groups = Groups.of(count_machines(self.plant, levels))
        with torch.no_grad():
            prices = self.network.prices_of_wear(groups, time_left).double().numpy()
        rates, intensities = (groups.by_machine(each, self.plant.kinds, levels) for each in self.greedy(groups, prices))
        return rates, intensities

    def _middle_of_step(self, time_left: Array) -> Array:
        """The rates hold until the next decision time or shock, so they are chosen for about the middle of that."""
        interval = self.interface.interval
        later_intervals = (np.ceil(time_left / interval - _DECISION_MARGIN) - 1).clip(0)
        to_decision = time_left - later_intervals * interval
        usual_intensity = self.plant.intensities[self.plant.kinds, -1].sum() / 2
        return np.asarray(time_left - to_decision / (2 + to_decision * usual_intensity))
