"""The tuned settings: one set for each learner and variant, whatever the env's arguments."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import nn

from cbp_agents.learning.networks import FleetPPOPolicy, FleetSACPolicy
from cbp_agents.learning.schedules import FallingRate
from cbp_gym.model.problem import Problem
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.known_rate import KnownRate
from cbp_gym.variants.unknown_rate import UnknownRate


@dataclass(frozen=True)
class Settings:
    """`sb3` holds the arguments of the Stable-Baselines3 class.

    Rewards are scaled so that the most a machine can earn or pay is `reward_size`; None leaves them alone. The
    learner's actions reach `reach` times as far as the env's. `noise` holds PPO's log standard deviation at the
    start and at the end; None lets PPO learn it.
    """

    steps: int
    n_envs: int = 1
    random_start: float = 0.0
    reward_size: float | None = None
    reach: float = 1.0
    noise: tuple[float, float] | None = None
    sb3: dict[str, Any] = field(default_factory=lambda: {"policy": "MlpPolicy"})

    def changed(self, policy_kwargs: dict[str, Any] | None = None, **changes: Any) -> "Settings":
        own = {name: changes.pop(name) for name in vars(self) if name in changes}
        given = policy_kwargs or {}
        # Another optimiser does not take Adam's arguments.
        reset: dict[str, Any] = {"optimizer_kwargs": {}} if "optimizer_class" in given else {}
        network = {**self.sb3.get("policy_kwargs", {}), **reset, **given}
        return replace(self, **own, sb3={**self.sb3, **changes, "policy_kwargs": network})

    def reward_scale(self, problem: Problem) -> float:
        return (
            self.reward_size / (max(problem.profit_scale, problem.costs[-1]) * problem.machines)
            if self.reward_size
            else 1.0
        )


# Steps are cheap and noisy, so PPO takes many, reuses each little, and leans on its critic. Random starts let
# it meet the last level before failure often enough to learn to stop there. Left to learn its noise, it shrinks
# it too soon to find that flat out pays where the rates nearly tie.
_PPO = Settings(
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
# Noise around the demand costs a penalty at once, so on fleets it must end small.
_FLEET_PPO = _PPO.changed(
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
# SAC's tanh never reaches rate 0, and the slightest rate fails a machine with concave wear. Hence the reach.
_SAC = Settings(
    steps=1_200_000,
    n_envs=128,
    random_start=0.8,
    reward_size=15,
    reach=3.0,
    sb3={
        "policy": "MlpPolicy",
        "gamma": 1.0,
        "batch_size": 512,
        "tau": 0.02,
        "target_entropy": -2,
        "learning_starts": 5000,
        "learning_rate": FallingRate(3e-3),
        "policy_kwargs": {"net_arch": [64, 64], "optimizer_kwargs": {"fused": True}},
    },
)
_FLEET_SAC = _SAC.changed(
    policy=FleetSACPolicy,
    policy_kwargs={"net_arch": [32, 32]},
    batch_size=256,
    ent_coef="auto_0.1",
    random_start=0.3,
    reach=1.2,
)
_TUNED = {
    ("ppo", KnownRate): _PPO,
    ("ppo", UnknownRate): _PPO.changed(noise=(0, -1.5)),
    ("ppo", Fleet): _FLEET_PPO,
    ("sac", KnownRate): _SAC,
    ("sac", UnknownRate): _SAC.changed(
        steps=3_000_000, n_envs=256, random_start=0.3, reach=2.0, buffer_size=3_000_000, target_entropy=-1
    ),
    ("sac", Fleet): _FLEET_SAC,
}
# A fleet's step costs in proportion to its machines, so its budget counts both.
_MACHINE_STEPS = {"ppo": 40_000_000, "sac": 4_000_000}
# Stable-Baselines3 as it comes, for about twice the CPU time that the tuned settings take.
SB3_DEFAULTS = {"ppo": Settings(steps=150_000), "sac": Settings(steps=8_000)}


def tuned(algo: str, problem: Problem) -> Settings:
    """The settings for training on `problem` itself."""
    settings = _TUNED[algo, type(problem)]
    if not isinstance(problem, Fleet):
        return settings
    entropy: dict[str, Any] = {"target_entropy": -1.5 * problem.machines} if algo == "sac" else {}
    return settings.changed(steps=_MACHINE_STEPS[algo] // max(problem.machines, 2), **entropy)
