"""The production rate of each period, under each meaning that a rate column can have."""

import pandas as pd

from cbp_gym.arrays import Array

RATE_MEANINGS = ("before", "after", "total")


def rates_under(meaning: str, rows: pd.DataFrame) -> pd.Series:
    """The rate since each row's predecessor in its `life`, from the column `logged_rate`. NaN where unknown."""
    if meaning == "before":
        return rows["logged_rate"]
    if meaning == "after":
        return rows.groupby("life")["logged_rate"].shift()
    counts = _counts(rows)
    rates = counts["produced"] / counts["elapsed"].where(counts["elapsed"] > 0)
    # Rows without a count share the mean rate up to the next one.
    next_count = pd.Series(counts.index, counts.index).reindex(rows.index).groupby(rows["life"]).bfill()
    # How much was made before a reset is not known.
    return next_count.map(rates.where(rates >= 0))


def other_rates(meaning: str, rows: pd.DataFrame) -> dict[str, Array]:
    """The rates under each other meaning that the column allows. One that no life varies allows none."""
    changes = rows.dropna(subset="logged_rate").groupby("life")["logged_rate"].diff().dropna()
    if (changes == 0).all() and meaning != "total":
        return {}
    is_counter = (changes >= 0).all()
    others = [other for other in RATE_MEANINGS if other != meaning]
    return {other: rates_under(other, rows).to_numpy() for other in others if other != "total" or is_counter}


def counter_resets(rows: pd.DataFrame) -> int:
    """How often the column falls within a life."""
    return int((_counts(rows)["produced"] < 0).sum())


def _counts(rows: pd.DataFrame) -> pd.DataFrame:
    """For the rows with a count, what was `produced` in the time `elapsed` since the last. A new unit's count is 0."""
    counted = rows[["life", "time"]].assign(count=rows["logged_rate"].mask(rows["added"], 0.0)).dropna()
    # A counter that reads 0 and then goes on from where it was has only dropped out.
    positive = counted["count"].where(counted["count"] > 0).groupby(counted["life"])
    counted = counted[~((counted["count"] == 0) & (positive.bfill() >= positive.ffill()))]
    changes = counted.groupby("life").diff()
    return changes.rename(columns={"count": "produced", "time": "elapsed"})
