"""Does wear speed up or slow down over a unit's life? In the model it does neither."""

import math

import pandas as pd


def trend_z(rows: pd.DataFrame) -> float:
    """The stronger of two z-scores, positive where wear speeds up. `rows` are a `Fit`'s.

    One is the slope of the prediction errors against the predicted wear. The filter can pass steady acceleration
    off as a fast unit, so the other sets each rise against the unit's own mean speed, by its age.
    """
    read = rows.assign(age=rows["exposure"].groupby(rows["life"]).cumsum()).dropna(subset="wear")
    steps = read.groupby("life")[["wear", "age"]].diff()
    read = read.assign(rise=steps["wear"], span=steps["age"], middle=read["age"] - steps["age"] / 2)
    read = read.dropna(subset="surprise")
    centred = read["predicted"] - read["predicted"].mean()
    by_wear = _ratio(centred @ read["surprise"], (centred @ centred) * (read["surprise"] ** 2).mean())

    def per_exposure(amounts: pd.Series) -> pd.Series:
        return amounts.groupby(read["life"]).transform("sum") / read["span"].groupby(read["life"]).transform("sum")

    excess = read["rise"] - per_exposure(read["rise"]) * read["span"]
    terms = excess * (read["middle"] / per_exposure(read["middle"] * read["span"]) - 1)
    return max(by_wear, _ratio(terms.sum(), (terms**2).sum()), key=abs)


def _ratio(total: float, variance: float) -> float:
    return float(total / math.sqrt(variance)) if variance > 0 else 0.0
