"""Machines that share a demand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from cbp_gym.arrays import Array
from cbp_gym.dynamics.episodes import Episodes
from cbp_gym.dynamics.packed_model import Model
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.arguments import Argument
from cbp_gym.model.curves import Demand, demand_curve, parse_wear_curves
from cbp_gym.model.problem import Problem
from cbp_gym.model.sensor import Layout, Sensor
from cbp_gym.model.state import State
from cbp_gym.variants.entries import (
    decode_level,
    decode_time,
    inverse_levels_left_entry,
    level_entry,
    shared_scales,
    time_entry,
)
from cbp_gym.variants.known_rate import NEEDS_ONE_KNOWN_MACHINE, NEEDS_PRIOR

PER_MACHINE = ("level", "inverse_levels_left", "base_rate")
STRIDE = len(PER_MACHINE)
_LEVEL, _INVERSE_LEVELS_LEFT, _BASE_RATE = range(STRIDE)


class FleetSensor:
    """Shows each machine's level and its base rate as a share of the largest, and then the time left."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.layout = Layout(
            per_machine=PER_MACHINE, machines=problem.machines, entries=("time_left",), scales=shared_scales(problem)
        )

    @staticmethod
    def write(model: Model, episodes: Episodes, out: Array) -> None:
        for row in range(episodes.rows):
            for machine in range(model.machines):
                level = episodes.level[machine, row]
                first = STRIDE * machine
                out[row, first + _LEVEL] = level_entry(model, level)
                out[row, first + _INVERSE_LEVELS_LEFT] = inverse_levels_left_entry(model, level)
                out[row, first + _BASE_RATE] = model.relative_base_rates[machine]
            out[row, STRIDE * model.machines] = time_entry(model, episodes.time_left[row])

    def decode(self, observations: Array) -> State:
        level = decode_level(self._problem.failure_level, self.layout.read(observations, "level"))
        time_left = decode_time(self._problem, self.layout.read(observations, "time_left"))
        return State(level, time_left)


def parse_fleet(given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
    """The fields that describe the machines and their demand."""
    base_rates = checks.listed("base_rates", given["base_rates"], 1, checks.MAX_MACHINES, "rates, one a machine")
    machines = len(base_rates)
    demand = checks.number("demand", given["demand"])
    penalty = checks.number("penalty", given["penalty"])
    bonus = checks.number("bonus", given["bonus"])
    if bonus > penalty:
        raise InputError(
            f"bonus ({bonus:g}) must be at most penalty ({penalty:g}). Otherwise revenue is not concave "
            "in the total rate, and neither the fleet's solver nor its bound holds."
        )
    return {
        "wear": parse_wear_curves(given["wear"], machines, max_rate, "base_rates"),
        "base_rates": tuple(checks.positive(f"base_rates[{i}]", rate) for i, rate in enumerate(base_rates)),
        "revenue": demand_curve(demand, penalty, bonus, machines * max_rate),
        "demand": demand,
        "penalty": penalty,
        "bonus": bonus,
    }


@dataclass(frozen=True, kw_only=True)
class Fleet(Problem):
    """Machines whose total rate earns `bonus·(total − demand)⁺ − penalty·(demand − total)⁺`.

    Attributes:
        demand: The total rate that is wanted (the paper's D).
        penalty: The cost of each unit of shortfall (p).
        bonus: The revenue of each unit of surplus (b).
    """

    demand: float
    penalty: float
    bonus: float

    own_arguments: ClassVar[dict[str, Argument]] = {
        "base_rates": Argument([1, 1], "Each machine's shocks per unit of time where its wear curve is 1."),
        "demand": Argument(1.5, "The total rate that is wanted."),
        "penalty": Argument(1, "The cost of each unit of shortfall, per unit of time."),
        "bonus": Argument(0, "The revenue of each unit of surplus, per unit of time. At most the penalty."),
    }
    foreign_arguments: ClassVar[dict[str, str]] = {
        **NEEDS_PRIOR,
        **NEEDS_ONE_KNOWN_MACHINE,
        "base_rate": "a fleet takes base_rates, a list with one a machine",
        "revenue": "a fleet's revenue is set by demand, penalty and bonus",
    }
    ends_at_failure: ClassVar[bool] = False

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        return parse_fleet(given, max_rate)

    def _own_to_arguments(self) -> dict[str, Any]:
        return {
            "base_rates": list(self.base_rates),
            "demand": self.demand,
            "penalty": self.penalty,
            "bonus": self.bonus,
            "wear": self.wear_argument,
        }

    def _make_sensor(self) -> Sensor:
        return FleetSensor(self)

    @property
    def machine_shape(self) -> tuple[int, ...]:
        return (self.machines,)

    @property
    def shared_demand(self) -> float:
        return self.demand

    @property
    def demand_terms(self) -> Demand:
        return Demand(self.demand, self.penalty, self.bonus)

    @property
    def kinds(self) -> list[list[int]]:
        """The machines, grouped with those that have the same base rate and wear curve."""
        groups: dict[tuple[float, int], list[int]] = {}
        for curve_number, machines in enumerate(self._machines_by_curve.values()):
            for machine in machines:
                groups.setdefault((self.base_rates[machine], curve_number), []).append(machine)
        return list(groups.values())

    def subfleet(self, machines: Sequence[int]) -> "Fleet":
        """These machines, with the same demand a machine."""
        demand = self.demand * len(machines) / self.machines
        return replace(
            self,
            base_rates=tuple(self.base_rates[machine] for machine in machines),
            wear=tuple(self.wear[machine] for machine in machines),
            revenue=demand_curve(demand, self.penalty, self.bonus, len(machines) * self.max_rate),
            demand=demand,
        )
