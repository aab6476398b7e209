import os

import numpy as np
import pandas as pd
import pytest

from cbp_baselines import RulePolicy, evaluate, fit, solve
from cbp_baselines.plant.fitting.text import counts_lines
from cbp_baselines.plant.made_up_log import simulate_log
from cbp_gym import InputError, make

MONEY = {"horizon": 900, "revenue": {"power": 0.5}, "preventive_cost": 60, "corrective_cost": 300, "max_rate": 1.2}


def gap_of_fitted_policy(found, truth):
    """Run the fitted optimum on the true machine, whose wear it sees through the fitted size of a shock."""
    true_env = make(
        "CBP-v0", base_rate=truth["base_rate"], failure_level=20, wear={"power": truth["wear_power"]}, **MONEY
    )
    fitted = solve(
        make(
            "CBP-v0",
            base_rate=found.base_rate,
            failure_level=found.failure_level,
            wear={"power": found.wear_power},
            **MONEY,
        )
    )

    def rule(level, time_left):
        seen = np.minimum(np.rint(level * truth["shock_size"] / found.shock_size), found.failure_level - 1)
        return fitted.rate(seen, np.maximum(time_left - 15, 0))

    return evaluate(RulePolicy(true_env, rule), true_env).gap


@pytest.mark.slow
def test_intervals_hold_the_truth_and_the_fitted_policy_is_near_optimal(monkeypatch):
    monkeypatch.setattr("cbp_baselines.scoring.score.attainable_optimum", lambda problem: None)  # A gap needs none.
    random, held, gaps = np.random.default_rng(0), [], []
    for seed in range(int(os.environ.get("CBP_LOGS", "60"))):  # 200 gives the figures in the docs.
        truth = {"wear_power": random.uniform(1, 2.5), "base_rate": random.uniform(0.02, 0.05), "shock_size": 0.02}
        truth |= {"prior_cv": [0, 0.3, 0, 0.7][seed % 4], "reading_noise": 0.02 * (seed % 5) / 4}
        found = fit(simulate_log(seed, **truth), failure_at=0.4, arguments=MONEY)
        ends = {name: getattr(found, f"{name}_interval") for name in truth}
        held.append({name: low <= truth[name] <= high for name, (low, high) in ends.items()})
        gaps.append(gap_of_fitted_policy(found, truth))
    print(pd.DataFrame(held).mean().to_dict(), np.median(gaps))
    assert pd.DataFrame(held).mean().min() >= 0.9
    assert np.median(gaps) < 2


@pytest.mark.parametrize(("cv", "name"), [(0, "CBP-v0"), (0.6, "CBP-Unknown-v0")])
def test_the_scenario_is_of_an_unknown_rate_where_units_differ(cv, name):
    found = fit(simulate_log(prior_cv=cv), failure_at=0.4, arguments={"horizon": 900})
    found.save("scenario.toml")
    assert make("scenario.toml").unwrapped.scenario == found.scenario
    assert (found.scenario.id, found.defaults) == (name, ["revenue", "preventive_cost", "corrective_cost"])
    with pytest.raises(InputError, match="already exists"):
        found.save("scenario.toml")


@pytest.mark.slow
def test_a_large_log_recovers_the_truth():
    found = fit(simulate_log(units=3000, prior_cv=0.4), failure_at=0.4)
    estimates = [found.wear_power, found.base_rate, found.shock_size, found.prior_cv, found.reading_noise]
    assert estimates == pytest.approx([2, 0.03, 0.02, 0.4, 0.01], rel=0.05)


def test_the_fit_does_not_depend_on_the_units():
    log = simulate_log()
    usual, scaled = (
        fit(log, failure_at=0.4),
        fit(log.assign(time=log.time * 60, rate=log.rate * 1500, wear=log.wear * 1e3), failure_at=400),
    )
    expected = [usual.wear_power, usual.shock_size * 1e3, usual.base_rate / 60 / 1500**usual.wear_power]
    assert [scaled.wear_power, scaled.shock_size, scaled.base_rate] == pytest.approx(expected, rel=1e-3)


def test_an_empty_wear_cell_still_adds_exposure():
    log = simulate_log(units=300)
    found = fit(log.assign(wear=log.wear.where(log.index % 2 == 0)), failure_at=0.4)
    assert found.base_rate * found.shock_size == pytest.approx(0.03 * 0.02, rel=0.05)


def test_one_rate_asks_for_the_wear_curve():
    log = simulate_log(wear_power=0).assign(rate=0.5)
    with pytest.raises(InputError, match=r"cannot be estimated.*--set"):
        fit(log, failure_at=0.4)
    found = fit(log, failure_at=0.4, arguments={"wear": {"power": 2, "scale": 2}})
    assert found.wear_power_interval is None
    assert found.base_rate_interval[0] < 0.03 / (2 * 0.5**2) < found.base_rate_interval[1]


def test_a_negative_power_is_reported_and_gives_no_scenario():
    log = simulate_log()
    found = fit(log.assign(rate=1.6 - log.rate), failure_at=0.4)
    assert found.wear_power < 0 and found.scenario is None and "--set" in found.warnings[0]


@pytest.mark.slow
def test_it_warns_of_a_vague_power_and_notes_wear_that_speeds_up():
    assert (
        "say little about the power"
        in fit(simulate_log(units=5, readings=8, wear_power=0.6), failure_at=0.4).warnings[0]
    )
    for log in map(simulate_log, range(5)):
        assert "speeds up" in " ".join(fit(log.assign(wear=log.wear + 3 * log.wear**2), failure_at=1).notes)
        assert fit(log, failure_at=0.4).warnings == []


def test_capping_the_levels_keeps_the_speed_of_wear():
    found = fit(simulate_log(), failure_at=40)
    problem = found.scenario.problem
    assert problem.failure_level == 200
    assert problem.base_rates[0] * 40 / 200 == pytest.approx(found.base_rate * found.shock_size)


def test_wear_without_any_randomness_still_fits():
    log = simulate_log()
    found = fit(log.assign(wear=(log.rate**2 * 0.01).groupby(log.unit).cumsum()), failure_at=0.4)
    assert (found.wear_power, found.failure_level) == (pytest.approx(2, abs=1e-3), 200)


@pytest.mark.parametrize(("sign", "noise"), [(1, "falling"), (-1, "rising")])
def test_readings_against_the_wear_are_named_as_the_gauge_shows_them(sign, noise):
    log = simulate_log()
    found = fit(log.assign(wear=sign * log.wear), failure_at=sign * 0.4)
    count = (log.groupby("unit")["wear"].diff() < 0).sum()
    assert f"Found {noise} readings, kept as noise: {count}" in counts_lines(found)
