"""All that a log tells, in its own units: the estimates, the scale, and how they compare with what was seen."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from cbp_baselines.plant.fitting import fit_warnings
from cbp_baselines.plant.fitting.backtest import backtest, expected_failures, listed_lives, unbroken_runs
from cbp_baselines.plant.fitting.estimation import Estimate, estimate
from cbp_baselines.plant.fitting.given_curve import judge_given_curve
from cbp_baselines.plant.fitting.intervals import Range
from cbp_baselines.plant.fitting.life_check import reason_to_distrust
from cbp_baselines.plant.fitting.own_lives import kaplan_meier, own_lives
from cbp_baselines.plant.fitting.rate_meaning import better_meaning
from cbp_baselines.plant.fitting.result import MAX_FITTED_LEVELS, Fit
from cbp_baselines.plant.fitting.scale_choice import choose_scale, table_to_limit
from cbp_baselines.plant.fitting.scaling import ScaledLog, scale_log
from cbp_baselines.plant.fitting.standard_errors import (
    log_life_gradient,
    log_life_variance,
    unbiased_cv_squared,
    uncertainty_of,
)
from cbp_baselines.plant.fitting.trend import trend_z, z_by_wear
from cbp_baselines.plant.lifetimes import Lifetimes
from cbp_baselines.plant.logs.lives import Log
from cbp_baselines.plant.wear_scale import WearScale
from cbp_baselines.progress import Show
from cbp_gym.model.curves import Curve, Power

_MIDWAY, _LATE = 0.5, 0.75  # As shares of a life
_LEAST_KEPT = 0.2  # of the readings, however low the limit
_FEWEST_KEPT = 24
_SAME_VISIT = 0.02  # of a long spacing


def findings(log: Log, wear_curve: Curve | None, failure_at: float, rates_seen: Range, show: Show) -> Fit:
    """A fit, as yet without its defaults and its scenario. The wear curve's power is estimated unless it is given.

    `show` gets the share of the time that the steps so far usually take.
    """
    fits_power = wear_curve is None
    straight = scale_log(log.rows, wear_curve)
    choice = choose_scale(straight.readings, fits_power)
    is_bent = bool(choice.knots.size)
    show(0.2)
    if is_bent:
        straight_trend = trend_z(log.rows.assign(**straight.fitted_columns(choice.straight)))
        log = _up_to_failure(log, abs(failure_at - log.new_at))
        straight = scale_log(log.rows, wear_curve)
        choice = choose_scale(straight.readings, fits_power)
        show(0.4)
    scaled = replace(straight, readings=replace(straight.readings, knots=choice.knots))
    best = estimate(scaled.readings, scaled.log_reference, fits_power, choice.parameters)
    show(0.8)
    found = _in_log_units(log, scaled, best, wear_curve, failure_at, rates_seen)

    remaining_trend = z_by_wear(found.rows) if is_bent else trend_z(found.rows)

    life_gradient = log_life_gradient(scaled, best, found.scale.span)
    life_variance = log_life_variance(best, life_gradient)
    found = replace(found, uncertainty=uncertainty_of(found, best, life_gradient))
    found, midway, late = _with_lives(found, log, wear_curve, life_variance)
    show(0.9)
    given_curve = judge_given_curve(scaled.readings, wear_curve, best.parameters)
    disagreements = [
        better_meaning(log, wear_curve, scaled, best.parameters),
        given_curve.ruled_out,
        reason_to_distrust(found, midway, late, math.sqrt(life_variance)),
    ]
    warning_texts = [
        *fit_warnings.distrust([each for each in disagreements if each]),
        *log.warnings,
        *given_curve.warnings,
        *fit_warnings.unsettled(best.converged),
        *fit_warnings.trend(remaining_trend, is_curved=bool(found.wear_scale)),
    ]
    return replace(
        found,
        trend_z=straight_trend if is_bent else remaining_trend,
        trusted=not any(disagreements),
        warnings=warning_texts,
        notes=fit_warnings.notes(found),
    )


def _with_lives(
    found: Fit, log: Log, wear_curve: Curve | None, life_variance: float
) -> tuple[Fit, pd.DataFrame, pd.DataFrame]:
    """The fit with its predicted and its seen lives, and its `backtest` from midway and from late in each life."""
    # What is unknown of the mean unit's life widens the band as a difference between units does.
    lifetimes = Lifetimes(found.base_rate, unbiased_cv_squared(found) + life_variance)
    usual_wear = float((wear_curve or Power(found.wear_power or 0.0))(found.usual_rate))
    exposures = lifetimes.quantiles(max(found.scale.span / found.shock_size, 1))

    seen = own_lives(log.rows, found.scale.span, log.has_timestamps)
    runs = unbroken_runs(found, _MIDWAY)
    tested = backtest(found, runs, seen["rate"])
    with_lives = replace(
        found,
        life_quantiles=tuple((exposures / usual_wear).tolist()),
        lives_seen=kaplan_meier(seen),
        failures_predicted=expected_failures(found, runs, lifetimes),
        failures_seen=int(seen["failed"].sum()),
        backtest_readings=len(tested),
        backtest_inside=int(tested["inside"].sum()),
        lives=listed_lives(seen, tested),
    )
    return with_lives, tested, backtest(found, unbroken_runs(found, _LATE), seen["rate"])


def _up_to_failure(log: Log, span: float) -> Log:
    """The log less each unit's readings after its first past the limit, if enough are left.

    Where wear is not steady, what it does beyond the limit would distort the scale where that matters.
    """
    rows = log.rows
    segment = rows["repaired"].cumsum() + rows["life"]
    has_failed = (rows["wear"] >= max(span, rows["wear"].quantile(_LEAST_KEPT))).groupby(segment).cummax()
    is_late = has_failed.groupby(segment).shift(fill_value=False) & rows["wear"].notna()
    if not is_late.any() or rows["wear"][~is_late].count() - rows["life"].nunique() < _FEWEST_KEPT:
        return log
    left_out = {**log.left_out, "readings after a failure, since wear is not steady": int(is_late.sum())}
    return replace(log, rows=rows.assign(wear=rows["wear"].mask(is_late)), left_out=left_out)


def _in_log_units(
    log: Log, scaled: ScaledLog, best: Estimate, wear_curve: Curve | None, failure_at: float, rates_seen: Range
) -> Fit:
    parameters = best.parameters
    intervals = best.intervals
    scale = WearScale(log.new_at, failure_at)
    stretch = 1.0
    if parameters.log_slopes:
        table, stretch = table_to_limit(scaled, parameters, scale.span)
        readings = scale.readings(table[0] * scaled.mean_rise)
        scale = replace(scale, speeds=tuple(zip(readings.tolist(), np.exp(-table[1]).tolist(), strict=True)))

    def to_shock_size(scaled_size: float) -> float:
        return scaled.shock_size(scaled_size) * stretch

    shock_size = to_shock_size(parameters.shock_size)
    rows = log.rows.assign(
        steady_wear=scale.steady(log.new_at + scale.direction * log.rows["wear"]), **scaled.fitted_columns(parameters)
    )
    return Fit(
        wear_power=parameters.power if wear_curve is None else getattr(wear_curve, "power", None),
        wear_power_interval=_convert_ends(intervals["power"], float) if "power" in intervals else None,
        base_rate=scaled.base_rate(best.log_shock_rate),
        base_rate_interval=_convert_ends(best.log_shock_rate_interval, scaled.base_rate),
        shock_size=shock_size,
        shock_size_interval=_convert_ends(intervals["shock_size"], to_shock_size),
        prior_cv=math.sqrt(parameters.cv_squared),
        prior_cv_interval=_convert_ends(intervals["cv_squared"], math.sqrt) if "cv_squared" in intervals else None,
        reading_noise=scaled.reading_noise(parameters.noise_variance),
        reading_noise_interval=_convert_ends(intervals["noise_variance"], scaled.reading_noise),
        failure_level=min(max(round(scale.span / shock_size), 1), MAX_FITTED_LEVELS),
        failure_at=failure_at,
        rates_seen=rates_seen,
        trend_z=0.0,
        units=scaled.units,
        rows_read=log.rows_read,
        time_unit=log.time_unit,
        left_out=log.left_out,
        kept=log.kept,
        defaults=[],
        warnings=[],
        scenario=None,
        rows=rows,
        new_at=log.new_at,
        wear_scale=scale.speeds,
        usual_rate=math.exp(np.log(rows["rate"][scaled.running_time > 0]).mean()),
        inspect_every=_median_spacing(rows),
        guesses=log.guesses,
    )


def _median_spacing(rows: pd.DataFrame) -> float | None:
    spacings = rows.dropna(subset="wear").groupby("life")["time"].diff()
    # Repeat readings at one visit do not make the visits any closer.
    between_visits = spacings[spacings > _SAME_VISIT * spacings.quantile(0.9)]
    return float(between_visits.median()) if len(between_visits) else None


def _convert_ends(interval: Range, convert: Callable[[float], float]) -> Range:
    low, high = interval
    return float(convert(low)), float(convert(high))
