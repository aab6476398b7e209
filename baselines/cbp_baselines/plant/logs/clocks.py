"""Tell a clock that starts again from rows that are out of order."""

import numpy as np
import pandas as pd

from cbp_gym.arrays import Array

# A run is a sequence of one unit's rows in which the time never falls.
_LONG_RUN = 4  # Rows.
_EARLY_SHARE = 0.2  # Of the previous run's duration.


def oldest_first(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows by unit and otherwise in the file's order, turned round for a unit that is listed newest first."""
    direction = np.sign(rows.groupby("unit", observed=True)["time"].diff())
    newest_first = direction.groupby(rows["unit"], observed=True).transform("sum") < 0
    order_in_unit = np.where(newest_first, -rows["source"], rows["source"])
    return rows.iloc[np.lexsort([order_in_unit, rows["unit"].cat.codes])]


def lives_by_clock(rows: pd.DataFrame) -> Array:
    """Number the units, and within one each replacement that sets its clock back. Shape (rows,)."""
    unit = rows["unit"].cat.codes
    starts_unit = unit.diff() != 0
    starts_run = starts_unit | (rows["time"].diff() < 0)
    run = starts_run.cumsum()
    if starts_run.equals(starts_unit):  # No clock goes back.
        return np.asarray(run)
    # A run of nothing but repeated rows is a second export, not a second life.
    is_copy = rows.duplicated(["unit", "time", "logged_rate", "wear"]).groupby(run).transform("all")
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
