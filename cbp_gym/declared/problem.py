"""A declared system with its arguments, as a `Problem`."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.declared.answers import shown
from cbp_gym.declared.fields import REQUIRED, as_received, checked_field, field_arguments, is_plain
from cbp_gym.declared.graph import StateGraph, enumerate_system
from cbp_gym.declared.sensor import GraphSensor
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.arguments import REVENUE, SHARED_ARGUMENTS, Argument
from cbp_gym.model.curves import Demand, parse_demand, parse_revenue, parse_wear_curves
from cbp_gym.model.problem import STEP_ARGUMENTS, Problem
from cbp_gym.model.sensor import Sensor
from cbp_gym.model.state import State
from cbp_gym.model.tables import Tables
from cbp_gym.system import System

MAX_MACHINES = 12
MAX_SWITCHES = 12

COMMON_ARGUMENTS = {
    "revenue": REVENUE,
    **{name: SHARED_ARGUMENTS[name] for name in ("wear", *STEP_ARGUMENTS)},
}

_OBSERVATION_ROUNDING = 1e-4
_SPED_UP_SHOCKS = 200  # What importance sampling may raise an episode's shocks to


class _NoLevels:
    """Stands in for a field that only machines with wear levels have, so that code which reads it is refused."""

    def __get__(self, problem: Any, variant: type) -> Any:
        if problem is None:
            return self
        raise NoLevelsError(f"This needs machines with wear levels, and {variant.__name__} is a declared system.")


class NoLevelsError(InputError, AttributeError):
    """Code for the paper's machines was given a declared system."""


@dataclass(frozen=True, kw_only=True)
class DeclaredProblem(Problem):
    """Each `System` has a subclass of its own, from `variant_of_system`.

    Attributes:
        own_values: The JSON of the arguments that are the system's own.
        demand_argument: What several machines share, or None for one machine.
        graph: The states and their tables.
        graph_digest: Its hash, by which problems are compared.
    """

    own_values: str
    demand_argument: Demand | None
    graph: StateGraph = field(compare=False, repr=False)
    graph_digest: str

    system: ClassVar[type[System]]
    base_rates: ClassVar[Any] = _NoLevels()  # type: ignore[misc]
    costs: ClassVar[Any] = _NoLevels()  # type: ignore[misc]
    failure_level: ClassVar[Any] = _NoLevels()  # type: ignore[misc]

    foreign_arguments: ClassVar[dict[str, str]] = {
        "max_failure_probability": "a cap on risk is not solved for a declared system. CBP-Safe-v0 has one"
    }
    ends_at_failure: ClassVar[bool] = False
    has_levels: ClassVar[bool] = False

    # From arguments to a problem, and back.

    @classmethod
    def all_arguments(cls) -> dict[str, Argument]:
        return {**cls.own_arguments, **COMMON_ARGUMENTS}

    @classmethod
    def theory_keys(cls) -> tuple[type, ...]:
        return cls.system, DeclaredProblem

    @classmethod
    def _parse_fields(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        fields = cls._parse_steps(given)
        own = {
            name: checked_field(cls.system, name, given[name])
            for name, argument in cls.own_arguments.items()
            if given[name] is not argument.default or argument.default is REQUIRED or is_plain(argument.default)
        }
        common = {name: given[name] for name in COMMON_ARGUMENTS} | fields
        shared = {
            name: checked_field(cls.system, name, common[name])
            for name in field_arguments(cls.system)
            if name in common
        }
        graph = _graph(cls.system, json.dumps(files.plain(own | shared)), fields["max_rate"])
        return {
            **fields,
            **_parse_curves(cls.system, given, graph.tables.rate_limits.shape[1], fields["max_rate"]),
            "own_values": json.dumps(files.plain(own)),
            "graph": graph,
            "graph_digest": graph.digest,
        }

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> NoReturn:
        raise NotImplementedError("A declared system parses all its fields at once.")

    def to_arguments(self) -> dict[str, Any]:
        return {**self._own_to_arguments(), **{name: getattr(self, name) for name in STEP_ARGUMENTS}}

    def _own_to_arguments(self) -> dict[str, Any]:
        revenue = self.revenue.to_argument() if self.demand_argument is None else self.demand_argument._asdict()
        return {**json.loads(self.own_values), "revenue": revenue, "wear": self.wear_argument}

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.system, self.to_arguments())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Nothing in it changes.

    # What is shown.

    def _make_sensor(self) -> Sensor:
        return GraphSensor(self, self.graph)

    def decode(self, observations: Array) -> State:
        state = super().decode(observations)
        entries = self.graph.observations[state.number]
        if (np.abs(observations[:, : entries.shape[1]] - entries) > _OBSERVATION_ROUNDING).any():
            raise InputError(
                f"Some of these observations show no state of {type(self).__name__} with these arguments. Use the raw "
                "observations of the env that this was built on."
            )
        return state

    # The states.

    @property
    def tables(self) -> Tables:
        return self.graph.tables

    @property
    def n_states(self) -> int:
        return len(self.graph.states)

    def state_numbers(self, state: State) -> Array:
        assert state.number is not None
        return state.number

    def numbered_states(self, numbers: Array, time_left: Array, at_decision: Array) -> State:
        no_levels = np.zeros((numbers.size, 0), np.int64)
        return State(no_levels, time_left, number=numbers, at_decision=at_decision)

    def number_of(self, given: Any) -> int:
        return self.graph.number_of(given)

    def first_state(self, time_left: Array) -> State:
        return self.numbered_states(np.zeros(time_left.size, np.int64), time_left, np.ones(time_left.size, bool))

    def has_failed(self, state: State) -> Array:
        return np.asarray(self.tables.has_failed[state.number])

    def rate_limits(self, state: State) -> Array:
        return np.asarray(self.tables.rate_limits[state.number])

    # The machines and switches.

    @property
    def machines(self) -> int:
        return len(self.wear)

    @property
    def machine_shape(self) -> tuple[int, ...]:
        return (self.machines,) if self.machines > 1 else ()

    @property
    def n_switches(self) -> int:
        return int(math.log2(self.tables.switch_costs.shape[1]))

    @property
    def shared_demand(self) -> float | None:
        return None if self.demand_argument is None else self.demand_argument.demand

    @property
    def demand_terms(self) -> Demand | None:
        return self.demand_argument

    # The sizes of things.

    @cached_property
    def _top_intensities(self) -> Array:
        """Each source's, at the highest rates, shape (states, sources)."""
        intensities = self.tables.intensities.copy()
        intensities[:, : self.machines] *= self.wear_at(self.tables.rate_limits)
        return intensities

    @cached_property
    def top_intensity(self) -> float:
        return float(self._top_intensities.max())

    @property
    def top_intensity_in_words(self) -> str:
        number, source = np.unravel_index(self._top_intensities.argmax(), self._top_intensities.shape)
        method = "shocks" if source < self.machines else "events"
        return f"The intensity of {method}({shown(self.graph.states[number])}) × wear(max_rate)"

    @cached_property
    def most_steps(self) -> int:
        """Jumps may cycle, so no episode is the longest. One in 1e20 is longer than this."""
        if not self.react_to_shocks:
            return self.n_intervals
        mean_jumps = float(self._top_intensities.sum(axis=1).max()) * self.horizon
        return self.n_intervals + int(mean_jumps + 10 * math.sqrt(mean_jumps) + 30)

    @property
    def shocks_to_failure(self) -> int:
        return min(self.n_states, _SPED_UP_SHOCKS // 10)

    @property
    def largest_speed_up(self) -> float:
        top_shocks = float(self._top_intensities[:, : self.machines].max()) * self.horizon
        return max(_SPED_UP_SHOCKS / max(top_shocks, 1e-6), 2.0)

    @cached_property
    def profit_scale(self) -> float:
        top_revenue = float(np.abs(self.revenue([0.0, self.machines * self.max_rate])).max())
        earned = top_revenue * float(np.abs(self.tables.prices).max()) * self.horizon
        least_cost = float(np.abs(self.tables.final_costs).min())
        return max(earned, least_cost, 1e-3 * self.machines * self.cost_scale) / self.machines or 1.0

    @cached_property
    def largest_cost(self) -> float:
        costs = (self.tables.final_costs, self.tables.switch_costs, self.tables.tick_costs)
        return max(float(np.abs(each).max()) for each in costs) / self.machines

    @cached_property
    def cost_scale(self) -> float:
        """Only the cheapest setting of the switches counts, since a huge cost is the usual way to forbid another."""
        costs = (self.tables.final_costs, self.tables.switch_costs.min(axis=1), self.tables.tick_costs)
        return max(float(np.abs(each).max()) for each in costs) / self.machines

    @property
    def least_cost(self) -> float:
        return 0.0

    @cached_property
    def in_continuous_time(self) -> Self:
        """The decision times stay, since switches and ticks happen at them."""
        return replace(self, react_to_shocks=True, random_start=0.0)


@cache
def variant_of_system(system: type[System]) -> type[DeclaredProblem]:
    """The subclass whose arguments are this system's fields. It bears the system's name, for messages."""
    own = {name: argument for name, argument in field_arguments(system).items() if name not in COMMON_ARGUMENTS}
    return type(system.__name__, (DeclaredProblem,), {"system": system, "own_arguments": own})


def forget_graphs() -> None:
    """Have each system asked anew when its next env is made."""
    _graph.cache_clear()


def _rebuilt(system: type[System], arguments: dict[str, Any]) -> DeclaredProblem:
    return variant_of_system(system).parse(arguments)


@lru_cache(maxsize=8)
def _graph(system_class: type[System], field_values: str, max_rate: float) -> StateGraph:
    name = system_class.__name__
    try:
        system = system_class(**as_received(system_class, json.loads(field_values)))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot make {name} from {field_values:.200}: {type(error).__name__}: {error}") from error
    machines = checks.whole(f"{name}.n_machines", system.n_machines, 1, MAX_MACHINES)
    switches = checks.whole(f"{name}.n_switches", system.n_switches, 0, MAX_SWITCHES)
    return enumerate_system(system, machines, switches, max_rate)


def _parse_curves(system: type[System], given: Mapping[str, Any], machines: int, max_rate: float) -> dict[str, Any]:
    """The fields `revenue`, `wear` and `demand_argument`."""
    wear = parse_wear_curves(given["wear"], machines, max_rate, "n_machines")
    revenue = parse_revenue(given["revenue"], machines * max_rate)
    if machines == 1:
        return {"revenue": revenue, "wear": wear, "demand_argument": None}

    subject = f"{system.__name__} has {machines} machines, so"
    if not (isinstance(given["revenue"], Mapping) and "demand" in given["revenue"]):
        raise InputError(
            f'{subject} its revenue must be a demand, such as {{"demand": 1.5, "penalty": 1, "bonus": 0}}.'
        )
    demand = parse_demand("revenue", given["revenue"])
    if demand.bonus > demand.penalty:
        raise InputError(f"{subject} the bonus ({demand.bonus:g}) must be at most the penalty ({demand.penalty:g}).")
    if not all(curve.is_convex or curve.is_concave for curve in wear):
        raise InputError(f"{subject} each wear curve must be convex or concave.")
    return {"revenue": revenue, "wear": wear, "demand_argument": demand}
