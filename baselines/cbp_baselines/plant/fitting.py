"""`fit`: from a wear log to estimates, what they cannot tell, and a scenario."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant import fit_warnings
from cbp_baselines.plant.estimation import estimate
from cbp_baselines.plant.intervals import Range
from cbp_baselines.plant.logs.lives import Log, LogFormat, read_log
from cbp_baselines.plant.scaling import scale_log
from cbp_baselines.plant.trend import trend_z
from cbp_gym import files
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.curves import Curve, parse_wear
from cbp_gym.model.scenario import Scenario

MAX_FITTED_LEVELS = 200
ESTIMATES = ("wear_power", "base_rate", "shock_size", "prior_cv", "reading_noise")
_MIN_POWER = 0.01
_MAX_POWER = 20
_FROM_THE_LOG = {"base_rate", "prior_mean", "prior_cv", "failure_level", "observe_base_rate"}
_ECONOMICS = ("revenue", "preventive_cost", "corrective_cost", "horizon")
_ASK_FOR_WEAR = """Give the wear curve with --set 'wear={"power": 2}', or in Python with arguments={"wear": ...}."""


@dataclass(frozen=True)
class Fit:
    """What `fit` found: estimates in the log's units, each with its 95% interval as `(low, high)`, and a scenario.

    Attributes:
        wear_power: The power of the wear curve. For a given curve it is that curve's power, or None if it has none.
        wear_power_interval: Its interval, or None where the curve was given.
        base_rate: The mean unit's shocks per unit of time, where the wear curve is 1.
        base_rate_interval: Its interval. The upper end is infinite where the log does not bound it.
        shock_size: The wear that one shock adds.
        shock_size_interval: Its interval.
        prior_cv: The coefficient of variation of the base rate between units.
        prior_cv_interval: Its interval, or None for a log of one unit.
        reading_noise: The standard deviation of a reading around the true wear.
        reading_noise_interval: Its interval.
        failure_level: The number of shocks to failure: `failure_at / shock_size`, rounded, from 1 to 200.
        failure_at: The wear at which a unit has failed, as given.
        rates_seen: The lowest and the highest positive production rate in the log.
        trend_z: A z-score that is positive where wear speeds up as it grows, and negative where it slows down.
        units: The number of units fitted. A replacement counts as a new unit.
        rows_read: The number of rows in the log.
        time_unit: The name of the unit of time, or None where the times are numbers and none was given.
        left_out: What was left out of the fit, counted by reason.
        kept: What was unusual but kept, counted by kind.
        defaults: The names of the arguments that no log can tell and that were not given.
        warnings: Sentences on what to doubt in the log or in the fit.
        scenario: Goes wherever an env goes. It is None where the estimated power is not a valid one.
        rows: The log as it was read, with the columns `unit`, `life`, `time`, `elapsed`, `rate`, `wear` and `line`.
            The fit adds each row's `exposure`, and each reading's `predicted` value and standardised `surprise`.

    Example:
        >>> from cbp_baselines import fit
        >>> from cbp_baselines.plant.made_up_log import simulate_log
        >>> found = fit(simulate_log(shock_size=0.02), failure_at=0.4)
        >>> low, high = found.shock_size_interval
        >>> low < 0.02 < high
        True
        >>> found.units_differ
        False
        >>> found.to_dict()["id"]
        'CBP-v0'
        >>> found.save("pumps.toml")
    """

    wear_power: float | None
    wear_power_interval: Range | None
    base_rate: float
    base_rate_interval: Range
    shock_size: float
    shock_size_interval: Range
    prior_cv: float
    prior_cv_interval: Range | None
    reading_noise: float
    reading_noise_interval: Range
    failure_level: int
    failure_at: float
    rates_seen: Range
    trend_z: float
    units: int
    rows_read: int
    time_unit: str | None
    left_out: dict[str, int]
    kept: dict[str, int]
    defaults: list[str]
    warnings: list[str]
    scenario: Scenario | None = field(repr=False)
    rows: pd.DataFrame = field(repr=False, compare=False)

    @property
    def units_differ(self) -> bool:
        """Whether the interval of `prior_cv` excludes 0. The scenario then has an unknown base rate."""
        if self.prior_cv_interval is None:
            return False
        low, _ = self.prior_cv_interval
        return low > 0

    def to_dict(self) -> dict[str, Any]:
        """The estimates and findings in JSON's types.

        Returns:
            The scenario's `id`, and every field but `scenario` and `rows`. An open end of an interval is None.
        """
        scenario_id = self.scenario.id if self.scenario else None
        shown = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        return dict(files.plain({"id": scenario_id, **shown}))

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write the scenario as a TOML file.

        Args:
            path: The file to write.
            overwrite: Whether to replace a file that is already there.

        Raises:
            InputError: If there is no scenario, or the file exists and `overwrite` is false.
        """
        if self.scenario is None:
            raise InputError(f"There is no scenario to save. {_ASK_FOR_WEAR}")
        refuse_to_overwrite(Path(path), overwrite)
        files.write_file(path, self.scenario.to_toml())


def refuse_to_overwrite(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another place, or pass --overwrite to replace it.")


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
) -> Fit:
    """Estimate the model from a wear log, by maximum likelihood.

    Args:
        log: A DataFrame, or the path of a CSV or Excel file, with a row a reading.
        time: The column that holds the time of the reading, as a number or a timestamp.
        rate: The column that holds the production rate since the unit's previous row.
        wear: The column that holds the reading, which counts up to `failure_at`.
        unit: The column that holds the unit's name. None or "" means a log of one unit.
        failure_at: The wear at which a unit has failed, in the log's units.
        arguments: The scenario's arguments that a log cannot tell: revenue, costs and the horizon. A `wear` curve
            that is already known is used, not estimated. `max_rate` defaults to the highest rate in the log.
        dates: "day-first", "month-first" or "year-first", where the dates leave their order open.
        decimal: "point" or "comma", where the numbers leave their decimal mark open.
        time_unit: What timestamps are counted in: "seconds", "minutes", "hours" (the default), "days" or "weeks".
            For times that are numbers, it only names their unit.
        sheet: The sheet to read, where several in a workbook hold a log.

    Returns:
        The estimates with their intervals, any warnings, and the scenario.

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
    failure_at = checks.positive("failure_at", failure_at)
    arguments = dict(arguments or {})
    clashes = _FROM_THE_LOG.intersection(arguments)
    if clashes:
        raise InputError(f"{min(clashes)} comes from the log, so it cannot be set here. Edit the scenario afterwards.")

    log_format = LogFormat(
        time=time, rate=rate, wear=wear, unit=unit, dates=dates, decimal=decimal, time_unit=time_unit, sheet=sheet
    )
    wear_log = read_log(log, log_format, failure_at)
    rates_seen = _rates_seen(wear_log.rows)
    arguments = {"max_rate": max(rates_seen), **arguments}
    # Refuse a bad argument before the search, with a stand-in for the base rate.
    _validate(Scenario("CBP-v0", {**arguments, "base_rate": checks.SMALLEST}))
    wear_curve = _given_wear_curve(arguments, rates_seen)

    found = _estimate(wear_log, wear_curve, failure_at, rates_seen)
    found = replace(found, defaults=_left_at_defaults(arguments))
    found = replace(found, scenario=_scenario(found, arguments))
    return replace(found, warnings=[*found.warnings, *_warnings(found)])


def _validate(scenario: Scenario) -> None:
    scenario.problem  # noqa: B018 (building the problem checks every argument)


def _rates_seen(rows: pd.DataFrame) -> Range:
    rates = rows["rate"][(rows["rate"] > 0) & (rows["elapsed"] > 0)]
    if rates.empty:
        raise InputError("No unit runs at a positive rate between two readings. Check --unit, --time and --rate.")
    return float(rates.min()), float(rates.max())


def _given_wear_curve(arguments: dict[str, Any], rates_seen: Range) -> Curve | None:
    """The wear curve among the arguments, or None where its power is to be estimated."""
    lowest, highest = rates_seen
    if "wear" in arguments:
        return parse_wear("wear", arguments["wear"], max(highest, arguments["max_rate"]))
    if highest - lowest <= 1e-9 * highest:
        raise InputError(
            f"Every unit ran at rate {lowest:g}, so the power of the wear curve cannot be estimated. {_ASK_FOR_WEAR}"
        )
    return None


def _left_at_defaults(arguments: dict[str, Any]) -> list[str]:
    given = set(arguments)
    if arguments.get("maintenance_cost") is not None:
        given |= {"preventive_cost", "corrective_cost"}
    return [name for name in _ECONOMICS if name not in given]


def _estimate(log: Log, wear_curve: Curve | None, failure_at: float, rates_seen: Range) -> Fit:
    """The estimates in the log's units, as yet without the defaults and the scenario."""
    scaled = scale_log(log.rows, wear_curve)
    with np.errstate(all="ignore"):  # The search tries wild parameters, and turns back from them.
        best = estimate(scaled.readings, scaled.log_reference, fits_power=wear_curve is None)
    parameters = best.parameters
    intervals = best.intervals
    rows = log.rows.assign(**scaled.fitted_columns(parameters))
    shock_size = scaled.shock_size(parameters.shock_size)
    warnings = list(log.warnings)
    if not best.converged:
        warnings.append("The search for the best fit did not settle, so treat it with care.")
    return Fit(
        wear_power=parameters.power if wear_curve is None else getattr(wear_curve, "power", None),
        wear_power_interval=_convert_ends(intervals["power"], float) if "power" in intervals else None,
        base_rate=scaled.base_rate(best.log_shock_rate),
        base_rate_interval=_convert_ends(best.log_shock_rate_interval, scaled.base_rate),
        shock_size=shock_size,
        shock_size_interval=_convert_ends(intervals["shock_size"], scaled.shock_size),
        prior_cv=math.sqrt(parameters.cv_squared),
        prior_cv_interval=_convert_ends(intervals["cv_squared"], math.sqrt) if "cv_squared" in intervals else None,
        reading_noise=scaled.reading_noise(parameters.noise_variance),
        reading_noise_interval=_convert_ends(intervals["noise_variance"], scaled.reading_noise),
        failure_level=min(max(round(failure_at / shock_size), 1), MAX_FITTED_LEVELS),
        failure_at=failure_at,
        rates_seen=rates_seen,
        trend_z=trend_z(rows),
        units=scaled.units,
        rows_read=log.rows_read,
        time_unit=log.time_unit,
        left_out=log.left_out,
        kept=log.kept,
        defaults=[],
        warnings=warnings,
        scenario=None,
        rows=rows,
    )


def _convert_ends(interval: Range, convert: Callable[[float], float]) -> Range:
    low, high = interval
    return float(convert(low)), float(convert(high))


def _scenario(found: Fit, arguments: dict[str, Any]) -> Scenario | None:
    """The estimates with the given arguments, or None where the estimated power is not a valid one."""
    if "wear" not in arguments and not _MIN_POWER <= (found.wear_power or 0) <= _MAX_POWER:
        return None
    # Where the levels are capped, larger and rarer shocks keep the speed of wear.
    shock_size = max(found.shock_size, found.failure_at / MAX_FITTED_LEVELS)
    base_rate = found.base_rate * (found.shock_size / shock_size)
    if found.units_differ:
        env_id = "CBP-Unknown-v0"
        rate_arguments = {"prior_mean": base_rate, "prior_cv": found.prior_cv}
    else:
        env_id = "CBP-v0"
        rate_arguments = {"base_rate": base_rate}
    fitted = {**rate_arguments, "failure_level": found.failure_level, "wear": {"power": found.wear_power}}
    units = {"time": found.time_unit} if found.time_unit else {}
    scenario = Scenario(env_id, {**fitted, **arguments}, units, _fit_table(found, shock_size))
    try:
        _validate(scenario)
    except InputError as error:
        raise InputError(
            f"The fit gives no valid scenario. {error} Rescale the log's rates or times if need be."
        ) from None
    return scenario


def _fit_table(found: Fit, shock_size: float) -> dict[str, Any]:
    """The scenario's `[fit]` table. `shock_size` is the wear of one of the scenario's levels."""
    table: dict[str, Any] = {
        "shock_size": shock_size,
        "failure_at": found.failure_at,
        "reading_noise": found.reading_noise,
        "rates_seen": list(found.rates_seen),
        "defaults": found.defaults,
    }
    for name in ESTIMATES:
        interval = getattr(found, f"{name}_interval")
        if interval:
            table[f"{name}_interval"] = list(interval)
    return table


def _warnings(found: Fit) -> list[str]:
    warnings = []
    if found.scenario is None:
        warnings.append(
            f"The estimated power is {found.wear_power:.3g}, outside {_MIN_POWER} to {_MAX_POWER}, so there is no "
            f"scenario. {_ASK_FOR_WEAR}"
        )
    revenue = found.scenario.problem.revenue if found.scenario else None
    warnings += fit_warnings.vague_power(found.wear_power_interval, revenue)
    warnings += fit_warnings.trend(found.trend_z)
    warnings += fit_warnings.outliers(found.rows)
    warnings += fit_warnings.few_units(found.units)
    if round(found.failure_at / found.shock_size) > MAX_FITTED_LEVELS:
        warnings.append(
            f"The scenario has {MAX_FITTED_LEVELS} levels, the most, with larger shocks at the same speed of wear."
        )
    warnings += fit_warnings.small_failure_limit(found.failure_at, found.failure_level, found.rows)
    return warnings


def defaults_sentence(names: list[str]) -> list[str]:
    """A warning that names the defaults, or none."""
    if not names:
        return []
    return [f"Still at the defaults of CBP-v0: {', '.join(names)}. The advice rests on them, so give yours with --set."]
