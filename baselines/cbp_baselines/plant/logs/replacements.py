"""Tell a replacement from rows out of order, from noise, and from a lone wrong reading."""

import numpy as np
import pandas as pd

from cbp_gym.arrays import Array

# A run is a stretch of one unit's rows in which the time never falls.
_LONG_RUN = 4  # Rows.
_EARLY_SHARE = 0.2  # Of the previous run's duration.

LOWEST_USUAL_QUANTILE = 0.02
_HIGHEST_USUAL_QUANTILE = 0.95
_MIN_FALLS_FOR_NOISE = 3
_SD_PER_MEDIAN_DEVIATION = 1.48  # For normal noise.
_NOISE_LIMIT = 4.5  # In standard deviations.
_LEAST_FALL_SHARE = 0.1  # Of the usual range of wear.
_LEAP_FACTOR = 4  # Times the upper quartile of the rises.


def oldest_first(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows by unit and otherwise in the file's order, turned round for a unit that is listed newest first."""
    direction = np.sign(rows.groupby("unit", observed=True)["time"].diff())
    newest_first = direction.groupby(rows["unit"], observed=True).transform("sum") < 0
    order_in_unit = np.where(newest_first, -rows["line"], rows["line"])
    return rows.iloc[np.lexsort([order_in_unit, rows["unit"].cat.codes])]


def lives_by_clock(rows: pd.DataFrame) -> Array:
    """Number the units, and within one each replacement that sets its clock back. Shape (rows,)."""
    unit = rows["unit"].cat.codes
    starts_unit = unit.diff() != 0
    run = (starts_unit | (rows["time"].diff() < 0)).cumsum()
    starts_run = run.diff() != 0
    # A run of nothing but repeated rows is a second export, not a second life.
    is_copy = rows.duplicated(["unit", "time", "rate", "wear"]).groupby(run).transform("all")
    originals = rows.assign(unit=unit)[~is_copy]
    clock_restarts = unit.map(_clock_restarts(originals, run[~is_copy]))
    starts_life = starts_unit | (starts_run & clock_restarts & ~is_copy)
    return np.asarray(starts_life.cumsum())


def _clock_restarts(rows: pd.DataFrame, run: pd.Series) -> pd.Series:
    """By unit, whether its clock is set back at each replacement.

    Each of such a unit's runs starts at the same time as the one before it; or both are long, and the later starts
    near the earlier's start with under half its wear. Any other unit just has rows out of order.
    """
    runs = rows.groupby(run).agg(
        unit=("unit", "first"),
        size=("time", "size"),
        start=("time", "first"),
        end=("time", "last"),
        first_wear=("wear", "first"),
        last_wear=("wear", "last"),
    )
    previous = runs.groupby("unit").shift()
    is_first = previous["size"].isna()
    same_start = runs["start"] == previous["start"]
    both_long = (runs["size"] >= _LONG_RUN) & (previous["size"] >= _LONG_RUN)
    starts_early = runs["start"] <= previous["start"] + _EARLY_SHARE * (previous["end"] - previous["start"])
    overlaps = runs["end"] > previous["start"]
    wear_halves = runs["first_wear"] < previous["last_wear"] / 2
    is_new_life = is_first | same_start | (both_long & starts_early & overlaps & wear_halves)
    return is_new_life.groupby(runs["unit"]).all()


def lone_readings(rows: pd.DataFrame) -> pd.Series:
    """A dip or a spike of one reading, after which the wear goes on as before. Either would pass for a replacement."""
    before, wear, after = _with_neighbours(rows)
    large_fall = _large_fall(before, wear)
    rises = (wear - before)[wear > before]
    large_rise = max(_LEAP_FACTOR * rises.quantile(0.75), large_fall)
    goes_on = (after - before).between(-large_fall, large_rise)
    dip = _collapses(before, wear, large_fall) & (after - wear > large_rise)
    spike = (wear - before > large_rise) & _collapses(wear, after, large_fall) & (after >= before / 2)
    return (goes_on & (dip | spike)).reindex(rows.index, fill_value=False)


def replacements(rows: pd.DataFrame) -> pd.Series:
    """The readings that fall to under half of the one before, by more than noise explains."""
    before, wear, _ = _with_neighbours(rows)
    return _collapses(before, wear, _large_fall(before, wear)).reindex(rows.index, fill_value=False)


def _with_neighbours(rows: pd.DataFrame) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The reading before, each reading itself and the one after in its life, counted from the lowest usual wear."""
    readings = rows.dropna(subset="wear")
    offset = max(readings["wear"].quantile(LOWEST_USUAL_QUANTILE), 0)
    wear = readings["wear"] - offset
    by_life = wear.groupby(readings["life"])
    return by_life.shift(), wear, by_life.shift(-1)


def _large_fall(before: pd.Series, wear: pd.Series) -> float:
    """The size of a fall that noise cannot explain."""
    changes = wear - before
    small_falls = changes[(changes < 0) & (wear >= before / 2)]
    noise = 0.0
    if len(small_falls) >= _MIN_FALLS_FOR_NOISE:
        from_all_changes = _SD_PER_MEDIAN_DEVIATION * (changes - changes.median()).abs().median()
        from_small_falls = 2 * float(np.sqrt((small_falls**2).mean()))
        noise = min(from_all_changes, from_small_falls)
    usual_range: float = wear.quantile(_HIGHEST_USUAL_QUANTILE)
    return max(_NOISE_LIMIT * noise, _LEAST_FALL_SHARE * usual_range)


def _collapses(earlier: pd.Series, later: pd.Series, large_fall: float) -> pd.Series:
    return (later < earlier / 2) & (earlier - later > large_fall)
