"""`fit`: from a wear log to estimates, what they cannot tell, and a scenario."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.plant.estimation import estimate
from cbp_baselines.plant.likelihood import CV_SQUARED, NOISE_VARIANCE, POWER, SHOCK, Readings
from cbp_baselines.plant.logs.lives import Log, LogFormat, read_log
from cbp_baselines.plant.trend import trend_z
from cbp_gym import files
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.curves import Curve, Power, parse_wear
from cbp_gym.model.scenario import Scenario

MAX_FITTED_LEVELS = 200
MIN_READINGS = 8
ESTIMATES = ("wear_power", "base_rate", "shock_size", "prior_cv", "reading_noise")
_FITTED = ("base_rate", "prior_mean", "prior_cv", "failure_level", "observe_base_rate")
_ECONOMICS = ("revenue", "preventive_cost", "corrective_cost", "horizon")
_ASK_FOR_WEAR = """Give the wear curve with --set 'wear={"power": 2}', or in Python with arguments={"wear": ...}."""

Range = tuple[float, float]


@dataclass(frozen=True)
class Fit:
    """Estimates in the log's units, each with its 95% interval, or None where it was not estimated.

    `scenario` goes wherever an env goes, and is None where the estimated power is not a valid one. `defaults`
    names the arguments that no log can tell and that were not given. `rows` holds the log as it was read, with
    each row's `exposure` and each reading's `predicted` value and standardised `surprise`.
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
        return self.prior_cv_interval is not None and self.prior_cv_interval[0] > 0

    def to_dict(self) -> dict[str, Any]:
        """The estimates and findings in JSON's types. An open end of an interval is None."""
        shown = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        return dict(files.plain({"id": self.scenario.id if self.scenario else None, **shown}))

    def save(self, path: files.PathLike, *, overwrite: bool = False) -> None:
        """Write the scenario as a TOML file."""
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
    """Estimate the model from `log`: a DataFrame, or the path of a CSV or Excel file, with a row a reading.

    `time`, `rate`, `wear` and `unit` name its columns, and `failure_at` is the wear at which a unit has failed.
    `arguments` go to the scenario: revenue, costs, the horizon, and a `wear` curve that is already known.
    `dates` ("day-first", "month-first" or "year-first"), `decimal` ("point" or "comma") and `sheet` settle an
    ambiguous file. Timestamps are counted in `time_unit`, hours by default.
    """
    failure_at, arguments = checks.positive("failure_at", failure_at), dict(arguments or {})
    for name in sorted(set(_FITTED) & set(arguments)):
        raise InputError(f"{name} comes from the log, so it cannot be set here. Edit the scenario afterwards.")
    read = read_log(log, LogFormat(time, rate, wear, unit, dates, decimal, time_unit, sheet), failure_at)
    running = read.rows["rate"][(read.rows["rate"] > 0) & (read.rows["elapsed"] > 0)]
    if running.empty:
        raise InputError("No unit runs at a positive rate between two readings. Check --unit, --time and --rate.")
    seen = (float(running.min()), float(running.max()))
    arguments = {"max_rate": seen[1], **arguments}
    Scenario("CBP-v0", {**arguments, "base_rate": checks.SMALLEST}).problem  # noqa: B018 (refuses a bad argument early)
    if "wear" not in arguments and seen[1] - seen[0] <= 1e-9 * seen[1]:
        raise InputError(
            f"Every unit ran at rate {seen[0]:g}, so the power of the wear curve cannot be estimated. {_ASK_FOR_WEAR}"
        )
    curve = parse_wear("wear", arguments["wear"], max(seen[1], arguments["max_rate"])) if "wear" in arguments else None
    found = _estimate(read, curve, failure_at, seen)
    given = {*arguments, *(_ECONOMICS[1:3] if arguments.get("maintenance_cost") is not None else ())}
    found = replace(found, defaults=[name for name in _ECONOMICS if name not in given])
    found = replace(found, scenario=_scenario(found, arguments))
    return replace(found, warnings=[*found.warnings, *_warnings(found)])


def _estimate(log: Log, curve: Curve | None, failure_at: float, seen: Range) -> Fit:
    rows = log.rows
    # A given curve turns rates into wear, which then enters with the power 1.
    load = rows["rate"].to_numpy() if curve is None else curve(rows["rate"].to_numpy())
    elapsed = np.where(rows["elapsed"] > 0, rows["elapsed"] * np.sign(load), 0.0)
    running = elapsed > 0
    rises = rows.dropna(subset="wear").groupby("life")["wear"].diff().dropna()
    if len(rises) < MIN_READINGS:
        raise InputError(f"Only {len(rises)} readings follow an earlier one of their unit. A fit needs {MIN_READINGS}.")
    if not (rises.sum() > 0 and running.any()):
        raise InputError(
            "The wear in this log does not rise as the units run. Check --wear: it must count up to failure."
        )
    log_reference = float(np.log(load[running]).mean())
    log_rate = np.log(np.where(running, load, 1.0)) - log_reference * running
    time_scale, wear_scale = float(elapsed[running].mean()), float(rises.mean())
    readings = Readings(
        np.array(rows["life"], np.int64), elapsed / time_scale, log_rate, rows["wear"].to_numpy() / wear_scale
    )
    predicted = np.isfinite(readings.innovations(np.ones(5))[0])
    if predicted.sum() < MIN_READINGS:
        raise InputError(
            f"Only {predicted.sum()} readings follow a period with a known rate. A fit needs {MIN_READINGS}."
        )
    with np.errstate(all="ignore"):  # The search tries wild parameters, and turns back from them.
        best = estimate(readings, log_reference, fits_power=curve is None)
    values, ends = best.parameters.tolist(), best.intervals
    errors, variances = readings.innovations(best.parameters)
    rows = rows.assign(
        exposure=elapsed * np.exp(values[POWER] * (log_rate + log_reference)),
        predicted=(readings.wear - errors) * wear_scale,
        surprise=errors / np.sqrt(variances),
    )
    shock_size = values[SHOCK] * wear_scale

    def base_rate(logarithm: float) -> float:
        return math.exp(logarithm) / time_scale if logarithm < 700 else math.inf

    return Fit(
        wear_power=values[POWER] if curve is None else getattr(curve, "power", None),
        wear_power_interval=_mapped(ends[POWER], float) if POWER in ends else None,
        base_rate=base_rate(best.log_shock_rate),
        base_rate_interval=_mapped(best.log_shock_rate_interval, base_rate),
        shock_size=shock_size,
        shock_size_interval=_mapped(ends[SHOCK], lambda shock: shock * wear_scale),
        prior_cv=math.sqrt(values[CV_SQUARED]),
        prior_cv_interval=_mapped(ends[CV_SQUARED], math.sqrt) if CV_SQUARED in ends else None,
        reading_noise=math.sqrt(values[NOISE_VARIANCE]) * wear_scale,
        reading_noise_interval=_mapped(ends[NOISE_VARIANCE], lambda variance: math.sqrt(variance) * wear_scale),
        failure_level=min(max(round(failure_at / shock_size), 1), MAX_FITTED_LEVELS),
        failure_at=failure_at,
        rates_seen=seen,
        trend_z=trend_z(rows),
        units=int(rows["life"][predicted].nunique()),
        rows_read=log.rows_read,
        time_unit=log.time_unit,
        left_out=log.left_out,
        kept=log.kept,
        defaults=[],
        warnings=log.warnings
        + ["The search for the best fit did not settle, so treat it with care."] * (not best.converged),
        scenario=None,
        rows=rows,
    )


def _mapped(ends: Range, function: Any) -> Range:
    return float(function(ends[0])), float(function(ends[1]))


def _scenario(found: Fit, arguments: dict[str, Any]) -> Scenario | None:
    if "wear" not in arguments and not 0.01 <= (found.wear_power or 0) <= 20:
        return None
    # Where the levels are capped, larger and rarer shocks keep the speed of wear.
    shock_size = max(found.shock_size, found.failure_at / MAX_FITTED_LEVELS)
    base_rate = found.base_rate * (found.shock_size / shock_size)
    rate = {"prior_mean": base_rate, "prior_cv": found.prior_cv} if found.units_differ else {"base_rate": base_rate}
    fitted = {**rate, "failure_level": found.failure_level, "wear": {"power": found.wear_power}}
    intervals = {f"{name}_interval": getattr(found, f"{name}_interval") for name in ESTIMATES}
    table = {
        "shock_size": shock_size,
        "failure_at": found.failure_at,
        "reading_noise": found.reading_noise,
        "rates_seen": list(found.rates_seen),
        "defaults": found.defaults,
        **{name: list(ends) for name, ends in intervals.items() if ends},
    }
    units = {"time": found.time_unit} if found.time_unit else {}
    scenario = Scenario("CBP-Unknown-v0" if found.units_differ else "CBP-v0", {**fitted, **arguments}, units, table)
    try:
        scenario.problem  # noqa: B018
    except InputError as error:
        raise InputError(
            f"The fit gives no valid scenario. {error} Rescale the log's rates or times if need be."
        ) from None
    return scenario


def _warnings(found: Fit) -> list[str]:
    texts = []
    if found.scenario is None:
        texts.append(
            f"The estimated power is {found.wear_power:.3g}, outside 0.01 to 20, so there is no scenario. "
            f"{_ASK_FOR_WEAR}"
        )
    if found.wear_power_interval:
        low, high = found.wear_power_interval
        revenue = found.scenario.problem.revenue if found.scenario else None
        held = ["0"] * (low <= 0 <= high)
        if isinstance(revenue, Power) and low <= revenue.power <= high:
            held.append(f"the revenue's power of {revenue.power:g}")
        if held:
            texts.append(
                f"The data say little about the power: its interval, {low:.2f} to {high:.2f}, "
                f"holds {' and '.join(held)}. "
                "Whether to slow down or to run flat out and stop turns on it. Vary the rate more within each unit."
            )
    if abs(found.trend_z) > 2.5:
        change = "speeds up" if found.trend_z > 0 else "slows down"
        texts.append(
            f"The model fits badly: wear {change} as it grows (z = {found.trend_z:.1f}), and the model's does not."
        )
    surprise = found.rows["surprise"].abs()
    if (surprise > 8).sum() > 1e-3 * surprise.count():
        worst = found.rows.loc[surprise.idxmax()]
        texts.append(
            f"{(surprise > 8).sum():,} readings lie far from the fit, the worst on line {worst['line']}. Check them."
        )
    if found.units < 5:
        texts.append(f"With {found.units} unit(s), the log says little about how units differ.")
    if round(found.failure_at / found.shock_size) > MAX_FITTED_LEVELS:
        texts.append(
            f"The scenario has {MAX_FITTED_LEVELS} levels, the most, with larger shocks at the same speed of wear."
        )
    if found.failure_level < 3 or found.rows["wear"].median() > 2 * found.failure_at:
        texts.append("The failure limit is small beside the readings. Check that it is in the log's units.")
    return texts


def defaults_sentence(names: list[str]) -> list[str]:
    """A warning that names the defaults, or none."""
    if not names:
        return []
    return [f"Still at the defaults of CBP-v0: {', '.join(names)}. The advice rests on them, so give yours with --set."]
