"""SAC, and its tuned settings."""

from typing import Any, ClassVar

import stable_baselines3 as sb3

from cbp_agents.learning.networks import FleetSACPolicy, fits_shared_network
from cbp_agents.learning.sb3_learner import SB3Learner
from cbp_agents.learning.schedules import FallingRate
from cbp_agents.learning.settings import Settings
from cbp_agents.learning.surrogate import is_smooth
from cbp_agents.learning.two_envs import WithTwoEnvs
from cbp_gym.maintenance.problem import MaintenanceProblem
from cbp_gym.model.problem import Problem

# SAC's tanh never reaches rate 0, and the slightest rate fails a machine with concave wear. Hence the wide range.
_ONE_MACHINE = Settings(
    steps=1_200_000,
    n_envs=128,
    random_start=0.8,
    reward_size=15,
    action_range=3.0,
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
# Near the best rate, values differ very little. Wide exploration and large rewards let the critic tell them apart.
_SMOOTH = _ONE_MACHINE.changed(
    action_range=1.5,
    reward_size=45,
    random_start=0.5,
    batch_size=768,
    target_entropy=-1,
    learning_rate=FallingRate(4e-3),
)
_UNKNOWN_RATE = _ONE_MACHINE.changed(
    steps=3_000_000,
    n_envs=256,
    random_start=0.3,
    action_range=2.0,
    buffer_size=3_000_000,
    target_entropy=-1,
)
_CONTEXTS = _UNKNOWN_RATE.changed(random_start=0.5, target_entropy=-2)
_HIDDEN_LEVEL = _ONE_MACHINE.changed(random_start=0.0)
# Its critic finds the kinks that orders, prices and large shocks bring only if it explores widely to the end.
_MAINTENANCE = _UNKNOWN_RATE.changed(
    random_start=0.5, action_range=1.2, tau=0.05, target_entropy=0, learning_rate=FallingRate(4e-3)
)
_MAINTENANCE_BANG_BANG = _MAINTENANCE.changed(action_range=1.5)
_FLEET = _ONE_MACHINE.changed(
    policy=FleetSACPolicy,
    policy_kwargs={"net_arch": [32, 32]},
    batch_size=256,
    ent_coef="auto_0.1",
    random_start=0.3,
    action_range=1.2,
)
# A fleet's step costs in proportion to its machines, so its budget counts both.
_FLEET_MACHINE_STEPS = 4_000_000
_LARGEST_TUNED_FLEET = 4


class SAC(WithTwoEnvs, sb3.SAC):
    """Stable-Baselines3's SAC, whose `get_env()` has none of training's aids."""


class SACLearner(SB3Learner):
    name = "sac"
    requirement = "SAC needs continuous actions, and n_rates makes them discrete. Use ppo, or an env without n_rates."
    algorithm = SAC
    plain_algorithm = sb3.SAC
    fleet_network = FleetSACPolicy
    for_any_machine = _ONE_MACHINE
    untuned = Settings(steps=8_000)
    log_interval = 500
    arguments_without_env: ClassVar[dict[str, Any]] = {"target_entropy": -1.0}  # SAC would ask the env for it.

    def supports(self, problem: Problem) -> bool:
        return problem.n_rates is None

    def is_tuned_for(self, problem: Problem) -> bool:
        largest_fleet = 1 if isinstance(problem, MaintenanceProblem) else _LARGEST_TUNED_FLEET
        return self.supports(problem) and problem.machines <= largest_fleet and not problem.hides_level

    def tuned(self, problem: Problem) -> Settings:
        if fits_shared_network(problem):
            steps = _FLEET_MACHINE_STEPS // max(problem.machines, 2)
            return _FLEET.changed(steps=steps, target_entropy=-1.5 * problem.machines)
        if isinstance(problem, MaintenanceProblem):
            return _MAINTENANCE if is_smooth(problem) else _MAINTENANCE_BANG_BANG
        if problem.contexts:
            return _CONTEXTS
        if problem.hides_level:
            return _HIDDEN_LEVEL
        if problem.prior:
            return _UNKNOWN_RATE
        return _SMOOTH if is_smooth(problem) and problem.max_failure_probability is None else _ONE_MACHINE


LEARNER = SACLearner()
