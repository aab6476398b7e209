"""The system's states as arrays, and the way from a user's levels, waits and market to their numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared.graph import StateGraph
from cbp_gym.declared.pictures import UNREACHABLE
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.maintenance.system import MaintenanceSystem
from cbp_gym.model import checks

PARTS = ("level", "wait", "market")


class Conditions:
    """The parts of each `Condition`, by the state's number.

    Attributes:
        levels: Shape (states, machines).
        waits: Shape (states, machines).
        markets: Shape (states,).
        is_in_repair: Shape (states, machines).
    """

    def __init__(self, system: MaintenanceSystem, graph: StateGraph) -> None:
        self.levels, self.waits, self.markets = map(np.array, zip(*graph.states, strict=True))
        self.is_in_repair = (self.waits > 0) & (self.waits <= system.repair_intervals)
        self._highest = {"level": system.failure_level, "wait": system.whole_wait, "market": system.market.size - 1}
        self._machines = system.n_machines
        sizes = [self._highest["level"] + 1] * self._machines + [self._highest["wait"] + 1] * self._machines
        self._numbers = np.full((*sizes, system.market.size), UNREACHABLE)
        self._numbers[*self.levels.T, *self.waits.T, self.markets] = np.arange(len(graph.states))

    def numbers(self, levels: Array, waits: Array, markets: Array | int) -> Array:
        """Or `UNREACHABLE`. The arguments broadcast, but for the machines' last axis of `levels` and `waits`."""
        return np.asarray(self._numbers[*np.moveaxis(levels, -1, 0), *np.moveaxis(waits, -1, 0), markets])

    def checked_numbers(self, given: Mapping[str, Any], machine_shape: tuple[int, ...]) -> Array:
        """`numbers`, from a user's dict of `PARTS`. A level or a wait that it leaves out is 0."""
        for name in given:
            if name not in PARTS:
                raise unknown_name("part of a state:", name, PARTS)
        by_machine = []
        for name in ("level", "wait"):
            values = self._checked(name, given.get(name, np.zeros(machine_shape)))
            if machine_shape and values.shape[-1:] != machine_shape:
                raise InputError(f"{name} must hold one for each of the {self._machines} machines, on its last axis.")
            by_machine.append(values if machine_shape else values[..., None])
        numbers = self.numbers(by_machine[0], by_machine[1], self._checked("market", given["market"]))
        if (numbers == UNREACHABLE).any():
            raise InputError("With these shock_sizes and market_intensities, no episode reaches that level and market.")
        return numbers

    def _checked(self, name: str, given: Any) -> Array:
        return checks.whole_array(name, given, self._highest[name])
