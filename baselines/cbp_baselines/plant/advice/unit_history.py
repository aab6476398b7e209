"""What one unit's own log says about its state."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cbp_baselines.plant.advice.history_check import disagreements
from cbp_baselines.plant.gauge import Gauge
from cbp_baselines.plant.logs.cells import printable
from cbp_baselines.plant.logs.lives import Log, read_log
from cbp_baselines.plant.logs.log_format import LogFormat, format_from
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model.scenario import Scenario

_MOST_NAMES_LISTED = 30
_PLAIN_FALL = 4.5  # In standard deviations of a reading


@dataclass(frozen=True)
class History:
    """A unit's current life.

    Attributes:
        last_reading: In the scenario's readings.
        exposure: The integral of the wear curve over the life. It is 0 where the base rate is known.
        repaired_shocks: The shocks that the unit took and its reading no longer shows, since repairs removed them.
        warnings: What a reader should know.
        distrust: A sentence, if the unit's log plainly disagrees with the fit.
        shocks_seen: Those between its readings, where the base rate is unknown. Any before the first are left out.
        exposure_seen: The exposure in which they came.
    """

    last_reading: float
    exposure: float
    repaired_shocks: float
    warnings: list[str]
    distrust: str | None = None
    shocks_seen: float = 0.0
    exposure_seen: float = 0.0


def read_plant_log(scenario: Scenario, log: Any, options: dict[str, Any], unit_is_named: bool) -> Log:
    """Read a log as the fit read its own. `options` are `advise`'s for the log, and override that."""
    if scenario.problem.machine_shape:
        raise InputError("A log is read for one machine at a time, and this scenario is a fleet. Give the wear.")
    failure_at = Gauge.of(scenario).scale.failure_at
    optional_unit = not unit_is_named and "unit" not in options
    return read_log(log, _log_format(scenario, options), failure_at, optional_unit=optional_unit)


def _log_format(scenario: Scenario, options: dict[str, Any]) -> LogFormat:
    """`advise` has a `wear` of its own, so it names that column with `wear_column`."""
    fields = {("wear_column" if field == "wear" else field): field for field in vars(LogFormat())}
    del fields["new_at"]  # The scenario's levels count from its own.
    del fields["needs_rate"]
    for option in options:
        if option not in fields:
            raise unknown_name("argument", option, fields)
    given = {fields[option]: value for option, value in options.items()}
    new_at = Gauge.of(scenario).scale.new_at
    stored = format_from(scenario.fit.get("log", {}), new_at=new_at, **given)
    needs_rate = stored.needs_rate and scenario.problem.prior is not None  # Only a posterior rests on the rates.
    return replace(stored, needs_rate=needs_rate, time_unit=stored.time_unit or scenario.units.get("time"))


def rows_of_unit(rows: pd.DataFrame, name: str | None) -> pd.DataFrame:
    units = rows["unit"].astype(str)
    if name is None:
        if units.nunique() > 1:
            raise InputError(
                f"The log holds {units.nunique():,} units. Name the one to advise with --unit-name, or use --all."
            )
        return rows
    is_named = units.str.casefold() == printable(str(name)).casefold()
    if not is_named.any():  # 102 is the unit 102.0.
        is_named = pd.to_numeric(units, errors="coerce") == pd.to_numeric(pd.Series([name]), errors="coerce").iloc[0]
    if not is_named.any():
        raise unknown_name("unit", name, units.unique()[:_MOST_NAMES_LISTED])
    return rows[is_named]


def _place(row: pd.Series) -> str:
    """Such as "line 5", or in a log of several files "line 5 of pump.csv"."""
    return f"line {row['line']} of {row['file']}" if row["file"] else f"line {row['line']}"


def _place_in_log(row: pd.Series) -> str:
    return f"line {row['line']} of {row['file'] or 'the log'}"


def history_of(scenario: Scenario, rows: pd.DataFrame, later_reading: float | None = None) -> History:
    """`rows` are one unit's. Without a `later_reading`, the history stops at the last reading."""
    gauge = Gauge.of(scenario)
    life = rows[rows["life"] == rows["life"].iloc[-1]]
    read = life.dropna(subset="reading")
    if read.empty:
        raise InputError("The unit's log has no wear reading. Add one.")
    warnings = []
    if len(life) < len(rows):
        warnings.append(f"The unit is taken to have been replaced at {_place_in_log(life.iloc[0])}.")
    if later_reading is None:
        if read.index[-1] != life.index[-1]:
            warnings.append(f"The last reading is on {_place(read.iloc[-1])}: the unit has run since.")
        life = life.loc[: read.index[-1]]
        warnings += _last_reading_warnings(gauge, read)
    last_reading = float(read["reading"].iloc[-1])
    prior = scenario.problem.prior
    if later_reading is not None and _is_clearly_less(gauge, later_reading, last_reading):
        warnings.append(
            f"The wear given shows clearly less than the log's last reading, {last_reading:.12g}. The part is taken to "
            "have been replaced or repaired since, and to have worn at the usual speed."
        )
        usual_exposure = float(prior.usual_exposure(gauge.level(later_reading))) if prior else 0.0
        return History(last_reading, usual_exposure, 0.0, warnings)
    distrust = _distrust(scenario, gauge, life.loc[: read.index[-1]])
    if prior is None:
        return History(last_reading, 0.0, 0.0, warnings, distrust)
    if read["repaired"].any():
        warnings.append(
            f"The unit is taken to have been partly repaired at {_place(read[read['repaired']].iloc[-1])}, and "
            "to wear as fast after that as before."
        )
    first_reading = read["reading"].iloc[0]
    repaired_shocks = _repaired_shocks(gauge, read)
    rise = gauge.shocks(last_reading if later_reading is None else later_reading) - gauge.shocks(first_reading)
    exposure_seen = _exposure_seen(scenario, life)
    # Wear from before the first reading is taken to have come at the usual speed.
    exposure = float(prior.usual_exposure(gauge.level(first_reading))) + exposure_seen
    shocks_seen = max(float(rise) + repaired_shocks, 0)
    return History(last_reading, exposure, repaired_shocks, warnings, distrust, shocks_seen, exposure_seen)


def _is_clearly_less(gauge: Gauge, reading: float, earlier: float) -> bool:
    return gauge.scale.direction * (earlier - reading) > max(_PLAIN_FALL * gauge.noise, gauge.level_size)


def _distrust(scenario: Scenario, gauge: Gauge, life: pd.DataFrame) -> str | None:
    """`life` ends with a reading."""
    read = life.dropna(subset="reading")
    first, last = gauge.shocks(read["reading"].iloc[[0, -1]])
    found = disagreements(scenario, gauge, _periods(life), float(last - first) + _repaired_shocks(gauge, read))
    if not found:
        return None
    return (
        f"Do not trust this advice: the unit's log disagrees with the fit, since {found[0]}. Check that its times, "
        "rates and readings are in the fit's units, and that the gauge works. Otherwise fit again with this unit."
    )


def _last_reading_warnings(gauge: Gauge, read: pd.DataFrame) -> list[str]:
    """The advice rests on the last reading alone, so one that is too good must be pointed out."""
    repairs = read["repaired"].cumsum()
    since_repair = read[repairs == repairs.iloc[-1]]
    last = since_repair.iloc[-1]
    worst = since_repair.loc[since_repair["wear"].idxmax()]
    if gauge.is_before_new(last["reading"]):
        return [
            f"The last reading, {last['reading']:.12g} on {_place(last)}, is better than a new unit's "
            f"{gauge.scale.new_at:.12g}. The unit is taken to be new: check the reading."
        ]
    was_failed = gauge.has_failed(worst["reading"]) and not gauge.has_failed(last["reading"])
    if was_failed or _is_clearly_less(gauge, last["reading"], worst["reading"]):
        return [
            f"The advice rests on the last reading, {last['reading']:.12g}, but {_place(worst)} shows more wear, "
            f"{worst['reading']:.12g}. If that one is right, the risk is higher."
        ]
    return []


def _periods(life: pd.DataFrame) -> pd.DataFrame:
    """The rows in whose time the unit's shocks were counted. Those between the readings around a repair were not."""
    periods = life.loc[life["reading"].first_valid_index() :].iloc[1:]
    ends_in_repair = periods["repaired"].astype(float).where(periods["reading"].notna()).bfill() == 1
    return periods[(periods["elapsed"] > 0) & ~ends_in_repair]


def _exposure_seen(scenario: Scenario, life: pd.DataFrame) -> float:
    periods = _periods(life)
    without_rate = periods[periods["rate"].isna()]
    if len(without_rate):
        raise InputError(f"There is no valid rate on {_place_in_log(without_rate.iloc[0])}. Fill it in.")
    return float(scenario.problem.wear[0](periods["rate"]) @ periods["elapsed"])


def _repaired_shocks(gauge: Gauge, read: pd.DataFrame) -> float:
    shocks = pd.Series(gauge.shocks(read["reading"]), read.index)
    return float(-shocks.diff()[read["repaired"]].clip(upper=0).sum())
