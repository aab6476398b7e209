"""One run of the model-based learner, on envs of which it uses only Gymnasium's vector interface."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from cbp_agents.learning.model_based.agent import ModelBasedAgent
from cbp_agents.learning.model_based.interface import Envs, first_look
from cbp_agents.learning.model_based.plant import fit_plant
from cbp_agents.learning.model_based.plant_warnings import plant_warnings
from cbp_agents.learning.model_based.probing import probe
from cbp_agents.learning.model_based.value_fit import ValueSettings, fit_value
from cbp_agents.learning.settings import digest_of

# From a number of rows and a share of random starts to seeded envs, which reset on the step after an episode's last.
MakeEnvs = Callable[[int, float], Envs]

_EPISODES_A_ROW = 4  # At least, where the steps allow. Those under way when the steps run out show no costs.
_PROBING_SHARE = 0.2  # Of the progress bar


@dataclass(frozen=True)
class ModelBasedSettings:
    """What the learner is trained with.

    Attributes:
        steps: Those of all probing episodes. It takes at least those of one whole episode.
        n_envs: The most envs that are stepped together.
        random_start: The share of those episodes that begin in a random state, so that each level's cost is seen.
        value: How the network is fitted.
    """

    steps: int
    n_envs: int
    random_start: float
    value: ValueSettings

    def digest(self) -> str:
        return digest_of(self)


class TrainedAgent(NamedTuple):
    """The `agent`, the number of env `steps` that it took, the loss of each update, and any `warnings` about it."""

    agent: ModelBasedAgent
    steps: int
    losses: list[float]
    warnings: list[str]


def train_agent(
    make_envs: MakeEnvs,
    settings: ModelBasedSettings,
    seed: int,
    show: Callable[[float], None] = lambda share_done: None,
) -> TrainedAgent:
    rng = np.random.default_rng(seed)
    interface = first_look(make_envs(1, 0.0))
    steps = settings.steps - 1
    rows = int(np.clip(steps // (_EPISODES_A_ROW * interface.most_steps), 1, settings.n_envs))
    length = max(steps // rows, interface.most_steps)
    envs = make_envs(rows, settings.random_start)
    probes = probe(envs, interface, length, rng, lambda share_done: show(_PROBING_SHARE * share_done))
    plant = fit_plant(probes, interface)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        agent = ModelBasedAgent(interface, plant)
    losses = []
    for loss in fit_value(agent, settings.value, rng):
        losses.append(loss)
        show(_PROBING_SHARE + (1 - _PROBING_SHARE) * len(losses) / settings.value.updates)
    agent.network.double()  # In float32, an action would vary with the size of its batch.
    return TrainedAgent(agent, 1 + rows * length, losses, plant_warnings(plant, probes, interface))
