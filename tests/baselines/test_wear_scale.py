"""The fitted scale, and the check of a fit against its log's lives."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from cbp_baselines import fit, solve
from cbp_baselines.plant.lifetimes import Lifetimes
from cbp_baselines.plant.made_up_log import bent, simulate_log
from cbp_baselines.plant.wear_scale import WearScale
from cbp_gym import InputError, make

LOGS = int(os.environ.get("CBP_LOGS", "24"))  # 200 gives the figures in the docs.
ONE_RATE = {"wear": {"power": 1}}


def test_steady_wear_is_the_integral_of_one_over_the_speed():
    scale = WearScale(12, 7, ((12, 0.2), (11, 1), (6, 3)))

    def time_to(reading):
        return integrate.quad(lambda at: np.exp(-np.interp(at, [6, 11, 12], np.log([3, 1, 0.2]))), reading, 12)[0]

    readings = np.array([12.5, 12, 11.4, 9, 7, 5])
    expected = [5 * time_to(reading) / time_to(7) for reading in readings]
    assert scale.steady(readings) == pytest.approx(expected, abs=1e-7)
    assert scale.readings(expected) == pytest.approx(readings)


@pytest.mark.parametrize("cv", [0, 0.5])
def test_lifetimes_are_those_of_drawn_units(cv):
    random = np.random.default_rng(0)
    base_rates = 0.3 * (random.gamma(cv**-2, cv**2, 400_000) if cv else 1)
    lives = random.gamma(7, size=400_000) / base_rates
    lifetimes = Lifetimes(0.3, cv**2)
    assert lifetimes.quantiles(7) == pytest.approx(np.quantile(lives, [0.1, 0.5, 0.9]), rel=0.006)
    assert lifetimes.survival(7, 30) == pytest.approx((lives > 30).mean(), abs=0.003)


@pytest.mark.slow
def test_the_power_and_the_band_of_lives_hold_on_straight_speeding_and_slowing_wear():
    random, found = np.random.default_rng(1), []
    for seed in range(LOGS):
        bend = [0, random.uniform(2, 6), -random.uniform(5, 30)][seed % 3]
        shocks, cv, power = random.integers(20, 80), random.choice([0, 0.2, 0.4]), random.uniform(1, 2.5)
        size, base_rate = 0.4 / shocks, shocks * random.uniform(1.2e-3, 2.5e-3)
        limit = float(bent(np.array(0.4), bend))
        truth = {"wear_power": power, "base_rate": base_rate, "prior_cv": cv, "shock_size": size, "bend": bend}
        fitted = fit(simulate_log(seed, **truth, reading_noise=limit * random.uniform(0, 0.015)), failure_at=limit)
        own_rates = base_rate * (random.gamma(cv**-2, cv**2, 4000) if cv else 1)
        lives = random.gamma(shocks, size=4000) / (own_rates * fitted.usual_rate**power)
        low, high = fitted.wear_power_interval
        early, _, late = fitted.life_quantiles
        found.append(
            {
                "wear": ["straight", "speeding", "slowing"][seed % 3],
                "power held": low <= power <= high,
                "lives in band": ((early <= lives) & (lives <= late)).mean(),
                "kept straight": not fitted.wear_scale,
                "trusted": fitted.trusted,
                "back-test": fitted.backtest_inside / fitted.backtest_readings,
                "failures predicted over seen": fitted.failures_predicted / max(fitted.failures_seen, 1),
            }
        )
    table = pd.DataFrame(found)
    by_wear = table.groupby("wear").mean()
    print(by_wear.round(3).to_string(), table.drop(columns="wear").mean().round(3), sep="\n")
    assert table["power held"].mean() >= 0.9
    assert by_wear["lives in band"].between(0.75, 0.9).all()
    assert by_wear["kept straight"]["straight"] >= 0.85 and by_wear["kept straight"].drop("straight").max() <= 0.15
    assert table["trusted"].mean() >= 0.95
    assert table["back-test"].mean() == pytest.approx(0.8, abs=0.04)
    assert table["failures predicted over seen"].mean() == pytest.approx(1, abs=0.2)


def like_units(reading_at, units=12, times=range(0, 101, 10)):
    """A log at one rate, where each unit's steady wear is near its time."""
    steps = np.random.default_rng(0).gamma(200, np.diff(times)[0] / 200, (units, len(times) - 1))
    steady = np.c_[np.zeros(units), steps.cumsum(axis=1)]
    names = np.repeat(np.arange(units), len(times))
    return pd.DataFrame({"unit": names, "time": list(times) * units, "rate": 1, "wear": reading_at(steady).ravel()})


@pytest.mark.parametrize(
    ("reading_at", "change"),
    [(lambda steady: np.expm1(steady / 30), "speeds up"), (lambda steady: np.log1p(steady / 10), "slows down")],
)
def test_a_life_comes_out_as_it_was_seen(reading_at, change):
    found = fit(like_units(reading_at), failure_at=reading_at(85), arguments=ONE_RATE)
    assert found.life_quantiles[1] == pytest.approx(85, rel=0.02)
    assert found.lives_seen[1] == pytest.approx(85, rel=0.02)
    assert (found.failures_seen, found.inspect_every, found.trusted) == (12, 10, True)
    assert change in found.notes[0] and not found.warnings
    assert found.scale.steady(reading_at(42.5)) == pytest.approx(found.scale.span / 2, rel=0.03)


def test_a_scale_that_the_readings_never_reach_is_too_little_evidence():
    found = fit(like_units(lambda steady: np.expm1(steady / 30)), failure_at=np.expm1(150 / 30), arguments=ONE_RATE)
    assert not found.trusted and "too little evidence, since no two units got over 20%" in found.warnings[0]
    assert found.life_quantiles[1] < 160  # A straight scale would say 550.


@pytest.mark.slow
def test_a_fit_that_misses_the_failures_leads_with_that_everywhere(cbp):
    # Each unit breaks down at its own level, with no sign before.
    log = simulate_log(units=40, readings=8, base_rate=0.03, shock_size=0.005, reading_noise=0.001)
    last = log.groupby("unit").tail(1).index[:20]
    log.loc[last, "wear"] = 0.41
    log.to_csv("log.csv", index=False)
    command = ("fit", "log.csv", "--failure-at", 0.4, "--set", 'wear={"power": 2}')
    document = cbp(*command, "--out", "out", "--json")
    assert (document["trusted"], document["failures_seen"]) == (False, 20)
    lead = document["warnings"][0]
    assert lead.startswith("Do not trust this fit") and "fail sooner" in lead
    assert cbp(*command).stdout.startswith(f"Warning: {lead}")
    assert Path("out/fit.html").read_text("utf-8").split("</h1>")[1].startswith('\n<p class="warning">Do not trust')
    stored = make("out/scenario.toml").unwrapped.scenario.fit
    assert (stored["trusted"], stored["warnings"]) == (False, document["warnings"])


def test_a_curved_scenario_is_stored_whole_at_version_3():
    found = fit(simulate_log(bend=4), failure_at=1)
    found.save("scenario.toml")
    assert Path("scenario.toml").read_text().startswith("format_version = 3\n")
    scenario = make("scenario.toml").unwrapped.scenario
    assert scenario == found.scenario and scenario.inspect_every == 50
    assert WearScale.of(scenario.fit) == found.scale
    assert make("CBP-v0").unwrapped.scenario.to_toml().startswith("format_version = 1\n")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("new_at = 5", "must differ"),
        ("wear_scale = [[1, 1], [0, 2]]", "in order"),
        ("wear_scale = [[0, 1], [1, 0]]", "speed"),
        ("trusted = 'yes'", "fit.trusted"),
        ("warnings = [1]", "sentences in quotes"),
        ("uncertainty = 0.1", "must be a table"),
        ("uncertainty = { sped = 0.1 }", "speed"),
        ("uncertainty = { speed = -1 }", "fit.uncertainty.speed"),
        ("log = 3", "must be a table"),
        ("inspect_every = 3", "Move it above"),
    ],
)
def test_a_bad_fit_table_is_refused(lines, message):
    Path("bad.toml").write_text(f'format_version = 2\nid = "CBP-v0"\n[fit]\nshock_size = 0.5\nfailure_at = 5\n{lines}')
    with pytest.raises(InputError, match=message):
        make("bad.toml")


@pytest.mark.slow
@pytest.mark.parametrize("given", [{}, {"wear": {"power": 8}}])
@pytest.mark.parametrize("factor", [3000, 1e-4])
def test_the_units_of_the_rate_do_not_change_the_optimum(factor, given):
    log = simulate_log(wear_power=8)

    def optimum(factor):
        money = {"horizon": 900, "revenue": {"power": 1, "scale": 1 / factor}, "corrective_cost": 300}
        return solve(fit(log.assign(rate=log.rate * factor), failure_at=0.4, arguments=money | given).scenario).value

    assert optimum(factor) == pytest.approx(optimum(1), rel=1e-4)


@pytest.mark.slow
def test_a_counters_dropout_and_a_column_of_row_numbers_change_nothing():
    log = simulate_log(units=8)
    counter = log.assign(rate=(50 * log.rate).groupby(log.unit).cumsum())
    dropped = counter.assign(rate=counter.rate.mask(counter.index == 12, 0))
    whole, broken = (fit(each, failure_at=2, rate_means="total") for each in (counter, dropped))
    assert broken.wear_power == pytest.approx(whole.wear_power, abs=0.1) and "resets of the counter" not in broken.kept
    wide = log.pivot(index="time", columns="unit", values="wear").reset_index().assign(No=np.arange(20))
    assert fit(wide, failure_at=2, wide=True, arguments=ONE_RATE).units == 8


def test_a_last_zero_in_a_falling_log_is_named():
    log = simulate_log(units=8)
    falling = log.assign(wear=(12 - log.wear).mask(log.index == 19, 0))
    assert "exactly 0 count as failures: line 20" in " ".join(fit(falling, failure_at=11.5).warnings)
