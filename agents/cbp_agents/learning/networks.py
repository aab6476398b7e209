"""Networks whose weights are shared across a fleet's machines, so that one set fits any number of them."""

import math
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy, ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import Actor, SACPolicy
from torch import Tensor, nn

from cbp_gym.maintenance.system import MACHINE_ENTRIES, ORDER_ENTRIES
from cbp_gym.model.problem import Problem
from cbp_gym.variants.fleet import STRIDE


def fits_shared_network(problem: Problem) -> bool:
    """Whether observations have the fleet's layout: `STRIDE` entries a machine, and then the time."""
    return problem.layout.stride == STRIDE and problem.layout.entries == ("time_left",)


class MachineLayers(nn.Module):
    """From a fleet's observations to `width` features a machine.

    The first layer sees one machine's `stride` entries and the `shared` ones that end an observation, such as the
    time. Each later one sees the machine's result and its mean over the fleet.
    """

    # For layers that were pickled without them
    stride = STRIDE
    shared = 1

    def __init__(
        self,
        width: int,
        depth: int,
        activation: type[nn.Module],
        extra_inputs: int = 0,
        stride: int = STRIDE,
        shared: int = 1,
    ) -> None:
        super().__init__()
        self.stride = stride
        self.shared = shared
        self.first = nn.Linear(stride + shared + extra_inputs, width)
        self.own = nn.ModuleList(nn.Linear(width, width) for _ in range(depth - 1))
        self.pooled = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(depth - 1))
        self.activation = activation()

    def forward(self, observations: Tensor, *extra: Tensor) -> Tensor:
        """`extra` inputs have shape (rows, machines, 1), and the result (rows, machines, width)."""
        rows = observations.shape[0]  # `len` would fix the size of an exported network's batch.
        machines = observations[:, : -self.shared].reshape(rows, -1, self.stride)
        shared = observations[:, None, -self.shared :].expand(-1, machines.shape[1], -1)
        hidden: Tensor = self.activation(self.first(torch.cat([machines, shared, *extra], dim=2)))
        for own, pooled in zip(self.own, self.pooled, strict=True):
            hidden = self.activation(own(hidden) + pooled(hidden.mean(dim=1, keepdim=True)))
        return hidden


class _ActorAndCritic(nn.Module):
    """What Stable-Baselines3 calls an MLP extractor. The critic pools the machines, and the actor keeps them apart."""

    def __init__(self, width: int, depth: int, activation: type[nn.Module], stride: int, shared: int) -> None:
        super().__init__()
        self.latent_dim_pi = width
        self.latent_dim_vf = width
        self.actor = MachineLayers(width, depth, activation, stride=stride, shared=shared)
        self.critic = MachineLayers(width, depth, activation, stride=stride, shared=shared)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(observations), self.forward_critic(observations)

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self.actor.forward(observations)

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self.critic.forward(observations).mean(dim=1)


class _RatesThenSwitches(nn.Module):
    """Puts the machines' outputs in the order of an action."""

    def __init__(self, outputs: list[int]) -> None:
        super().__init__()
        self.outputs = outputs

    def forward(self, by_machine: Tensor) -> Tensor:
        return torch.cat([part.flatten(1) for part in by_machine.split(self.outputs, dim=2)], dim=1)  # type: ignore[no-untyped-call,unused-ignore]


def _per_machine(width: int, for_rate: int = 1, for_switch: int = 0) -> nn.Sequential:
    """A head from (rows, machines, width) to (rows, machines × outputs), with these outputs for each part."""
    to_action = _RatesThenSwitches([for_rate, for_switch]) if for_switch else nn.Flatten()
    return nn.Sequential(nn.Linear(width, for_rate + for_switch), to_action)


def _width_and_depth(net_arch: Any) -> tuple[int, int]:
    if not (isinstance(net_arch, list) and len(set(net_arch)) == 1):
        raise ValueError(f"The fleet's network takes a net_arch of equal widths, such as [32, 32], not {net_arch}.")
    return net_arch[0], len(net_arch)


class FleetPPOPolicy(ActorCriticPolicy):
    """The shared network for PPO. All machines explore with one standard deviation."""

    has_switches = False

    def _stride_and_shared(self) -> tuple[int, int]:
        """As `MachineLayers` takes them."""
        return STRIDE, 1

    def _build_mlp_extractor(self) -> None:
        layers = (*_width_and_depth(self.net_arch), self.activation_fn, *self._stride_and_shared())
        self.mlp_extractor = _ActorAndCritic(*layers)  # type: ignore[assignment]

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        if isinstance(self.action_space, spaces.MultiDiscrete):
            for_rate, for_switch = int(self.action_space.nvec[0]), 2
        else:
            for_rate, for_switch = 1, 1
            self.log_std = nn.Parameter(torch.full((1,), float(self.log_std_init)))
        self.action_net = _per_machine(self.mlp_extractor.latent_dim_pi, for_rate, for_switch * self.has_switches)
        self.init_weights(self.action_net[0], gain=0.01)
        # The optimiser that the base class built still holds the parameters that were just replaced.
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg,unused-ignore]


class OrderingFleetPPOPolicy(FleetPPOPolicy):
    """The same for a fleet in which each machine has a switch that orders its maintenance."""

    has_switches = True

    def _stride_and_shared(self) -> tuple[int, int]:
        machines = math.prod(self.action_space.shape or ()) // 2
        stride = len(MACHINE_ENTRIES + ORDER_ENTRIES)
        return stride, self.features_dim - machines * stride


class _FleetValue(nn.Module):
    """SAC's Q function. Each machine also sees its own action and the fleet's mean action."""

    def __init__(self, width: int, depth: int, activation: type[nn.Module]) -> None:
        super().__init__()
        self.layers = MachineLayers(width, depth, activation, extra_inputs=2)
        self.head = nn.Linear(width, 1)

    def forward(self, joined: Tensor) -> Tensor:
        """`joined` holds the observations and then the actions, as Stable-Baselines3 passes them."""
        machines = (joined.shape[1] - 1) // (STRIDE + 1)
        observations = joined[:, :-machines]
        actions = joined[:, -machines:, None]
        mean_action = actions.mean(dim=1, keepdim=True).expand_as(actions)
        hidden = self.layers(observations, actions, mean_action)
        value: Tensor = self.head(hidden.mean(dim=1))
        return value


class FleetSACPolicy(SACPolicy):
    """The shared network for SAC."""

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Actor:
        actor: Any = super().make_actor(features_extractor)
        width, depth = _width_and_depth(self.net_arch)
        actor.latent_pi = MachineLayers(width, depth, self.activation_fn)
        actor.mu = _per_machine(width)
        actor.log_std = _per_machine(width)
        return actor.to(self.device)  # type: ignore[no-any-return]

    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> ContinuousCritic:
        critic = super().make_critic(features_extractor)
        for index in range(critic.n_critics):
            critic.q_networks[index] = _FleetValue(*_width_and_depth(self.net_arch), self.activation_fn)
            critic.add_module(f"qf{index}", critic.q_networks[index])
        return critic.to(self.device)
