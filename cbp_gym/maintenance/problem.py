"""The system with its arguments, as a `Problem`: for one machine, and for a fleet."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared.graph import TIME_ENTRIES, StateGraph, enumerate_system
from cbp_gym.declared.pictures import StateMap, StatePanel
from cbp_gym.declared.problem import DeclaredProblem, check_shareable
from cbp_gym.errors import InputError
from cbp_gym.maintenance.arguments import FEATURE_ARGUMENTS, parse_system
from cbp_gym.maintenance.conditions import PARTS, Conditions
from cbp_gym.maintenance.pictures import level_and_price_panels, policy_maps
from cbp_gym.maintenance.system import MaintenanceSystem
from cbp_gym.model import checks
from cbp_gym.model.arguments import Argument, costs_to_arguments
from cbp_gym.model.curves import Demand
from cbp_gym.model.problem import later_intervals
from cbp_gym.model.sensor import Layout
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet, parse_fleet
from cbp_gym.variants.known_rate import NEEDS_FLEET, NEEDS_PRIOR, UNCAPPED_ARGUMENTS, curves_to_arguments, parse_machine


@dataclass(frozen=True, kw_only=True)
class MaintenanceProblem(DeclaredProblem):
    """What one machine and a fleet share.

    Attributes:
        system: The dynamics.
        lead_time: As it was given, or None if nothing can be ordered.
        repair_time: As it was given.
    """

    system: MaintenanceSystem
    lead_time: float | None
    repair_time: float

    start_options: ClassVar[tuple[str, ...]] = (*PARTS, "time_left")

    # From arguments to a problem, and back.

    @classmethod
    def _parse_fields(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        steps = cls._parse_steps(given)
        machines = cls._parse_machines(given, steps["max_rate"])
        system = parse_system(given, machines.pop("base_rates"), steps["horizon"] / steps["n_intervals"])
        times = {
            "lead_time": None if given["lead_time"] is None else float(given["lead_time"]),
            "repair_time": checks.number("repair_time", given["repair_time"]),
        }
        graph = _graph(system, steps["max_rate"])
        return {**steps, **machines, **times, "system": system, "graph": graph, "graph_digest": graph.digest}

    @classmethod
    @abstractmethod
    def _parse_machines(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        """The `base_rates`, and the fields `wear`, `revenue` and `demand_argument`."""

    @abstractmethod
    def _machines_to_arguments(self) -> dict[str, Any]:
        """The inverse of `_parse_machines`."""

    def _own_to_arguments(self) -> dict[str, Any]:
        system = self.system
        return {
            **self._machines_to_arguments(),
            "lead_time": self.lead_time,
            "repair_time": self.repair_time,
            "setup_cost": system.setup_cost,
            **system.market.to_arguments(),
            "shock_sizes": list(system.shock_sizes),
            "reading_noise": None,
            **costs_to_arguments(system.costs, has_two_costs=system.costs[0] == system.costs[-2]),
            "failure_level": system.failure_level,
        }

    # What is shown.

    def _make_layout(self) -> Layout:
        system = self.system
        usual = super()._make_layout()
        layout = replace(usual, scales={**usual.scales, "failure_level": system.failure_level})
        shared = (*system.market_entries, *TIME_ENTRIES)
        if self.machine_shape:
            return replace(layout, per_machine=system.machine_entries, machines=self.machines, entries=shared)
        return replace(layout, entries=(*system.machine_entries, *shared))

    @property
    def info_lines(self) -> dict[str, tuple[type, int | slice]]:
        return {"level": (int, slice(self.machines))}

    @property
    def switch_names(self) -> list[str]:
        return self.names_by_machine("order") if self.n_switches else []

    def state_table(self) -> tuple[Array, dict[str, Array]]:
        conditions = self.conditions
        columns = dict(zip(self.names_by_machine("level"), conditions.levels.T, strict=True))
        if self.n_switches:
            columns |= zip(self.names_by_machine("wait"), conditions.waits.T, strict=True)
        if self.system.market.size > 1:
            columns["market"] = conditions.markets
        numbers = np.lexsort(list(columns.values())[::-1])
        return numbers, {name: column[numbers] for name, column in columns.items()}

    def state_maps(self) -> list[StateMap]:
        return policy_maps(self.system, self.conditions, self.n_intervals)

    def state_panels(self) -> list[StatePanel]:
        return level_and_price_panels(self.system, self.conditions)

    # The states.

    @cached_property
    def conditions(self) -> Conditions:
        return _conditions(self.system, self.graph)

    @property
    def phases(self) -> Array:
        return self.conditions.markets if self.system.market.is_schedule else super().phases

    def numbered_states(self, numbers: Array, time_left: Array, at_decision: Array) -> State:
        return replace(super().numbered_states(numbers, time_left, at_decision), level=self.conditions.levels[numbers])

    def numbers_of(self, given: Any, time_left: Array) -> Array:
        """From levels, or from a dict of the arrays `level`, `wait` and `market`."""
        parts = dict(given) if isinstance(given, Mapping) else {"level": given}
        market = self.system.market
        if market.is_schedule or market.size == 1:
            interval = self.n_intervals - 1 - later_intervals(time_left, self.interval)
            scheduled = interval % market.size
            asked = checks.whole_array("market", parts.setdefault("market", scheduled), market.size - 1)
            if (asked != scheduled).any():
                raise InputError("The market follows a schedule, so time_left fixes its state. Leave market out.")
        elif "market" not in parts:
            raise InputError('The state includes the market. Give a dict such as {"level": 3, "market": 0}.')
        return self.conditions.checked_numbers(parts, self.machine_shape)

    def start_numbers(self, options: Mapping[str, Any], time_left: float) -> Array:
        parts = {name: options[name] for name in PARTS if name in options}
        for name, given in parts.items():
            if np.ndim(checks.within(name, given, checks.LARGEST)) > (name != "market") * len(self.machine_shape):
                raise InputError(f"The option {name!r} must be that of one state, not {given!r:.60}.")
        starts = np.flatnonzero(self.tables.start_probabilities)
        if not self.system.market.is_schedule:
            parts.setdefault("market", self.conditions.markets[starts])
        return np.broadcast_to(self.numbers_of(parts, np.array(time_left)), starts.shape)

    # The sizes of things.

    @property
    def top_intensity_in_words(self) -> str:
        is_market = self._top_intensities.max(axis=0).argmax() == self.machines
        return "A row's sum in market_intensities" if is_market else "base rate × wear(max_rate)"

    @property
    def shocks_to_failure(self) -> int:
        return min(self.system.failure_level, super().shocks_to_failure)


@dataclass(frozen=True, kw_only=True)
class MaintainedMachine(MaintenanceProblem):
    """One machine."""

    own_arguments: ClassVar[dict[str, Argument]] = {
        **UNCAPPED_ARGUMENTS,
        **FEATURE_ARGUMENTS,
        "reading_noise": Argument(None, "Hide the level, and show readings with this standard deviation, in levels."),
    }
    foreign_arguments: ClassVar[dict[str, str]] = {
        **NEEDS_PRIOR,
        **dict.fromkeys(NEEDS_FLEET, "it belongs to CBP-FleetMaintenance-v0. One machine takes base_rate and revenue"),
        **DeclaredProblem.foreign_arguments,
    }

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> Any:
        """`reading_noise` decides whether the problem is a `NoisyMachine`."""
        from cbp_gym.maintenance.noisy import NoisyMachine

        has_noise = arguments.get("reading_noise") is not None
        if has_noise == issubclass(cls, NoisyMachine):
            return super().parse(arguments)
        return (NoisyMachine if has_noise else MaintainedMachine).parse(arguments)

    @classmethod
    def _parse_machines(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        return {**parse_machine(given, max_rate, "base_rate"), "demand_argument": None}

    def _machines_to_arguments(self) -> dict[str, Any]:
        return {"base_rate": self.system.base_rates[0], **curves_to_arguments(self)}


@dataclass(frozen=True, kw_only=True)
class MaintainedFleet(MaintenanceProblem):
    """Machines that share a demand, a market and the cost of a set-up."""

    own_arguments: ClassVar[dict[str, Argument]] = {
        **Fleet.own_arguments,
        **FEATURE_ARGUMENTS,
        "reading_noise": Argument(None, "It must stay None: only one machine can have noisy readings."),
    }
    foreign_arguments: ClassVar[dict[str, str]] = {**Fleet.foreign_arguments, **DeclaredProblem.foreign_arguments}

    @classmethod
    def _parse_machines(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        if given["reading_noise"] is not None:
            raise InputError(
                "reading_noise needs one machine, since a fleet's beliefs are too many to solve. Use CBP-Noisy-v0, "
                "or set reading_noise to None."
            )
        fields = parse_fleet(given, max_rate)
        if len(fields["wear"]) > 1:
            check_shareable("The machines share a demand, so", fields["wear"])
        demand = Demand(*map(fields.pop, Demand._fields))
        return {**fields, "demand_argument": demand}

    def _machines_to_arguments(self) -> dict[str, Any]:
        assert self.demand_argument is not None
        demand = self.demand_argument._asdict()
        return {"base_rates": list(self.system.base_rates), **demand, "wear": self.wear_argument}

    @property
    def machine_shape(self) -> tuple[int, ...]:
        return (self.machines,)


@lru_cache(maxsize=8)
def _graph(system: MaintenanceSystem, max_rate: float) -> StateGraph:
    return enumerate_system(system, system.n_machines, system.n_switches, max_rate)


_conditions = lru_cache(maxsize=8)(Conditions)
