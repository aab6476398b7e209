"""A wear log drawn from known parameters, for examples and for checking the fit."""

import numpy as np
import pandas as pd

from cbp_gym.arrays import Array


def simulate_log(
    seed: int = 0,
    *,
    units: int = 30,
    readings: int = 20,
    spacing: float = 50.0,
    base_rate: float = 0.03,
    prior_cv: float = 0.0,
    wear_power: float = 2.0,
    shock_size: float = 0.02,
    reading_noise: float = 0.01,
    bend: float = 0.0,
) -> pd.DataFrame:
    """A log with a row a reading, and the columns `unit`, `time`, `rate` and `wear`.

    Each unit is read when new and then every `spacing`, and runs at a random rate from 0.4 to 1.2 between. With a
    positive `bend` the reading's speed grows as `1 + bend·reading`, and with a negative one as `1/(1 − bend·reading)`.
    """
    random = np.random.default_rng(seed)
    # Each unit's base rate is the mean one times a Gamma factor with mean 1.
    factors = random.gamma(prior_cv**-2, prior_cv**2, units) if prior_cv else np.ones(units)
    base_rates = base_rate * factors  # (units,)
    rates = random.uniform(0.4, 1.2, (units, readings)).round(2)
    rates[:, 0] = 0  # A new unit has not run yet.
    expected_shocks = base_rates[:, None] * rates**wear_power * spacing
    levels = random.poisson(expected_shocks).cumsum(axis=1)  # (units, readings)
    wear = bent(shock_size * levels, bend) + random.normal(0, reading_noise, levels.shape)
    names = [f"pump-{number + 1:02}" for number in range(units)]
    return pd.DataFrame(
        {
            "unit": np.repeat(names, readings),
            "time": np.tile(spacing * np.arange(readings), units),
            "rate": rates.ravel(),
            "wear": wear.ravel(),
        }
    )


def bent(steady_wear: Array, bend: float) -> Array:
    """The true reading of `simulate_log` at a steady wear."""
    if bend > 0:
        return np.asarray(np.expm1(bend * steady_wear) / bend)
    if bend < 0:
        return np.asarray((1 - np.sqrt(1 - 2 * bend * steady_wear)) / bend)
    return steady_wear
