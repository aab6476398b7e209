"""Does wear speed up or slow down over a unit's life? In the model it does neither."""

import math

import pandas as pd


def trend_z(rows: pd.DataFrame) -> float:
    """The stronger of two z-scores, positive where wear speeds up. `rows` are a `Fit`'s.

    The filter can pass steady acceleration off as a fast unit, so its prediction errors alone are not enough.
    """
    age = rows["exposure"].groupby(rows["life"]).cumsum()
    readings = rows.assign(age=age).dropna(subset="wear")
    steps = readings.groupby("life")[["wear", "age"]].diff()
    readings = readings.assign(rise=steps["wear"], span=steps["age"], middle_age=readings["age"] - steps["age"] / 2)
    readings = readings.dropna(subset="surprise")
    return max(z_by_wear(readings), _z_by_age(readings), key=abs)


def z_by_wear(rows: pd.DataFrame) -> float:
    """The slope of the prediction errors against the predicted wear. It holds even if readings stop at a failure."""
    readings = rows.dropna(subset="surprise")
    centred_wear = readings["predicted"] - readings["predicted"].mean()
    surprise = readings["surprise"]
    variance = (centred_wear @ centred_wear) * (surprise**2).mean()
    return _z_score(centred_wear @ surprise, variance)


def _z_by_age(readings: pd.DataFrame) -> float:
    """Each rise in wear against the unit's own mean speed, by its age. A rise comes over a `span` of exposure."""

    def sum_over_life(amounts: pd.Series) -> pd.Series:
        return amounts.groupby(readings["life"]).transform("sum")

    span = readings["span"]
    life_span = sum_over_life(span)
    own_speed = sum_over_life(readings["rise"]) / life_span
    mean_age = sum_over_life(readings["middle_age"] * span) / life_span
    excess_rise = readings["rise"] - own_speed * span
    terms = excess_rise * (readings["middle_age"] / mean_age - 1)
    return _z_score(terms.sum(), (terms**2).sum())


def _z_score(total: float, variance: float) -> float:
    return float(total / math.sqrt(variance)) if variance > 0 else 0.0
