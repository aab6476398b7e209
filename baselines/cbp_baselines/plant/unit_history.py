"""What one unit's own log says about its state."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cbp_baselines.plant.logs.lives import LogFormat, read_log
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.scenario import Scenario


@dataclass(frozen=True)
class History:
    """The last reading of the unit's current life, that life's exposure, and what a reader should know."""

    last_reading: float
    exposure: float
    warnings: list[str]


def level_of(scenario: Scenario, wear: Any) -> int:
    """The level nearest to a reading. Rounding down instead can lose half the profit, by running one shock too far."""
    failure_level = scenario.problem.failure_level
    fit = scenario.fit
    if not fit:
        return checks.whole("wear, which counts levels here,", wear, 0, failure_level)
    lowest = -5 * fit.get("reading_noise", 0)  # Noise can read below 0.
    wear = max(checks.number("wear", wear, lowest), 0)
    if wear >= fit["failure_at"]:
        return failure_level
    return min(math.floor(wear / fit["shock_size"] + 0.5), failure_level - 1)


def read_history(
    scenario: Scenario, log: Any, unit_name: str | None, options: dict[str, Any], wear_is_given: bool
) -> History:
    """`options` are `advise`'s for the log. Unless the wear is given, the history stops at the last reading."""
    problem = scenario.problem
    assert problem.prior is not None
    failure_at = scenario.fit.get("failure_at", problem.failure_level)
    optional_unit = unit_name is None and "unit" not in options
    read = read_log(log, _log_format(scenario, options), failure_at, optional_unit=optional_unit)
    rows = _rows_of_unit(read.rows, unit_name)
    life = rows[rows["life"] == rows["life"].iloc[-1]]
    readings = life["wear"].dropna().clip(lower=0)
    if readings.empty:
        raise InputError("The unit's log has no wear reading. Add one.")
    warnings = list(read.warnings)
    if len(life) < len(rows):
        warnings.append(f"The unit is taken to have been replaced at line {life['line'].iloc[0]} of the log.")
    if not wear_is_given and readings.index[-1] != life.index[-1]:
        life = life.loc[: readings.index[-1]]
        warnings.append(f"The last reading is on line {life['line'].iloc[-1]}: the unit has run since.")
    periods = life.loc[readings.index[0] :].iloc[1:].query("elapsed > 0")
    without_rate = periods["line"][periods["rate"].isna()]
    if len(without_rate):
        raise InputError(f"Line {without_rate.iloc[0]} of the log has no valid rate. Fill it in.")
    # Wear from before the first reading is taken to have come at the usual speed.
    first_level = level_of(scenario, _as_wear(scenario, readings.iloc[0]))
    earlier_exposure = float(problem.prior.usual_exposure(first_level))
    logged_exposure = float(problem.wear[0](periods["rate"]) @ periods["elapsed"])
    return History(_as_wear(scenario, readings.iloc[-1]), earlier_exposure + logged_exposure, warnings)


def _log_format(scenario: Scenario, options: dict[str, Any]) -> LogFormat:
    """`advise` has a `wear` of its own, so it names that column with `wear_column`."""
    fields = {("wear_column" if field == "wear" else field): field for field in vars(LogFormat())}
    for option in options:
        if option not in fields:
            raise unknown_name("argument", option, fields)
    given = {fields[option]: value for option, value in options.items()}
    return LogFormat(**{"time_unit": scenario.units.get("time"), **given})


def _rows_of_unit(rows: pd.DataFrame, name: str | None) -> pd.DataFrame:
    units = rows["unit"].astype(str)
    if name is None:
        if units.nunique() > 1:
            raise InputError(f"The log holds {units.nunique():,} units. Name the one to advise with --unit-name.")
        return rows
    is_named = units.str.casefold() == str(name).casefold()
    if not is_named.any():
        raise unknown_name("unit", name, units.unique()[:30])
    return rows[is_named]


def _as_wear(scenario: Scenario, reading: float) -> float:
    """Without a fit, readings count levels."""
    return float(reading) if scenario.fit else min(round(reading), scenario.problem.failure_level)
