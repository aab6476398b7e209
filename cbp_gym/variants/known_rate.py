"""One machine whose base rate is known."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined
from cbp_gym.dynamics.episodes import Episodes
from cbp_gym.dynamics.packed_model import Model
from cbp_gym.model import checks
from cbp_gym.model.arguments import REVENUE, Argument
from cbp_gym.model.curves import parse_revenue, parse_wear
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

MACHINE_ENTRIES = ("level", "time_left", "inverse_levels_left")
_LEVEL, _TIME_LEFT, _INVERSE_LEVELS_LEFT, _WIDTH = range(4)

UNCAPPED_ARGUMENTS = {
    "base_rate": Argument(1, "Shocks per unit of time where the wear curve is 1."),
    "revenue": REVENUE,
}
NEEDS_PRIOR = dict.fromkeys(
    ("prior_mean", "prior_cv", "observe_base_rate"),
    "it belongs to CBP-Unknown-v0, whose prior takes the place of base_rate",
)
NEEDS_FLEET = dict.fromkeys(
    ("base_rates", "demand", "penalty", "bonus"),
    'it belongs to CBP-Fleet-v0. One machine takes base_rate and revenue={"demand": D, "penalty": p, "bonus": b}',
)
NEEDS_ONE_KNOWN_MACHINE = {
    "max_failure_probability": "a cap on risk is solved only for one known machine in view, as in CBP-Safe-v0",
}


@inlined
def write_machine(model: Model, episodes: Episodes, out: Array, row: int) -> None:
    """Write `MACHINE_ENTRIES` at the start of `out[row]`."""
    level = episodes.level[0, row]
    out[row, _LEVEL] = level_entry(model, level)
    out[row, _TIME_LEFT] = time_entry(model, episodes.time_left[row])
    out[row, _INVERSE_LEVELS_LEFT] = inverse_levels_left_entry(model, level)


def decode_machine(problem: Problem, observations: Array) -> State:
    """The level and the time left, from any observations that hold `MACHINE_ENTRIES`."""
    level = decode_level(problem.failure_level, problem.layout.read(observations, "level"))
    time_left = decode_time(problem, problem.layout.read(observations, "time_left"))
    return State(level[:, None], time_left)


class MachineSensor:
    """Shows one machine's level and the time left."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        info = Layout.info if problem.max_failure_probability is None else (*Layout.info, "cost")
        self.layout = Layout(entries=MACHINE_ENTRIES, scales=shared_scales(problem), info=info)

    @staticmethod
    def write(model: Model, episodes: Episodes, out: Array) -> None:
        table = out.reshape((episodes.rows, _WIDTH))  # Only a constant stride is vectorised.
        for row in range(episodes.rows):
            write_machine(model, episodes, table, row)

    def decode(self, observations: Array) -> State:
        return decode_machine(self._problem, observations)


def parse_machine(given: Mapping[str, Any], max_rate: float, rate_name: str) -> dict[str, Any]:
    """The fields of one machine, whose base rate is the argument `rate_name`."""
    return {
        "base_rates": (checks.positive(rate_name, given[rate_name]),),
        "revenue": parse_revenue(given["revenue"], max_rate),
        "wear": (parse_wear("wear", given["wear"], max_rate),),
    }


def curves_to_arguments(problem: Problem) -> dict[str, Any]:
    return {"revenue": problem.revenue.to_argument(), "wear": problem.wear[0].to_argument()}


@dataclass(frozen=True, kw_only=True)
class KnownRate(Problem):
    """One machine whose base rate is known."""

    own_arguments: ClassVar[dict[str, Argument]] = {
        **UNCAPPED_ARGUMENTS,
        "max_failure_probability": Argument(None, "A cap on the chance of a failure. It adds `cost` to the info."),
    }
    foreign_arguments: ClassVar[dict[str, str]] = {**NEEDS_PRIOR, **NEEDS_FLEET}

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        cap = given.get("max_failure_probability")
        if cap is not None:
            cap = checks.number("max_failure_probability", cap, 0, 1)
        return {**parse_machine(given, max_rate, "base_rate"), "max_failure_probability": cap}

    def _own_to_arguments(self) -> dict[str, Any]:
        arguments = {"base_rate": self.base_rates[0], **curves_to_arguments(self)}
        if self.max_failure_probability is not None:
            arguments["max_failure_probability"] = self.max_failure_probability
        return arguments

    def _make_sensor(self) -> Sensor:
        return MachineSensor(self)
