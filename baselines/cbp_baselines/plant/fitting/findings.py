"""All that a log tells, in its own units: the estimates, the scale, and how they compare with what was seen."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from cbp_baselines.plant.fitting import fit_warnings
from cbp_baselines.plant.fitting.estimation import Estimate, estimate
from cbp_baselines.plant.fitting.intervals import Range
from cbp_baselines.plant.fitting.life_check import backtest, check_lives
from cbp_baselines.plant.fitting.likelihood import Parameters
from cbp_baselines.plant.fitting.rate_meaning import better_meaning
from cbp_baselines.plant.fitting.result import Fit
from cbp_baselines.plant.fitting.scale_choice import choose_scale
from cbp_baselines.plant.fitting.scaling import ScaledLog, scale_log
from cbp_baselines.plant.fitting.scenario import MAX_FITTED_LEVELS
from cbp_baselines.plant.fitting.trend import trend_z, z_by_wear
from cbp_baselines.plant.lifetimes import Lifetimes
from cbp_baselines.plant.logs.lives import Log
from cbp_baselines.plant.wear_scale import WearScale, scale_table
from cbp_baselines.progress import Show
from cbp_gym.arrays import Array
from cbp_gym.model.curves import Curve, Power

_MOST_EXTRAPOLATED = 5  # in the log of the scale's slope
_NUDGE = 1e-5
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

    # What is unknown of the mean unit's life widens the band as a difference between units does.
    unbiased_cv_squared = found.prior_cv**2 * found.units / max(found.units - 1, 1)
    lifetimes = Lifetimes(found.base_rate, unbiased_cv_squared + _log_life_variance(scaled, best, found.scale.span))
    lives = check_lives(found.rows, found.scale.span, found.shock_size, lifetimes)
    usual_wear = float((wear_curve or Power(best.parameters.power))(found.usual_rate))
    exposures = lifetimes.quantiles(max(found.scale.span / found.shock_size, 1))
    show(0.9)
    tested = backtest(scaled.readings, best.parameters, fits_power)

    disagreements = [
        better_meaning(log, wear_curve, scaled, best.parameters),
        lives.disagreement,
        tested.disagreement if tested else None,
    ]
    warning_texts = [
        *fit_warnings.distrust([each for each in disagreements if each]),
        *log.warnings,
        *fit_warnings.unsettled(best.converged),
        *fit_warnings.curved_scale(found),
        *fit_warnings.trend(remaining_trend, is_curved=bool(found.wear_scale)),
    ]
    return replace(
        found,
        trend_z=straight_trend if is_bent else remaining_trend,
        life_quantiles=tuple((exposures / usual_wear).tolist()),
        lives_seen=tuple(None if each is None else each / usual_wear for each in lives.exposures_seen),
        failures_predicted=lives.predicted,
        failures_seen=lives.seen,
        backtest_readings=tested.readings if tested else 0,
        backtest_inside=tested.inside if tested else 0,
        trusted=not any(disagreements),
        warnings=warning_texts,
    )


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
        table, stretch = _table_to_limit(scaled, parameters, scale.span)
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


def _table_to_limit(scaled: ScaledLog, parameters: Parameters, span: float) -> tuple[Array, float]:
    """The scale on which the limit is its own steady wear, and how much larger a shock is on that than in the filter.

    Beyond the readings it takes the safe side: wear that speeds up goes on doing so, and wear that slows down stops.
    """
    limit = span / scaled.mean_rise
    knots, log_slopes, _ = scaled.readings.table(parameters)
    last_gradient = (log_slopes[-1] - log_slopes[-2]) / (knots[-1] - knots[-2])
    if limit > knots[-1] and last_gradient < 0:
        at_limit = log_slopes[-1] + max(last_gradient * (limit - knots[-1]), -_MOST_EXTRAPOLATED)
        knots = np.append(knots, limit)
        log_slopes = np.append(log_slopes, at_limit)
    table = scale_table(knots, log_slopes, limit)
    return table, math.exp(table[1, 0] - log_slopes[0])


def _log_life_variance(scaled: ScaledLog, best: Estimate, span: float) -> float:
    """Of the log of the mean unit's life at the usual rate, by the delta method."""

    def log_life(vector: Array) -> float:
        parameters = Parameters.from_vector(vector)
        stretch = _table_to_limit(scaled, parameters, span)[1] if parameters.log_slopes else 1.0
        return -math.log(stretch) - parameters.log_speed

    point = best.parameters.to_vector()
    gradient = np.array([log_life(point + nudge) - log_life(point) for nudge in _NUDGE * np.eye(point.size)]) / _NUDGE
    return float(np.nan_to_num(gradient @ best.covariance @ gradient).clip(0, 1))


def _median_spacing(rows: pd.DataFrame) -> float | None:
    spacings = rows.dropna(subset="wear").groupby("life")["time"].diff()
    # Repeat readings at one visit do not make the visits any closer.
    between_visits = spacings[spacings > _SAME_VISIT * spacings.quantile(0.9)]
    return float(between_visits.median()) if len(between_visits) else None


def _convert_ends(interval: Range, convert: Callable[[float], float]) -> Range:
    low, high = interval
    return float(convert(low)), float(convert(high))
