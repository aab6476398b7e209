"""Tell a replacement from rows out of order, from noise, and from a lone wrong reading."""

import numpy as np
import pandas as pd

from cbp_gym.arrays import Array


def oldest_first(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows by unit and otherwise in the file's order, turned round for a unit that is listed newest first."""
    direction = np.sign(rows.groupby("unit", observed=True)["time"].diff())
    backwards = direction.groupby(rows["unit"], observed=True).transform("sum") < 0
    return rows.iloc[np.lexsort([np.where(backwards, -rows["line"], rows["line"]), rows["unit"].cat.codes])]


def clock_runs(rows: pd.DataFrame) -> Array:
    """Number the units, and within one each replacement that sets its clock back.

    Each of such a unit's rising runs starts at the same time as the one before it; or both are long, and the later
    starts near the earlier's start with under half its wear. Any other unit just has rows out of order.
    """
    units = rows["unit"].cat.codes
    first = units.diff() != 0
    numbers = (first | (rows["time"].diff() < 0)).cumsum()
    repeats = rows.duplicated(["unit", "time", "rate", "wear"]).groupby(numbers).transform("all")
    runs = rows.assign(unit=units)[~repeats].groupby(numbers[~repeats])
    shape = runs.agg(unit=("unit", "first"), size=("time", "size"), start=("time", "first"), end=("time", "last"))
    shape = shape.assign(low=runs["wear"].first(), high=runs["wear"].last())
    before = shape.groupby("unit").shift()
    early = shape["start"] <= before["start"] + 0.2 * (before["end"] - before["start"])
    long = (shape["size"] >= 4) & (before["size"] >= 4) & (shape["end"] > before["start"])
    anew = (shape["start"] == before["start"]) | (long & early & (shape["low"] < before["high"] / 2))
    restarts = units.map((anew | before["size"].isna()).groupby(shape["unit"]).all())
    return np.asarray((first | ((numbers.diff() != 0) & restarts & ~repeats)).cumsum())


def _falls(rows: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    """Each reading with its neighbours, counted from the lowest usual wear; and the fall that noise cannot explain."""
    read = rows.dropna(subset="wear")
    wear = read["wear"] - max(read["wear"].quantile(0.02), 0)
    by_life = wear.groupby(read["life"])
    near = pd.DataFrame({"before": by_life.shift(), "wear": wear, "after": by_life.shift(-1)})
    change = near["wear"] - near["before"]
    small = change[(change < 0) & (near["wear"] >= near["before"] / 2)]
    noise = 0.0
    if len(small) >= 3:
        noise = min(1.48 * (change - change.median()).abs().median(), 2 * float(np.sqrt((small**2).mean())))
    return near, max(4.5 * noise, 0.1 * wear.quantile(0.95))


def lone_readings(rows: pd.DataFrame) -> pd.Series:
    """A dip or a spike of one reading, after which the wear goes on as before. Either would pass for a replacement."""
    near, fall = _falls(rows)
    before, wear, after = (near[name] for name in near)
    leap = max(4 * (wear - before)[wear > before].quantile(0.75), fall)
    goes_on = (after - before).between(-fall, leap)
    dip = (wear < before / 2) & (before - wear > fall) & (after - wear > leap)
    spike = (after < wear / 2) & (wear - after > fall) & (wear - before > leap) & (after >= before / 2)
    return (goes_on & (dip | spike)).reindex(rows.index, fill_value=False)


def replacements(rows: pd.DataFrame) -> pd.Series:
    """The readings that fall to under half of the one before, by more than noise explains."""
    near, fall = _falls(rows)
    halved = (near["wear"] < near["before"] / 2) & (near["before"] - near["wear"] > fall)
    return halved.reindex(rows.index, fill_value=False)
