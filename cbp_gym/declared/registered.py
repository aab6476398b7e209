"""A user's system as a `Problem`: its fields are the arguments."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, ClassVar

from cbp_gym import files
from cbp_gym.declared.fields import REQUIRED, as_received, checked_field, field_arguments, is_plain
from cbp_gym.declared.graph import MAX_MACHINES, MAX_SWITCHES, StateGraph, enumerate_system
from cbp_gym.declared.problem import DeclaredProblem, check_shareable
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.arguments import REVENUE, SHARED_ARGUMENTS, Argument
from cbp_gym.model.curves import parse_demand, parse_revenue, parse_wear_curves
from cbp_gym.model.problem import STEP_ARGUMENTS
from cbp_gym.system import System

COMMON_ARGUMENTS = {
    "revenue": REVENUE,
    **{name: SHARED_ARGUMENTS[name] for name in ("wear", *STEP_ARGUMENTS)},
}


@dataclass(frozen=True, kw_only=True)
class RegisteredProblem(DeclaredProblem):
    """Each `System` has a subclass of its own, from `variant_of_system`.

    Attributes:
        own_values: The JSON of the arguments that are the system's own.
    """

    own_values: str

    system: ClassVar[type[System]]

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

    def _own_to_arguments(self) -> dict[str, Any]:
        revenue = self.revenue.to_argument() if self.demand_argument is None else self.demand_argument._asdict()
        return {**json.loads(self.own_values), "revenue": revenue, "wear": self.wear_argument}

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.system, self.to_arguments())


@cache
def variant_of_system(system: type[System]) -> type[RegisteredProblem]:
    """The subclass whose arguments are this system's fields. It bears the system's name, for messages."""
    own = {name: argument for name, argument in field_arguments(system).items() if name not in COMMON_ARGUMENTS}
    return type(system.__name__, (RegisteredProblem,), {"system": system, "own_arguments": own})


def forget_graphs() -> None:
    """Have each system asked anew when its next env is made."""
    _graph.cache_clear()


def _rebuilt(system: type[System], arguments: dict[str, Any]) -> RegisteredProblem:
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
    check_shareable(subject, wear)
    return {"revenue": revenue, "wear": wear, "demand_argument": demand}
