"""PPO, and its tuned settings."""

import math
from typing import Any

import stable_baselines3 as sb3
from torch import nn

from cbp_agents.learning.networks import FleetPPOPolicy, OrderingFleetPPOPolicy, fits_shared_network
from cbp_agents.learning.sb3_learner import SB3Learner
from cbp_agents.learning.schedules import FallingRate
from cbp_agents.learning.settings import Settings
from cbp_agents.learning.surrogate import is_smooth, rates_tie
from cbp_agents.learning.two_envs import WithTwoEnvs
from cbp_gym.maintenance.problem import MaintenanceProblem
from cbp_gym.model.problem import Problem

# Steps are cheap and noisy, so PPO takes many, reuses each little, and leans on its critic. Random starts let
# it meet the last level before failure often enough to learn to stop there. Left to learn its noise, it shrinks
# it too soon to find that full rate pays where the rates nearly tie.
_ONE_MACHINE = Settings(
    steps=6_000_000,
    n_envs=512,
    random_start=0.8,
    reward_size=4,
    noise=(0, -1),
    sb3={
        "policy": "MlpPolicy",
        "gamma": 1.0,
        "n_steps": 32,
        "batch_size": 2048,
        "n_epochs": 2,
        "gae_lambda": 0.3,
        "learning_rate": FallingRate(5e-3),
        "policy_kwargs": {
            "net_arch": [64, 64],
            "activation_fn": nn.ReLU,
            "optimizer_kwargs": {"fused": True, "eps": 1e-5},
        },
    },
)
_SHORT_ROLLOUTS = _ONE_MACHINE.changed(steps=8_000_000, n_envs=1024, n_steps=8, n_epochs=1, gae_lambda=0.0)
# The policy learns the best rate for its own noise, which is the best without it only if the noise ends small.
_SMOOTH = _SHORT_ROLLOUTS.changed(steps=7_000_000, noise=(-0.5, -2))
# Wide noise drives the mean far past a limit of the actions. On other bang-bang curves it makes stopping too dear.
_TIED_RATES = _SHORT_ROLLOUTS.changed(noise=(0.5, 0))
_UNKNOWN_RATE = _ONE_MACHINE.changed(noise=(0, -1.5))
# Five more inputs need a deeper network and more steps. Many contexts are bang-bang, hence the wide range.
_CONTEXTS = _ONE_MACHINE.changed(
    policy_kwargs={"net_arch": [64, 64, 64]},
    steps=18_000_000,
    n_envs=1024,
    n_steps=16,
    n_epochs=1,
    random_start=0.5,
    reward_size=12,
    action_range=2.0,
)
_HIDDEN_LEVEL = _ONE_MACHINE.changed(random_start=0.0)
# A critic that sees one reading misjudges the level, so the advantages are whole returns.
_NOISY = _HIDDEN_LEVEL.changed(
    steps=12_000_000,
    n_envs=1024,
    n_steps=20,
    batch_size=4096,
    gae_lambda=1.0,
    ent_coef=0.003,
    reward_size=12,
    noise=None,
)
# The risk moves with every update, and the last policy must keep the cap. So its steps are small.
_CAPPED = _ONE_MACHINE.changed(batch_size=8192, learning_rate=FallingRate(4e-4), noise=(-1, -2))
# Noise around the demand costs a penalty at once, so on fleets it must end small.
_FLEET = _ONE_MACHINE.changed(
    policy=FleetPPOPolicy,
    policy_kwargs={"net_arch": [32, 32, 32]},
    n_envs=1024,
    n_steps=8,
    n_epochs=1,
    gae_lambda=0.0,
    learning_rate=FallingRate(4e-3),
    random_start=0.3,
    reward_size=12,
    noise=(-0.7, -2.7),
)
# Orders, prices and large shocks put kinks in the policy. A deeper network follows those, and with less noise it
# settles on the wrong side of them.
_MAINTENANCE = _SHORT_ROLLOUTS.changed(
    policy_kwargs={"net_arch": [64, 64, 64]}, steps=16_000_000, reward_size=30, noise=(-0.3, -1.5)
)
# Most of the loss is in the rates, whose sum must sit on the demand. So it takes many small updates with little noise.
_MAINTAINED_FLEET = _FLEET.changed(
    policy=OrderingFleetPPOPolicy,
    steps=10_000_000,
    n_steps=4,
    batch_size=1024,
    learning_rate=FallingRate(6e-3),
    random_start=0.1,
    noise=(-1, -3.5),
)
# A fleet's step costs in proportion to its machines, so its budget counts both.
_FLEET_MACHINE_STEPS = 40_000_000


class PPO(WithTwoEnvs, sb3.PPO):
    """Stable-Baselines3's PPO, whose `get_env()` has none of training's aids."""


class PPOLearner(SB3Learner):
    name = "ppo"
    algorithm: Any = PPO
    plain_algorithm: type = sb3.PPO
    fleet_network: type | None = FleetPPOPolicy
    for_any_machine = _ONE_MACHINE
    untuned = Settings(steps=150_000)
    log_interval = 1

    def tuned(self, problem: Problem) -> Settings:
        if fits_shared_network(problem):
            return _FLEET.changed(steps=_FLEET_MACHINE_STEPS // max(problem.machines, 2))
        if problem.gauge:
            return _NOISY
        if isinstance(problem, MaintenanceProblem):
            return _for_maintained_fleet(problem) if problem.machines > 1 else _MAINTENANCE
        if problem.max_failure_probability is not None:
            return _CAPPED
        if problem.contexts:
            return _CONTEXTS
        if problem.hides_level:
            return _HIDDEN_LEVEL
        if problem.prior:
            return _UNKNOWN_RATE
        if is_smooth(problem):
            return _SMOOTH
        return _TIED_RATES if rates_tie(problem) else _ONE_MACHINE

    def _networks(self) -> dict[str, type]:
        return {**super()._networks(), "ordering-fleet": OrderingFleetPPOPolicy}

    def _arguments(self, settings: Settings) -> dict[str, Any]:
        """Shrink the batch so that a rollout splits evenly, whatever the number of envs."""
        arguments = settings.sb3_arguments()
        if "n_steps" in arguments and "batch_size" in arguments:
            rollout = arguments["n_steps"] * settings.n_envs
            batches = math.ceil(rollout / arguments["batch_size"])
            arguments["batch_size"] = math.ceil(rollout / batches)
        return arguments


def _for_maintained_fleet(problem: MaintenanceProblem) -> Settings:
    """Its observation shows no base rates, so only machines that are all alike can share weights."""
    are_alike = len(set(zip(problem.system.base_rates, problem.wear, strict=True))) == 1
    if are_alike and problem.n_switches:
        return _MAINTAINED_FLEET
    return _MAINTAINED_FLEET.changed(policy="MlpPolicy", policy_kwargs={"net_arch": [64, 64, 64]})


LEARNER = PPOLearner()
