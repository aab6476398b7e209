"""Has a fit earned trust? Only if it predicts how enough of its own units went on from their earlier readings."""

import math

import pandas as pd
from scipy import special

from cbp_baselines.plant.fitting.result import Fit
from cbp_baselines.plant.lifetimes import BAND

_FEWEST_UNITS = 5
# How far towards the limit two units must have worn. Wear that has changed its pace once may well do so again.
_LEAST_REACH = 0.5
NEAR_THE_LIMIT = 0.85
# By these factors the later wear may be faster or slower than predicted before that counts. Faster is the unsafe side.
_TOLERATED_HASTE = 1.05
_TOLERATED_LATE_HASTE = 1.15
_TOLERATED_DELAY = 1.3
_PLAINLY = 0.01  # The probability of so large a disagreement
_MOST_SHARE_WORSE = 0.25
# The evidence must rule out, with this confidence, that wear is faster than predicted by this factor.
_CONFIDENCE = 0.9
_RULED_OUT_HASTE = 1.6


def reason_to_distrust(found: Fit, midway: pd.DataFrame, late: pd.DataFrame, life_error: float) -> str | None:
    """A clause, or None if the fit has earned trust.

    Args:
        found: The fit.
        midway: Its `backtest` from the middle of each life.
        late: That from later on, which shows wear that runs away at the end.
        life_error: The standard error of the logarithm of the mean unit's life.
    """
    units = len(midway)
    if units < _FEWEST_UNITS:
        return f"there is too little evidence, since it can be tested on {units} unit(s) and needs {_FEWEST_UNITS}"
    return (
        _saturated_gauge(found)
        or _wrong_speed(midway, "after their earlier readings", 1 / _TOLERATED_DELAY, _TOLERATED_HASTE)
        or _wrong_speed(late, "late in their lives", -math.inf, _TOLERATED_LATE_HASTE)
        or _worse_than_band(midway)
        or _far_from_limit(found)
        or _too_vague(midway, life_error)
    )


def reach(found: Fit) -> float:
    """The share of the way to the limit that two units got."""
    return float(found.rows.groupby("life")["wear"].max().nlargest(2).min() / found.scale.span)


def _saturated_gauge(found: Fit) -> str | None:
    """Whether units stay at the log's highest wear, short of the limit, for longer than they stay at any other.

    A fit takes that for wear that slows down, and its back-test agrees.
    """
    readings = found.rows.assign(exposure=found.rows.groupby("life")["exposure"].cumsum()).dropna(subset="wear")
    steps = readings.groupby("life")[["wear", "exposure"]].diff()
    is_running = steps["exposure"] > 0
    is_still = is_running & (steps["wear"] == 0)
    highest = readings["wear"].idxmax()
    is_stuck = is_still & (readings["wear"] == readings["wear"][highest])
    stuck_units = readings["life"][is_stuck].nunique()
    is_usual = is_running & ~is_stuck
    if stuck_units < 2 or readings["wear"][highest] >= found.scale.span:
        return None
    still_share = ((is_still & is_usual).sum() + 1) / (is_usual.sum() + 1)
    stuck_periods = steps["exposure"][is_stuck].sum() / steps["exposure"][is_usual].mean()
    if still_share**stuck_periods > _PLAINLY:
        return None
    return (
        f"{stuck_units:,} units stay at a reading of {readings['reading'][highest]:.12g} while they run, and none goes "
        "beyond it, as where a gauge's range ends"
    )


def _wrong_speed(tested: pd.DataFrame, when: str, least: float, most: float) -> str | None:
    """Whether the haste plainly lies outside the range from `least` to `most`."""
    haste, error = _haste(tested)
    margin = special.stdtrit(len(tested) - 1, 1 - _PLAINLY) * error
    finding = f"{when}, units wore {max(haste, 0):.2f} times as fast as it predicts"
    if haste - margin > most:
        return f"{finding}, so they fail sooner than it says"
    if haste + margin < least:
        return f"{finding}, so they last longer than it says"
    return None


def _worse_than_band(tested: pd.DataFrame) -> str | None:
    """Units that outlast their band do no harm, unless so many do that `_wrong_speed` finds it."""
    units, worse = len(tested), int(tested["worse"].sum())
    if worse > _MOST_SHARE_WORSE * units and special.bdtrc(worse - 1, units, BAND[0]) < _PLAINLY:
        return (
            f"{worse:,} of {units:,} units did worse than the {BAND[0]:.0%} point that their earlier readings predict"
        )
    return None


def _far_from_limit(found: Fit) -> str | None:
    share = reach(found)
    if share < (NEAR_THE_LIMIT if found.wear_scale else _LEAST_REACH):
        return f"there is too little evidence, since no two units got over {share:.0%} of the way to the limit"
    return None


def _too_vague(tested: pd.DataFrame, life_error: float) -> str | None:
    haste, error = _haste(tested)
    margin = special.stdtrit(len(tested) - 1, _CONFIDENCE)  # In standard errors
    if haste + margin * error < _RULED_OUT_HASTE and margin * life_error < math.log(_RULED_OUT_HASTE):
        return None
    return f"there is too little evidence, since the {len(tested):,} units scatter too widely to confirm its lives"


def _haste(tested: pd.DataFrame) -> tuple[float, float]:
    """How many times as fast as predicted the units wore together, and that ratio estimator's standard error."""
    expected = tested["expected_rise"]
    ratio = tested["rise"].sum() / expected.sum()
    residuals = tested["rise"] - ratio * expected
    return float(ratio), float(residuals.sem() / expected.mean())
