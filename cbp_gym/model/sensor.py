"""What an agent is shown: a sensor, and the layout of its observations."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.model.state import State


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What an observation holds: `per_machine` for each of `machines` in turn, and then `entries`.

    Attributes:
        entries: The names of the entries that appear once.
        scales: The problem's quantities that the entries are measured against, by name. A policy that was built
            for other scales misreads the observation.
        per_machine: The names of the entries that each machine of a fleet has.
        machines: How many times `per_machine` repeats.
        info: The keys of the info. Each names a field of `Episodes`.
        constants: Numbers of the variant's own that `write` needs. It reads them as `model.sensor_constants`.
    """

    entries: tuple[str, ...]
    scales: Mapping[str, float]
    per_machine: tuple[str, ...] = ()
    machines: int = 0
    info: tuple[str, ...] = ("level", "time_left", "rate")
    constants: tuple[float, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every entry's name, in order. A machine's entries end in its number."""
        numbered = [f"{name}_{machine}" for machine in range(self.machines) for name in self.per_machine]
        return (*numbered, *self.entries)

    @property
    def stride(self) -> int:
        """The distance from one machine's entries to the next one's."""
        return len(self.per_machine)

    @property
    def width(self) -> int:
        return self._machine_width + len(self.entries)

    @property
    def _machine_width(self) -> int:
        return self.machines * self.stride

    def read(self, observations: Array, name: str) -> Array:
        """One entry of observations (rows, width): shape (rows,), or (rows, machines) if each machine has it."""
        if name in self.per_machine:
            return observations[:, self.per_machine.index(name) : self._machine_width : self.stride]
        return observations[:, self._machine_width + self.entries.index(name)]

    def turned(self, observation: Array, machine: int) -> Array:
        """One observation, with the machines rotated so that `machine` comes first."""
        first = machine * self.stride
        end = self._machine_width
        return np.concatenate([observation[first:end], observation[:first], observation[end:]])


class Sensor(Protocol):
    """The map from states to observations, and back. See also `Tracker`."""

    @property
    def layout(self) -> Layout: ...

    @staticmethod
    def write(model: Any, episodes: Any, out: Array) -> None:
        """Fill `out`, shape (rows, width), with numbers in [-1, 1], from the kernel's `Model` and `Episodes`.

        numba compiles this into the step, so it may call only what numba can.
        """

    def decode(self, observations: Array) -> State | None:
        """The states behind observations of shape (rows, width), or None where the state is hidden."""


@runtime_checkable
class Tracker(Protocol):
    """A sensor that hides the levels, but from whose observations they can be followed."""

    def track(self, observations: Array, levels: Array | None, episode_start: Array | None) -> State:
        """The states behind observations of shape (rows, width).

        Args:
            observations: The latest.
            levels: What it found for the ones before, shape (rows, machines). None at the first call.
            episode_start: Which rows begin an episode, shape (rows,), if the caller says.
        """
