"""From a user's arguments to the system."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from cbp_gym.declared.graph import MAX_ENTRIES, MAX_MACHINES
from cbp_gym.declared.search import MAX_STATES, MAX_TRANSITIONS
from cbp_gym.errors import InputError
from cbp_gym.maintenance.market import parse_market
from cbp_gym.maintenance.system import MaintenanceSystem
from cbp_gym.model import checks
from cbp_gym.model.arguments import Argument, parse_costs

FEATURE_ARGUMENTS = {
    "lead_time": Argument(None, "Each machine has a switch that orders its maintenance, which begins this much later."),
    "repair_time": Argument(0, "With a lead_time, for how long the machine is then off."),
    "setup_cost": Argument(0, "With a lead_time, a cost for each decision time at which any machine is renewed."),
    "prices": Argument([1], "The factor on the revenue in each state of a market, or of the weather."),
    "rate_limits": Argument(None, "The highest rate in each of those states."),
    "market_intensities": Argument(None, "The matrix of their jumps. With None they take turns, an interval each."),
    "shock_sizes": Argument([1], "The probabilities that a shock adds 1, 2, … levels."),
}

_TIME_ROUNDING = 1e-6  # Of an interval
_PROBABILITY_ROUNDING = 1e-6


def parse_system(given: Mapping[str, Any], base_rates: tuple[float, ...], interval: float) -> MaintenanceSystem:
    failure_level = checks.whole("failure_level", given["failure_level"], 1, checks.MAX_LEVELS)
    has_orders = given["lead_time"] is not None
    system = MaintenanceSystem(
        base_rates=base_rates,
        costs=parse_costs(given, failure_level),
        shock_sizes=_parse_shock_sizes(given["shock_sizes"]),
        lead_intervals=_intervals_in("lead_time", given["lead_time"], interval) if has_orders else None,
        repair_intervals=_intervals_in("repair_time", given["repair_time"], interval) if has_orders else 0,
        setup_cost=checks.number("setup_cost", given["setup_cost"]),
        market=parse_market(given, len(base_rates)),
    )
    _check_size(system)
    return system


def _intervals_in(name: str, given: Any, interval: float) -> int:
    intervals = checks.number(name, given) / interval
    if abs(intervals - round(intervals)) > _TIME_ROUNDING:
        below = int(intervals) * interval
        raise InputError(
            f"{name} ({given:g}) must be a whole number of intervals, and horizon / n_intervals is {interval:.9g}. "
            f"Use {below:.9g} or {below + interval:.9g}, or change n_intervals."
        )
    return round(intervals)


def _parse_shock_sizes(given: Any) -> tuple[float, ...]:
    listed = checks.listed("shock_sizes", given, 1, checks.MAX_LEVELS, "the probabilities of 1, 2, … levels")
    sizes = tuple(checks.number(f"shock_sizes[{place}]", each) for place, each in enumerate(listed))
    if abs(sum(sizes) - 1) > _PROBABILITY_ROUNDING:
        raise InputError(
            f"shock_sizes add up to {sum(sizes):.9g}, and must add up to 1: they are the probabilities that a shock "
            "adds 1, 2, … levels. Divide each by their sum."
        )
    return sizes


def _check_size(system: MaintenanceSystem) -> None:
    """Refuse at once what enumerating the system would refuse after a long wait."""
    machines = system.n_machines
    states = ((system.failure_level + 1) * (system.whole_wait + 1)) ** machines * system.market.size
    count = f"{states:,}" if states < 10**15 else f"{Decimal(states):.3g}"
    subject = f"With {machines:,} machine{'s' * (machines > 1)} this env has {count} states"
    remedy = "Use fewer machines, levels or prices, or fewer intervals in lead_time and repair_time."
    if states > MAX_STATES:
        raise InputError(f"{subject}, over the limit of {MAX_STATES:,}. {remedy}")
    if machines > MAX_MACHINES:
        raise InputError(f"{subject}, and the limit is {MAX_MACHINES} machines. CBP-Fleet-v0 takes more.")

    market_jumps = np.count_nonzero(system.market.intensities or 0) / system.market.size
    transitions = states * (machines * len(system.shock_sizes) + market_jumps + 2**system.n_switches + 1)
    if transitions > MAX_TRANSITIONS:
        raise InputError(
            f"{subject} and {transitions:,.0f} transitions, over the limit of {MAX_TRANSITIONS:,}. {remedy}"
        )
    entries = states * (machines * len(system.machine_entries) + len(system.market_entries))
    if entries > MAX_ENTRIES:
        raise InputError(f"{subject}, whose observations pass the limit of {MAX_ENTRIES:,} numbers. {remedy}")
