"""How often fits are trusted and right, on logs from the model and from processes that it does not describe."""

import os

import numpy as np
import pandas as pd
import pytest

from cbp_baselines import advise, fit
from cbp_baselines.plant.made_up_log import bent
from cbp_gym import InputError

LOGS = int(os.environ.get("CBP_LOGS", "24"))  # 200 gives the figures in the docs.
TIMES = np.arange(0, 1200.0)  # A life is near 100, and the limit is 1.
FRESH_UNITS = 5  # That are advised on each trusted fit
FLAT_OUT = {"wear": {"power": 1}, "preventive_cost": 0, "corrective_cost": 0}

# Each of these draws a plant: a function that gives a unit's true wear at `TIMES`, and a gauge.


def noisy_gauge(random, most_noise=0.02):
    noise = random.uniform(0, most_noise)
    return lambda wear: wear + random.normal(0, noise, wear.shape)


def the_model(random):
    shocks, cv = random.integers(10, 100), random.choice([0, 0.2, 0.4])
    bend = random.choice([0, random.uniform(1, 3), -random.uniform(2, 10)])

    def wear():
        speed = random.gamma(cv**-2, cv**2) if cv else 1
        steady = random.poisson(speed * shocks / 100 * (TIMES > 0)).cumsum() / shocks
        return bent(steady.clip(max=5), bend) / bent(np.array(1.0), bend)

    return wear, noisy_gauge(random)


def power_of_time(random):
    power, spread = random.choice([0.5, 1.5, 2, 3, 4]), random.uniform(0.02, 0.3)
    return lambda: (TIMES / random.lognormal(np.log(100), spread)) ** power, noisy_gauge(random)


def stalls(random):
    spread = random.uniform(0.02, 0.2)

    def wear():
        """It runs in, all but stands still at a level of its own, and then runs away."""
        life, level = random.lognormal(np.log(100), spread), random.uniform(0.3, 0.7)
        ages = [0, random.uniform(0.05, 0.3), random.uniform(0.6, 0.9), 1, 3]
        return np.interp(TIMES / life, ages, [0, level, level + 0.08, 1, 6])

    return wear, noisy_gauge(random)


def recovery(random):
    share, spread = random.uniform(0.2, 0.6), random.uniform(0.02, 0.25)

    def wear():
        """A share of what it gained since the last rest comes back at the next."""
        speed = random.lognormal(np.log(0.01), spread)
        last_rest = np.maximum.accumulate(np.where(random.random(TIMES.size) < 0.05, TIMES, 0))
        return speed * (TIMES + share / (1 - share) * (TIMES - last_rest))

    return wear, noisy_gauge(random)


def clipping(random):
    power, spread = random.choice([1, 2, 3]), random.uniform(0.02, 0.25)
    noisy, top = noisy_gauge(random, 0.1), random.choice([0.6, 0.8, 0.95, 1, 2])
    return lambda: (TIMES / random.lognormal(np.log(100), spread)) ** power, lambda wear: noisy(wear).clip(0, top)


def life_of(wear):
    return TIMES[np.argmax(wear >= 1)] if wear.max() >= 1 else TIMES[-1]


def rows_of(name, wear, gauge, spacing, end):
    """Read up to `end`, or to the first reading after the failure."""
    read = (TIMES % spacing == 0) & (min(end, life_of(wear) + spacing - 1) >= TIMES)
    return pd.DataFrame({"unit": name, "time": TIMES[read], "rate": 1.0, "wear": gauge(wear[read])})


def trial(plant, seed, fewest_units, most_units, least_followed):
    random = np.random.default_rng(seed)
    wear, gauge = plant(random)
    spacing, end = random.choice([2, 5, 10]), 100 * random.uniform(least_followed, 1.6)
    units = random.integers(fewest_units, most_units + 1)
    log = pd.concat([rows_of(unit, wear(), gauge, spacing, end) for unit in range(units)])
    try:
        found = fit(log, failure_at=1, arguments=FLAT_OUT)
    except InputError:
        return {"plant": plant.__name__, "trusted": False, "misleading": False, "advised": 0, "early": 0}
    true_median = np.median([life_of(wear()) for _ in range(300)])
    early = [fails_early(found, wear(), gauge, spacing, random) for _ in range(FRESH_UNITS * found.trusted)]
    early = [each for each in early if each is not None]
    return {
        "plant": plant.__name__,
        "trusted": found.trusted,
        "misleading": found.trusted and found.life_quantiles[1] > 1.3 * true_median,
        "advised": len(early),
        "early": sum(early),
    }


def fails_early(found, wear, gauge, spacing, random):
    """Whether a fresh unit fails before the 10% point that its log so far gives. None where there is no such point."""
    log = rows_of("fresh", wear, gauge, spacing, end=random.uniform(0, 90))
    left = life_of(wear) - log["time"].iloc[-1]
    advice = advise(found.scenario, log=log, time_left=spacing / 100)
    if left <= 0 or advice.remaining_life is None:
        return None
    return left < advice.remaining_life[0] * advice.rate


def summary(trials):
    table = pd.DataFrame(trials)
    sums = table.groupby("plant").sum()
    print(sums.assign(logs=table["plant"].value_counts()))
    return table


@pytest.mark.slow
def test_the_models_own_logs_are_trusted_and_their_remaining_lives_hold():
    table = summary(trial(the_model, seed, 8, 30, least_followed=0.8) for seed in range(LOGS))
    assert table["trusted"].mean() >= 0.9
    assert 0.05 <= table["early"].sum() / table["advised"].sum() <= 0.2


@pytest.mark.slow
def test_other_processes_are_seldom_trusted_and_wrong():
    plants = [power_of_time, stalls, recovery, clipping]
    table = summary(trial(plants[seed % 4], seed, 3, 12, least_followed=0.4) for seed in range(max(LOGS, 48)))
    assert table["misleading"].mean() <= 0.05
    assert 0.05 <= table["early"].sum() / table["advised"].sum() <= 0.2
