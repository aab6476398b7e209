"""The ids. Once released, an id's dynamics, spaces and defaults never change."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from cbp_gym.errors import InputError


@dataclass(frozen=True, eq=False)
class Registration:
    """An id's env class as `module:name`, and the arguments that differ from its variant's defaults."""

    entry_point: str
    arguments: Mapping[str, Any]

    @property
    def variant(self) -> Any:
        """The subclass of `Problem`. It is imported only now, which keeps `import cbp_gym` quick."""
        return pkgutil.resolve_name(self.entry_point).variant


IDS: dict[str, Registration] = {}


def register_id(env_id: str, entry_point: str, vector_entry_point: str, **arguments: Any) -> None:
    """Make an id known to Gymnasium, and to everything here that takes an id. It replaces any of the same name.

    Args:
        env_id: Such as "Pump-v0".
        entry_point: The subclass of `ProductionEnv`, as `module:name`.
        vector_entry_point: The subclass of `ProductionVectorEnv`, as `module:name`.
        **arguments: Those that differ from the variant's defaults.
    """
    IDS[env_id] = Registration(entry_point, arguments)
    gym.registry.pop(env_id, None)
    gym.register(env_id, entry_point=entry_point, vector_entry_point=vector_entry_point, kwargs=arguments)


def first_id_of(variant: type) -> str:
    for env_id, registration in IDS.items():
        if registration.variant is variant:
            return env_id
    raise InputError(
        f"The variant {variant.__name__} has no registered id. Name its env and vector env in a call of "
        "cbp_gym.registry.register_id."
    )


def _large_fleet(machines: int) -> dict[str, Any]:
    return {"base_rates": [1.5, 0.5] * (machines // 2), "demand": 0.75 * machines, "bonus": 0.3}


def register_all() -> None:
    # Stored specs name these paths, so they never move.
    known_rate = ("cbp_gym.envs.single:KnownRateEnv", "cbp_gym.envs.vector:KnownRateVectorEnv")
    unknown_rate = ("cbp_gym.envs.single:UnknownRateEnv", "cbp_gym.envs.vector:UnknownRateVectorEnv")
    fleet = ("cbp_gym.envs.single:FleetEnv", "cbp_gym.envs.vector:FleetVectorEnv")

    register_id("CBP-v0", *known_rate)
    register_id("CBP-BangBang-v0", *known_rate, revenue={"power": 2}, wear={"power": 0.5})
    register_id(
        "CBP-Base-v0",
        *known_rate,
        failure_level=14,
        horizon=10,
        max_rate=2,
        revenue={"power": 1},
        wear={"power": 1},
        preventive_cost=2,
        corrective_cost=10,
    )
    register_id("CBP-Unknown-v0", *unknown_rate)
    register_id("CBP-Fleet-v0", *fleet)
    register_id("CBP-FleetAsym-v0", *fleet, base_rates=[1.5, 0.5])
    register_id("CBP-Fleet10-v0", *fleet, **_large_fleet(10))
    register_id("CBP-Fleet100-v0", *fleet, **_large_fleet(100))
    register_id("CBP-Context-v0", "cbp_gym.envs.single:ContextEnv", "cbp_gym.envs.vector:ContextVectorEnv")
    register_id("CBP-Memory-v0", "cbp_gym.envs.single:MemoryEnv", "cbp_gym.envs.vector:MemoryVectorEnv")
    register_id(
        "CBP-Safe-v0",
        *known_rate,
        revenue={"power": 1},
        wear={"power": 1.5},
        corrective_cost=1,
        max_failure_probability=0.02,
    )
