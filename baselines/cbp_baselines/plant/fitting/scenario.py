"""A fit's estimates and the user's arguments, as a scenario."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from cbp_baselines.plant.fitting.result import ESTIMATES, Fit
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.scenario import Scenario

POWERS = (0.01, 20)
_ECONOMICS = ("revenue", "preventive_cost", "corrective_cost", "horizon")
_LARGEST_WEAR = 1e12  # at the maximum rate, and its inverse is the smallest


def check_arguments(arguments: Mapping[str, Any]) -> Scenario:
    """Refuse a bad argument before the search. The result has stand-ins for the base rate and the wear curve."""
    scenario = Scenario("CBP-v0", {**arguments, "base_rate": checks.SMALLEST, "wear": {"power": min(POWERS)}})
    scenario.problem  # noqa: B018 (building the problem checks every argument)
    return scenario


def left_at_defaults(arguments: Mapping[str, Any]) -> list[str]:
    given = set(arguments)
    if arguments.get("maintenance_cost") is not None:
        given |= {"preventive_cost", "corrective_cost"}
    return [name for name in _ECONOMICS if name not in given]


def has_wear_curve(found: Fit, arguments: Mapping[str, Any]) -> bool:
    """Whether one was given, or the estimated power is a valid one."""
    return "wear" in arguments or min(POWERS) <= (found.wear_power or 0) <= max(POWERS)


def fitted_scenario(found: Fit, arguments: Mapping[str, Any], log_format: Mapping[str, Any]) -> Scenario | None:
    """None where there is no wear curve. `log_format` is how a later log is to be read."""
    if not has_wear_curve(found, arguments):
        return None
    # Where the levels are capped, larger and rarer shocks keep the speed of wear.
    shock_size = found.level_size
    wear, factor = _well_scaled(arguments.get("wear", {"power": found.wear_power}), arguments["max_rate"])
    base_rate = found.base_rate * (found.shock_size / shock_size) * factor
    if found.units_differ:
        env_id = "CBP-Unknown-v0"
        rate_arguments = {"prior_mean": base_rate, "prior_cv": found.prior_cv}
    else:
        env_id = "CBP-v0"
        rate_arguments = {"base_rate": base_rate}
    fitted = {**rate_arguments, "failure_level": found.failure_level, "wear": wear}
    given = {name: value for name, value in arguments.items() if name != "wear"}
    units = {"time": found.time_unit} if found.time_unit else {}
    table = _fit_table(found, shock_size, log_format)
    scenario = Scenario(env_id, {**fitted, **given}, units, table, found.inspect_every)
    try:
        scenario.problem  # noqa: B018
    except InputError as error:
        raise InputError(
            f"The fit gives no valid scenario. {error} Rescale the log's rates or times if need be."
        ) from None
    return scenario


def _well_scaled(wear: Any, max_rate: float) -> tuple[Any, float]:
    """A power whose values are too large or too small is made 1 at `max_rate`. The factor goes into the base rate."""
    if not (isinstance(wear, Mapping) and "power" in wear):
        return wear, 1.0
    top = wear.get("scale", 1) * max_rate ** wear["power"]
    if 1 / _LARGEST_WEAR <= top <= _LARGEST_WEAR:
        return wear, 1.0
    return {"power": wear["power"], "scale": max_rate ** -wear["power"]}, top


def _fit_table(found: Fit, shock_size: float, log_format: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario's `[fit]` table. `shock_size` is the steady wear of one of the scenario's levels."""
    table: dict[str, Any] = {
        "trusted": found.trusted,
        "warnings": found.warnings,
        "shock_size": shock_size,
        "new_at": found.new_at,
        "failure_at": found.failure_at,
        "reading_noise": found.reading_noise,
        "rates_seen": list(found.rates_seen),
        "defaults": found.defaults,
        "uncertainty": asdict(found.uncertainty),
    }
    if found.wear_scale:
        table["wear_scale"] = [list(knot) for knot in found.wear_scale]
    for name in ESTIMATES:
        interval = getattr(found, f"{name}_interval")
        if interval:
            table[f"{name}_interval"] = list(interval)
    if log_format:
        table["log"] = dict(log_format)
    return table
