"""The class that a user subclasses to declare a system."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any


class System(ABC):
    """Machines whose states, and the ways in which those change, are up to you.

    Write a frozen dataclass, and give it an id with `register`. Its fields become arguments of the env. A state is
    any hashable value, and at most 1,000,000 may be reachable. The methods are called once for each state, when the
    first env is made, so their answers must depend on nothing but the state and the fields.

    Attributes:
        n_machines: The number of production rates in an action.
        n_switches: The number of on-or-off decisions that follow them.

    Example:
        >>> from dataclasses import dataclass
        >>> import cbp_gym
        >>> from cbp_baselines import solve
        >>> @dataclass(frozen=True)
        ... class Lamp(cbp_gym.System):
        ...     replacement_cost: float = 4
        ...
        ...     def starts(self):
        ...         yield 1.0, "lit"
        ...
        ...     def shocks(self, state, machine):
        ...         if state == "lit":
        ...             yield 0.1, "blown"
        ...
        ...     def has_failed(self, state, machine):
        ...         return state == "blown"
        ...
        ...     def final_cost(self, state):
        ...         return self.replacement_cost if state == "blown" else 0
        ...
        ...     def observe(self, state):
        ...         return {"lit": state == "lit"}
        >>> cbp_gym.register("Lamp-v0", Lamp)
        >>> round(solve("Lamp-v0").value, 3)
        7.748
    """

    n_machines: int = 1
    n_switches: int = 0

    @abstractmethod
    def starts(self) -> Iterable[tuple[float, Any]]:
        """Pairs of a probability and a first state."""

    @abstractmethod
    def shocks(self, state: Any, machine: int) -> Iterable[tuple[float, Any]]:
        """Pairs of an intensity and the next state. The intensity is multiplied by the machine's `wear(rate)`.

        Args:
            state: The current one.
            machine: Its number, from 0.
        """

    @abstractmethod
    def observe(self, state: Any) -> Mapping[str, float]:
        """Named entries in [−1, 1], which must tell the states apart. Every state has the same names.

        Args:
            state: The current one.
        """

    def events(self, state: Any) -> Iterable[tuple[float, Any]]:
        """Pairs of an intensity and the next state, for jumps that no rate affects. By default there are none.

        Args:
            state: The current one.
        """
        return ()

    def switch(self, state: Any, on: tuple[bool, ...]) -> tuple[float, Any]:
        """The cost and the next state when the switches are read, at each decision time. By default nothing happens.

        Args:
            state: The current one.
            on: Whether each switch is on. This is also called when all are off.
        """
        return 0.0, state

    def tick(self, state: Any) -> tuple[float, Any]:
        """The cost and the next state as the clock reaches a decision time between the start and the horizon.

        It comes before `switch`, and serves countdowns and schedules. By default nothing happens.

        Args:
            state: The current one.
        """
        return 0.0, state

    def price(self, state: Any) -> float:
        """The factor on `revenue(total rate)`, by default 1.

        Args:
            state: The current one.
        """
        return 1.0

    def rate_limit(self, state: Any, machine: int) -> float:
        """A higher rate is lowered to this. By default only `max_rate` limits it.

        Args:
            state: The current one.
            machine: Its number, from 0.
        """
        return math.inf

    def has_failed(self, state: Any, machine: int) -> bool:
        """Whether a machine is off because it has failed. That does not end the episode.

        Args:
            state: The current one.
            machine: Its number, from 0.
        """
        return False

    def final_cost(self, state: Any) -> float:
        """What is paid at the horizon, by default 0.

        Args:
            state: The last one.
        """
        return 0.0

    def info(self, state: Any) -> Mapping[str, float]:
        """Named numbers for the info, by default none. Every state has the same names.

        Args:
            state: The current one.
        """
        return {}
