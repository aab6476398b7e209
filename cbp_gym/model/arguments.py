"""The arguments that every variant takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cbp_gym.errors import InputError
from cbp_gym.model import checks


@dataclass(frozen=True)
class Argument:
    """An argument of an env. `help()` on the env shows both fields."""

    default: Any
    meaning: str


TWO_COSTS = ("preventive_cost", "corrective_cost")
REVENUE = Argument({"power": 0.5}, "The curve of revenue per unit of time at each production rate.")

SHARED_ARGUMENTS = {
    "failure_level": Argument(10, "The wear level at which a machine has failed. Each shock adds one level."),
    "horizon": Argument(15, "The time to the planned maintenance."),
    "max_rate": Argument(1, "The largest production rate of a machine."),
    "wear": Argument({"power": 2}, "The curve that multiplies the base rate at each production rate."),
    "preventive_cost": Argument(1, "What a working machine pays at the maintenance."),
    "corrective_cost": Argument(5, "What a failed machine pays."),
    "maintenance_cost": Argument(None, "A cost for each level from 0 to failure, in place of those two."),
    "n_intervals": Argument(30, "The number of evenly spaced decision times."),
    "react_to_shocks": Argument(True, "Whether a shock is a decision time too. If not, inspection is periodic."),
    "n_rates": Argument(None, "Allow only this many evenly spaced rates, which makes the actions discrete."),
    "random_start": Argument(0, "The share of episodes that begin in a random state. It never affects a score."),
}

# Where to go for an argument that only the ids with maintenance take
IDS_BY_ARGUMENT = {
    **dict.fromkeys(("lead_time", "repair_time", "setup_cost"), "CBP-Maintenance-v0 or CBP-FleetMaintenance-v0"),
    **dict.fromkeys(("prices", "rate_limits", "market_intensities"), "CBP-Market-v0 or CBP-FleetMaintenance-v0"),
    "shock_sizes": "CBP-Shocks-v0 or CBP-FleetMaintenance-v0",
    "reading_noise": "CBP-Noisy-v0",
}


def parse_costs(given: Mapping[str, Any], failure_level: int) -> tuple[float, ...]:
    """The maintenance cost at each level from 0 to failure."""
    preventive = checks.number("preventive_cost", given["preventive_cost"])
    corrective = checks.number("corrective_cost", given["corrective_cost"])
    if given["maintenance_cost"] is None:
        if corrective < preventive:
            raise InputError(
                f"corrective_cost ({corrective:g}) must be at least preventive_cost ({preventive:g}): "
                "costs increase with wear."
            )
        return (preventive,) * failure_level + (corrective,)
    size = failure_level + 1
    entries = checks.listed(
        "maintenance_cost", given["maintenance_cost"], size, size, "costs, one a level from 0 to failure_level"
    )
    costs = tuple(checks.number(f"maintenance_cost[{level}]", cost) for level, cost in enumerate(entries))
    for level in range(failure_level):
        if costs[level + 1] < costs[level]:
            raise InputError(f"maintenance_cost must be increasing, but it falls after level {level}.")
    return costs


def merged_arguments(arguments: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` on top of `arguments`. A cost that a list among those would hide is refused."""
    merged = {**arguments, **changes}
    keeps_cost_list = merged.get("maintenance_cost") is not None and "maintenance_cost" not in changes
    for name in TWO_COSTS:
        if keeps_cost_list and name in changes:
            raise InputError(f"{name} has no effect beside the scenario's maintenance_cost. Change that list.")
    return merged


def costs_to_arguments(costs: tuple[float, ...], has_two_costs: bool) -> dict[str, Any]:
    """The inverse of `parse_costs`."""
    if has_two_costs:
        return {"preventive_cost": costs[0], "corrective_cost": costs[-1]}
    return {"maintenance_cost": list(costs)}
