"""Each unit's life and rate as its log shows them, with no model in them."""

import numpy as np
import pandas as pd

from cbp_baselines.plant.lifetimes import BAND
from cbp_baselines.plant.logs.new_reading import NEAR_TIME_ZERO

_AT_THE_LIMIT = 1 - 1e-9
_AS_NEW = 0.05  # Of the way to the limit
_MOST_WORN_AT_FIRST = 0.25  # The same. The life of a unit that was first read beyond that is not known.


def up_to_limit(readings: pd.DataFrame, span: float, runs: pd.Series) -> pd.DataFrame:
    """Each run of readings up to its first at or past the limit, which is marked `failed`.

    That reading's `overshoot` is the share of its period that came after the limit, on a straight line from the one
    before. It is 0 for all others.
    """
    has_failed = (readings["wear"] >= span * _AT_THE_LIMIT).groupby(runs).cummax()
    overshoot = (readings["wear"] - span) / readings["wear"].groupby(runs).diff()
    marked = readings.assign(failed=has_failed, overshoot=overshoot.where(has_failed).fillna(0.0).clip(0, 1))
    return marked[~has_failed.groupby(runs).shift(fill_value=False)]


def own_lives(rows: pd.DataFrame, span: float, has_timestamps: bool) -> pd.DataFrame:
    """A row for each `life` of a `Log`'s rows that has a reading.

    Returns:
        The columns `unit`; `rate`, its mean over the time with a known one; `born`, the time from which its age
        counts; `age`, at the limit or else at its last reading; `failed`; `last_reading`; and `is_whole`, which is
        false if it was first read when worn, so that it is older than `age`.
    """
    readings = rows.dropna(subset="wear")
    periods = readings.groupby("life")["time"].diff()
    readings = up_to_limit(readings, span, readings["life"])
    readings = readings.assign(end=readings["time"] - readings["overshoot"] * periods.fillna(0.0))
    lives = readings.groupby("life").agg(
        unit=("unit", "first"),
        first_time=("time", "first"),
        first_wear=("wear", "first"),
        last_time=("time", "last"),
        end=("end", "last"),
        failed=("failed", "last"),
        last_reading=("reading", "last"),
    )
    # Where others were read at time 0, a unit that is first read later, and as new, was put in later.
    was_there_at_zero = (rows["time"].min() > 0) | (lives["first_wear"] > _AS_NEW * span)
    is_read_soon = lives["first_time"].between(0, NEAR_TIME_ZERO * periods.median(), inclusive="right")
    is_born_at_zero = (not has_timestamps) & was_there_at_zero & is_read_soon
    born = lives["first_time"].mask(is_born_at_zero, 0.0)

    run = rows[(rows["time"] <= rows["life"].map(lives["last_time"])) & rows["rate"].notna()]
    totals = run.assign(output=run["rate"] * run["elapsed"]).groupby("life")[["output", "elapsed"]].sum()
    return lives[["unit", "failed", "last_reading"]].assign(
        rate=totals["output"] / totals["elapsed"],
        born=born,
        age=lives["end"] - born,
        is_whole=is_born_at_zero | (lives["first_wear"] <= _MOST_WORN_AT_FIRST * span),
    )


def kaplan_meier(lives: pd.DataFrame) -> tuple[float | None, ...]:
    """By when `BAND`'s shares of the whole ones among `own_lives` had failed. None for a share that is not reached."""
    whole = lives[lives["is_whole"]].sort_values(["age", "failed"], ascending=[True, False])
    at_risk = np.arange(len(whole), 0, -1)
    share_failed = 1 - np.cumprod(1 - whole["failed"].to_numpy() / at_risk)
    places = np.searchsorted(share_failed, np.array(BAND) - 1e-12)
    return tuple(float(whole["age"].iloc[place]) if place < len(whole) else None for place in places)
