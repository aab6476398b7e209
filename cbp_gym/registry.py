"""The ids. Once released, an id's dynamics, spaces and defaults never change."""

import os
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from cbp_gym.errors import require_extra

if TYPE_CHECKING:
    from cbp_gym.envs.parallel import ParallelFleetEnv


def _large_fleet(machines: int) -> dict[str, Any]:
    return {"base_rates": [1.5, 0.5] * (machines // 2), "demand": 0.75 * machines, "bonus": 0.3}


# id: (variant, the arguments that differ from the variant's defaults)
IDS: dict[str, tuple[str, dict[str, Any]]] = {
    "CBP-v0": ("KnownRate", {}),
    "CBP-BangBang-v0": ("KnownRate", {"revenue": {"power": 2}, "wear": {"power": 0.5}}),
    "CBP-Base-v0": (
        "KnownRate",
        {
            "failure_level": 14,
            "horizon": 10,
            "max_rate": 2,
            "revenue": {"power": 1},
            "wear": {"power": 1},
            "preventive_cost": 2,
            "corrective_cost": 10,
        },
    ),
    "CBP-Unknown-v0": ("UnknownRate", {}),
    "CBP-Fleet-v0": ("Fleet", {}),
    "CBP-FleetAsym-v0": ("Fleet", {"base_rates": [1.5, 0.5]}),
    "CBP-Fleet10-v0": ("Fleet", _large_fleet(10)),
    "CBP-Fleet100-v0": ("Fleet", _large_fleet(100)),
}


def register_all() -> None:
    for env_id, (variant, arguments) in IDS.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point=f"cbp_gym.envs.single:{variant}Env",
                vector_entry_point=f"cbp_gym.envs.vector:{variant}VectorEnv",
                kwargs=arguments,
            )


def make(id_or_path: str | os.PathLike[str], **arguments: Any) -> gym.Env[Any, Any]:
    """Make the environment of an id or a scenario file. `arguments` override those of either."""
    from cbp_gym.model.scenario import open_scenario

    render_mode = arguments.pop("render_mode", None)
    scenario = open_scenario(id_or_path).with_arguments(arguments)
    env = gym.make(scenario.id, render_mode=render_mode, **scenario.plain_arguments)
    vars(env.unwrapped)["scenario"] = scenario
    return env


def parallel_env(id: str | os.PathLike[str] = "CBP-Fleet-v0", **arguments: Any) -> "ParallelFleetEnv":
    """Make a PettingZoo parallel env of a fleet, with one agent a machine and a shared reward."""
    require_extra("multiagent", "pettingzoo")
    from cbp_gym.envs.parallel import ParallelFleetEnv

    return ParallelFleetEnv(make(id, **arguments).unwrapped)
