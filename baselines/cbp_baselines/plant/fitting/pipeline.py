"""`fit`: from a wear log to estimates, what they cannot tell, and a scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.fitting import fit_warnings
from cbp_baselines.plant.fitting.findings import findings
from cbp_baselines.plant.fitting.intervals import Range
from cbp_baselines.plant.fitting.result import ASK_FOR_WEAR, Fit
from cbp_baselines.plant.fitting.scenario import check_arguments, fitted_scenario, left_at_defaults
from cbp_baselines.plant.logs.lives import LogFormat, read_log
from cbp_baselines.progress import track_progress
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.curves import Curve, parse_wear

_FROM_THE_LOG = {"base_rate", "prior_mean", "prior_cv", "failure_level", "observe_base_rate"}


def fit(
    log: Any,
    *,
    time: str = "time",
    rate: str = "rate",
    wear: str = "wear",
    unit: str | None = "unit",
    failure_at: float,
    arguments: Mapping[str, Any] | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    new_at: float | None = None,
    starts_new: bool = False,
    wide: bool = False,
    rate_means: str | None = None,
    replacements: str = "guess",
    where: Mapping[str, Any] | Sequence[str] | None = None,
) -> Fit:
    """Estimate the model from a wear log, by maximum likelihood.

    Args:
        log: A DataFrame, or the path of a CSV or Excel file, with a row a reading. Or a list of them, such as a file
            a unit.
        time: The column that holds the time of the reading, as a number or a timestamp.
        rate: The column that holds the production rate. A log without one ran at one rate throughout.
        wear: The column that holds the reading, which moves from `new_at` to `failure_at`.
        unit: The column that holds the unit's name. None or "" means a log of one unit.
        failure_at: The reading at which a unit has failed. It is below a new unit's where the reading falls.
        arguments: The scenario's arguments that a log cannot tell: revenue, costs and the horizon. A `wear` curve
            that is already known is used, not estimated. `max_rate` defaults to the highest rate in the log.
        dates: "day-first", "month-first" or "year-first", where the dates leave their order open.
        decimal: "point" or "comma", where the numbers leave their decimal mark open.
        time_unit: What timestamps are counted in: "seconds", "minutes", "hours" (the default), "days" or "weeks".
            For times that are numbers, it only names their unit.
        sheet: The sheet to read, where several in a workbook hold a log.
        new_at: The reading of a new unit. By default it is guessed from the first readings.
        starts_new: Whether each unit is new at time 0, which has no row.
        wide: Whether the log has a column of readings for each unit.
        rate_means: "before" for the rate since the unit's previous row (the default), "after" for that until its next
            row, or "total" for a cumulative counter.
        replacements: The column that marks replacements, or "guess", or "none".
        where: Only the rows with these values, as a dict by column or a list of "COLUMN=VALUE".

    Returns:
        The estimates with their intervals, how they compare with the lives in the log, any warnings, and the scenario.

    Raises:
        InputError: If the log cannot be read, is ambiguous or holds too little to fit, or an argument is invalid.

    Example:
        >>> from cbp_baselines import fit
        >>> from cbp_baselines.plant.made_up_log import simulate_log
        >>> log = simulate_log(units=30, wear_power=2.0)
        >>> list(log.columns)
        ['unit', 'time', 'rate', 'wear']
        >>> found = fit(log, failure_at=0.4, arguments={"horizon": 900})
        >>> round(found.wear_power)
        2
        >>> found.defaults
        ['revenue', 'preventive_cost', 'corrective_cost']
    """
    failure_at = checks.number("failure_at", failure_at, -checks.LARGEST)
    arguments = dict(arguments or {})
    clashes = _FROM_THE_LOG.intersection(arguments)
    if clashes:
        raise InputError(f"{min(clashes)} comes from the log, so it cannot be set here. Edit the scenario afterwards.")

    log_format = LogFormat(
        time=time,
        rate=rate,
        wear=wear,
        unit=unit,
        dates=dates,
        decimal=decimal,
        time_unit=time_unit,
        sheet=sheet,
        new_at=new_at,
        starts_new=starts_new,
        wide=wide,
        rate_means=rate_means,
        replacements=replacements,
        where=where,
    )
    with track_progress("Fitting"):
        wear_log = read_log(log, log_format, failure_at)
        rates_seen = _rates_seen(wear_log.rows)
        arguments = {"max_rate": max(rates_seen), **arguments}
        check_arguments(arguments)
        wear_curve = _given_wear_curve(arguments, rates_seen)

        # The search tries wild parameters, and turns back from them.
        with np.errstate(all="ignore"), track_progress("Fitting the model") as show:
            found = findings(wear_log, wear_curve, failure_at, rates_seen, show)
    found = replace(found, defaults=left_at_defaults(arguments))
    found = replace(found, warnings=[*found.warnings, *fit_warnings.of_scenario(found, arguments)])
    return replace(found, scenario=fitted_scenario(found, arguments, wear_log.stored_format))


def _rates_seen(rows: pd.DataFrame) -> Range:
    rates = rows["rate"][(rows["rate"] > 0) & (rows["elapsed"] > 0)]
    if rates.empty:
        raise InputError("No unit runs at a positive rate between two readings. Check --unit, --time and --rate.")
    return float(rates.min()), float(rates.max())


def _given_wear_curve(arguments: dict[str, Any], rates_seen: Range) -> Curve | None:
    """The wear curve among the arguments, or None where its power is to be estimated."""
    lowest, highest = rates_seen
    if "wear" in arguments:
        # A power is valid in any units of the rate, since the scenario rescales it.
        is_power = isinstance(arguments["wear"], Mapping) and "power" in arguments["wear"]
        return parse_wear("wear", arguments["wear"], 1.0 if is_power else max(highest, arguments["max_rate"]))
    if highest - lowest <= 1e-9 * highest:
        raise InputError(
            f"Every unit ran at rate {lowest:g}, so the power of the wear curve cannot be estimated. {ASK_FOR_WEAR}"
        )
    return None


def defaults_sentence(names: list[str]) -> list[str]:
    """A warning that names the defaults, or none."""
    if not names:
        return []
    return [f"Still at the defaults of CBP-v0: {', '.join(names)}. The advice rests on them, so give yours with --set."]
