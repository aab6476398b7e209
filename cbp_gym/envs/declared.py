"""The envs of declared systems."""

import importlib
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from cbp_gym.arrays import Array
from cbp_gym.envs.curriculum import add_argument_attributes
from cbp_gym.envs.single import ProductionEnv, check_first_argument
from cbp_gym.envs.vector import ProductionVectorEnv
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.registry import IDS, Registration


def _registration_of(system: str) -> Registration:
    """`system` is a `module:id`. A new process has yet to import the module that registers the id."""
    module, _, env_id = system.partition(":")
    if env_id not in IDS and module != "__main__":
        importlib.import_module(module)
    if env_id not in IDS:
        raise InputError(f"The system {env_id} is not registered in this process. Call cbp_gym.register first.")
    return IDS[env_id]


class SystemEnv(ProductionEnv, gym.Env[Array, Any]):
    """A `cbp_gym.System`, under the id that `cbp_gym.register` gave it.

    Observation:
        The entries of the system's `observe`.
        time_left: From 1 at the start to −1 at the horizon.
        time_to_decision: From 1, where the switches are read, to −1 at the next decision time.

    Action: A number in [-1, 1] a machine, mapped onto [0, max_rate], and then one a switch, which is on above 0. With
    `n_rates`, the index of a rate for each machine, and 0 or 1 for each switch.

    Info: The system's `info`, `time_left` and the applied `rate`.

    Args:
        system: Its id, as `module:id`. `gymnasium.make` passes it.
        render_mode: "rgb_array", or None.
        **arguments: The system's fields, and `horizon`, `max_rate`, `revenue`, `wear`, `n_intervals`,
            `react_to_shocks`, `n_rates` and `random_start` as for `CBP-v0`.
    """

    def __init__(self, system: str, render_mode: str | None = None, **arguments: Any) -> None:
        check_first_argument("system", system)
        self._system = system
        super().__init__(render_mode, **arguments)

    def _parse(self, arguments: dict[str, Any]) -> Problem:
        return _parse_for(self, self._system, arguments)


class SystemVectorEnv(ProductionVectorEnv, VectorEnv[Any, Any, Any]):
    """`SystemEnv` in a batch."""

    def __init__(self, num_envs: int = 1, *, system: str, **arguments: Any) -> None:
        self._system = system
        super().__init__(num_envs, **arguments)

    def _parse(self, arguments: dict[str, Any]) -> Problem:
        return _parse_for(self, self._system, arguments)


def _parse_for(env: Any, system: str, arguments: dict[str, Any]) -> Problem:
    registration = _registration_of(system)
    variant: type[Problem] = registration.variant
    add_argument_attributes(type(env), [variant])
    return variant.parse({**registration.arguments, **arguments})
