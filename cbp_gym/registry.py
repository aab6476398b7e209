"""The ids. Once released, an id's dynamics, spaces and defaults never change."""

import inspect
import pkgutil
import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from cbp_gym.errors import InputError
from cbp_gym.system import System


@dataclass(frozen=True, eq=False)
class Registration:
    """An id's env class as `module:name`, and the arguments that differ from its variant's defaults.

    A declared system's id also has its `System`, and the name of the module that registered it.
    """

    entry_point: str
    arguments: Mapping[str, Any]
    system: type[System] | None = None
    module: str = ""

    @property
    def variant(self) -> Any:
        """The subclass of `Problem`. It is imported only now, which keeps `import cbp_gym` quick."""
        if self.system:
            return pkgutil.resolve_name("cbp_gym.declared.registered:variant_of_system")(self.system)
        return pkgutil.resolve_name(self.entry_point).variant


IDS: dict[str, Registration] = {}
_adopted: set[str] = set()

_SYSTEM_ENV = "cbp_gym.envs.declared:SystemEnv"
_SYSTEM_VECTOR_ENV = "cbp_gym.envs.declared:SystemVectorEnv"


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


def register(id: str, system: type[System], **arguments: Any) -> None:
    """Give a declared system an id, for Gymnasium and for everything here that takes one.

    Commands and other processes find it as `module:id`, where `module` is the one that makes this call. The system
    is checked when its first env is made. Registering an id again replaces it.

    Args:
        id: Such as "Pump-v0".
        system: The subclass of `System`.
        **arguments: This id's defaults for the system's fields, and for `horizon`, `max_rate`, `revenue`, `wear`,
            `n_intervals`, `react_to_shocks`, `n_rates` and `random_start`. The others keep `CBP-v0`'s.

    Raises:
        InputError: The id is malformed or one of this package's, the class is no complete `System`, or an
            argument is unknown.

    Example:
        >>> import cbp_gym
        >>> class Wheel(cbp_gym.System):
        ...     def starts(self):
        ...         yield 1.0, 0
        ...
        ...     def shocks(self, state, machine):
        ...         yield 1.0, (state + 1) % 4
        ...
        ...     def observe(self, state):
        ...         return {"position": state / 3}
        >>> cbp_gym.register("Wheel-v0", Wheel, horizon=5)
        >>> cbp_gym.make("Wheel-v0").unwrapped.observation_names
        ('position', 'time_left', 'time_to_decision')
    """
    if not (isinstance(id, str) and re.fullmatch(r"\w[\w-]*", id)):
        raise InputError(f'An id has letters, digits and hyphens, as in "Pump-v0", and is not {id!r:.60}.')
    if id in IDS and IDS[id].system is None:
        raise InputError(f"The id {id} is taken by an env that is no registered system. Choose another.")
    if not (isinstance(system, type) and issubclass(system, System)):
        raise InputError(f"register takes a subclass of cbp_gym.System, not {system!r:.60}. Pass the class itself.")
    if inspect.isabstract(system):
        raise InputError(f"{system.__name__} must define {', '.join(sorted(system.__abstractmethods__))}.")
    if declared := sys.modules.get("cbp_gym.declared.registered"):
        declared.forget_graphs()  # The class may read something that has changed.
    caller = inspect.currentframe().f_back.f_globals.get("__name__", "__main__")  # type: ignore[union-attr]
    registration = Registration(_SYSTEM_ENV, arguments, system, caller)
    registration.variant.with_defaults(arguments)  # Refuses a bad name now.
    for slip in pkgutil.resolve_name("cbp_gym.declared.slips:likely_slips")(system, arguments):
        warnings.warn(slip, stacklevel=2)
    _adopted.discard(id)
    _add_system(id, registration)


def adopt_system(env_id: str, registration: Registration) -> None:
    """Take on another process's registration, unless this process has made one of its own."""
    if env_id not in IDS or env_id in _adopted:
        _add_system(env_id, registration)
        _adopted.add(env_id)


def _add_system(env_id: str, registration: Registration) -> None:
    arguments = {"system": f"{registration.module}:{env_id}", **registration.arguments}
    register_id(env_id, _SYSTEM_ENV, _SYSTEM_VECTOR_ENV, **arguments)
    IDS[env_id] = registration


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
    _register_maintenance_ids()


def _register_maintenance_ids() -> None:
    machine = ("cbp_gym.envs.maintenance:MaintenanceEnv", "cbp_gym.envs.maintenance:MaintenanceVectorEnv")
    fleet = ("cbp_gym.envs.maintenance:FleetMaintenanceEnv", "cbp_gym.envs.maintenance:FleetMaintenanceVectorEnv")

    register_id(
        "CBP-Maintenance-v0",
        *machine,
        lead_time=6,
        horizon=30,
        base_rate=2,
        revenue={"power": 1},
        preventive_cost=3,
        corrective_cost=15,
    )
    register_id(
        "CBP-FleetMaintenance-v0",
        *fleet,
        lead_time=1,
        repair_time=1,
        setup_cost=1,
        horizon=30,
        failure_level=5,
        demand=1,
        penalty=3,
        preventive_cost=0.5,
    )
    register_id(
        "CBP-Market-v0",
        *machine,
        prices=[0.5, 1, 2, 4],
        rate_limits=[1, 1, 0.8, 0.5],
        market_intensities=[[0, 0.3, 0, 0], [0.3, 0, 0.3, 0], [0, 0.3, 0, 0.3], [0, 0, 0.3, 0]],
        base_rate=3,
        revenue={"power": 1},
        wear={"power": 1},
    )
    register_id(
        "CBP-Shocks-v0",
        *machine,
        shock_sizes=[0.8, 0, 0.15, 0, 0, 0, 0, 0.05],
        failure_level=20,
        base_rate=2,
        revenue={"power": 1},
        corrective_cost=20,
    )
    register_id(
        "CBP-Noisy-v0",
        "cbp_gym.envs.maintenance:NoisyEnv",
        "cbp_gym.envs.maintenance:NoisyVectorEnv",
        reading_noise=2,
        n_rates=11,
        react_to_shocks=False,
        n_intervals=20,
        revenue={"power": 1},
        wear={"power": 1.5},
        corrective_cost=20,
    )
