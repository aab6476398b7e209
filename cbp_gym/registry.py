"""The ids. Once released, an id's dynamics, spaces and defaults never change."""

from typing import Any

import gymnasium as gym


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
