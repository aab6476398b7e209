"""Does a fit tell an engineer what happened? Predicted against seen lives and failures, and a back-test."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from cbp_baselines.plant.fitting.estimation import LikelihoodSearch, search
from cbp_baselines.plant.fitting.intervals import covariance, spread_at
from cbp_baselines.plant.fitting.likelihood import Parameters, ScaledReadings
from cbp_baselines.plant.fitting.scale_choice import sample_of
from cbp_baselines.plant.fitting.scaling import MIN_READINGS
from cbp_baselines.plant.lifetimes import BAND, Lifetimes
from cbp_gym.arrays import Array

BACKTEST_BAND = 0.9
_LEAST_SURVIVAL = 1e-12
# Lives may be this much shorter or longer than predicted before that counts. Shorter is the unsafe side.
_TOLERATED_SHORTFALL = 1.15
_TOLERATED_EXCESS = 1.3
_FAR_OFF_MEDIAN = 1.5  # With a median life of so many times the one seen, no shortfall is tolerated.
_MOST_HAZARD_A_UNIT = 5  # So that one odd unit condemns no fit.
_PLAINLY = 0.005  # The probability of so large a disagreement
_WORST_BACKTEST = 0.6
_FEWEST_TO_CONDEMN = 40  # later readings. Fewer earlier ones may not even tell the scatter.
_NUDGE = 1e-6


@dataclass(frozen=True)
class LifeCheck:
    """The log's failures against the fit's.

    Attributes:
        predicted: The sum of the units' cumulative hazards, each up to its failure or its last reading. Under a true
            model that is the expected number of failures, however the tests were stopped.
        seen: How many units reached the limit.
        exposures_seen: By when `BAND`'s shares of the units had failed, by Kaplan–Meier. None for a share not reached.
        disagreement: A sentence, if the two plainly disagree.
    """

    predicted: float
    seen: int
    exposures_seen: tuple[float | None, ...]
    disagreement: str | None


def check_lives(rows: pd.DataFrame, span: float, shock_size: float, lifetimes: Lifetimes) -> LifeCheck:
    """`rows` are a `Fit`'s, `span` is the steady wear at the limit, and `shock_size` that of a shock."""
    segments = _segments(rows, span)
    shocks_left = np.maximum((span - segments["start"].to_numpy()) / shock_size, 1)
    exposure = segments["exposure"].to_numpy()
    seen = int(segments["failed"].sum())

    def hazards(factor: float) -> Array:
        return np.asarray(-np.log(lifetimes.survival(shocks_left, factor * exposure).clip(_LEAST_SURVIVAL)))

    # A unit that was first read when a little worn is credited with the time that takes.
    young = segments[segments["start"] < span / 2]
    lives = young["exposure"] * span / (span - young["start"])
    exposures_seen = _kaplan_meier(lives.to_numpy(), young["failed"].to_numpy())
    median_seen = exposures_seen[BAND.index(0.5)] or math.inf
    median_is_far_off = lifetimes.quantiles(max(span / shock_size, 1), 0.5) > _FAR_OFF_MEDIAN * median_seen

    predicted = float(hazards(1).sum())
    most = predicted if median_is_far_off else hazards(_TOLERATED_SHORTFALL).sum()
    fewest = hazards(1 / _TOLERATED_EXCESS).clip(max=_MOST_HAZARD_A_UNIT).sum()
    counts = f"it predicts {predicted:,.1f} failures where the log shows {seen:,}"
    disagreement = None
    if seen and special.pdtrc(seen - 1, most) < _PLAINLY:
        disagreement = f"{counts}, so units fail sooner than it says"
    elif special.pdtr(seen, fewest) < _PLAINLY:
        disagreement = f"{counts}, so units last longer than it says"
    return LifeCheck(predicted, seen, exposures_seen, disagreement)


def _segments(rows: pd.DataFrame, span: float) -> pd.DataFrame:
    """A row for each run of readings that the fit predicts: its `start`, its `exposure` and whether it `failed`."""
    age = rows["exposure"].fillna(0).groupby(rows["life"]).cumsum()
    readings = rows.assign(age=age).dropna(subset="steady_wear")
    segment = readings["surprise"].isna().cumsum()
    has_failed = (readings["steady_wear"] >= span * (1 - 1e-9)).groupby(segment).cummax()
    had_failed = has_failed.groupby(segment).shift(fill_value=False)
    # A failure's age lies between two readings, in proportion to the steady wear.
    steps = readings[["age", "steady_wear"]].groupby(segment).diff()
    overshoot = ((readings["steady_wear"] - span) / steps["steady_wear"] * steps["age"]).where(has_failed, 0)
    readings = readings.assign(failed=has_failed, end=readings["age"] - overshoot)[~had_failed]
    found = readings.groupby(segment).agg(
        start=("steady_wear", "first"), first_age=("age", "first"), end=("end", "last"), failed=("failed", "last")
    )
    found = found.assign(start=found["start"].clip(lower=0), exposure=found["end"] - found["first_age"])
    return found[found["exposure"] > 0]


def _kaplan_meier(lives: Array, failed: Array) -> tuple[float | None, ...]:
    order = np.lexsort([~failed, lives])
    at_risk = np.arange(lives.size, 0, -1)
    share_failed = 1 - np.cumprod(1 - failed[order] / at_risk)
    places = np.searchsorted(share_failed, np.array(BAND) - 1e-12)
    return tuple(float(lives[order[place]]) if place < lives.size else None for place in places)


@dataclass(frozen=True)
class Backtest:
    """Of the later `readings` of some `units`, how many lie `inside` the band that their first halves predict."""

    readings: int
    inside: int
    units: int

    @property
    def disagreement(self) -> str | None:
        """One unit's errors are correlated, so the sample size is the number of units."""
        share = self.inside / self.readings
        p_value = special.bdtr(math.ceil(share * self.units), self.units, BACKTEST_BAND)
        if self.readings >= _FEWEST_TO_CONDEMN and share < _WORST_BACKTEST and p_value < _PLAINLY:
            return f"the {BACKTEST_BAND:.0%} band from earlier readings holds only {share:.0%} of the later ones"
        return None


def backtest(readings: ScaledReadings, best: Parameters, fits_power: bool) -> Backtest | None:
    """Fit each unit's first half, and predict the rest from there. None if there is too little for that.

    The scale stays the whole log's, since first halves tell nothing of the readings that they never reach.
    """
    readings = sample_of(readings)
    is_read = pd.Series(np.isfinite(readings.wear))
    by_life = is_read.groupby(readings.life)
    is_later = np.array(is_read & (by_life.cumsum() > (by_life.transform("sum") + 1) // 2))
    earlier = replace(readings, wear=np.where(is_later, np.nan, readings.wear))
    if earlier.has_prediction(best).sum() < MIN_READINGS:
        return None
    found = search(earlier, fits_power, best, fits_scale=False)
    errors, variances = _forecast(replace(readings, held_out=is_later), found)
    tested = is_later & np.isfinite(errors)
    if not tested.any():
        return None
    inside = np.abs(errors[tested]) <= special.ndtri((1 + BACKTEST_BAND) / 2) * np.sqrt(variances[tested])
    return Backtest(int(tested.sum()), int(inside.sum()), np.unique(readings.life[tested]).size)


def _forecast(readings: ScaledReadings, found: LikelihoodSearch) -> tuple[Array, Array]:
    """`innovations`, whose variances include what the fit leaves unknown of its parameters."""
    point = found.minimum.point
    errors, variances = readings.innovations(Parameters.from_vector(point))
    nudged = [readings.innovations(Parameters.from_vector(point + nudge))[0] for nudge in _NUDGE * np.eye(point.size)]
    slopes = (np.array(nudged) - errors) / _NUDGE  # (parameters, rows)
    spread = spread_at(found.surface, point, found.free)
    unknown = (slopes * (covariance(spread, point, found.free) @ slopes)).sum(axis=0)
    return errors, variances + np.nan_to_num(unknown).clip(0)
