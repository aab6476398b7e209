import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cbp_baselines import FixedRatePolicy, advise, advise_all, best_interval, evaluate, fit, solve
from cbp_baselines.plant.advice.advice_warnings import percent
from cbp_baselines.plant.made_up_log import simulate_log
from cbp_gym import InputError, make
from cbp_gym.model.scenario import Scenario

STORED = Path(__file__).parents[1] / "data" / "scenario_format_1.toml"
# Wear rises more slowly than revenue, so this machine runs flat out or not at all.
PRESS = {
    "base_rate": 0.5,
    "horizon": 30,
    "wear": {"power": 0.6},
    "revenue": {"power": 1, "scale": 20},
    "preventive_cost": 100,
    "corrective_cost": 400,
}
WALL = {"new_at": 12.0, "failure_at": 7.0, "shock_size": 0.5}


def fitted(env_id="CBP-v0", arguments=None, inspect_every=None, **table):
    """A scenario of ten levels, by default for a wall that thins from 12 to 7."""
    return Scenario(env_id, arguments or {}, fit={**WALL, **table}, inspect_every=inspect_every)


def saved(scenario):
    Path("scenario.toml").write_text(scenario.to_toml(), "utf-8")
    return "scenario.toml"


def test_advice_is_the_solution_at_that_state():
    advice, rest = advise("CBP-v0", wear=6, time_left=9), make("CBP-v0", failure_level=4, horizon=9)
    assert [advice.rate, advice.expected_profit] == pytest.approx(
        [solve("CBP-v0").rate(6, 9), solve("CBP-v0").value_at(6, 9)], abs=1e-5
    )
    assert advice.gain == pytest.approx(evaluate(FixedRatePolicy(rest), rest).regret)
    assert 0 < advice.failure_probability < 0.1
    assert advise("CBP-v0", wear=10, time_left=9).to_dict()["expected_profit"] == -5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wear", "time_left", "released"),
    [
        (0.131, 300, [7, 1.0, 198.29585, 0.82585, 125.63538]),
        (0.35, 100, [18, 0.43457, -59.69142, 0.20508, -84.84538]),
        (-0.02, 50, [0, 1.2, -45.0, 1.2, -45.00002]),
        (0.5, 50, [20, 0.0, -800.0, 0.0, -800.0]),
    ],
)
def test_a_scenario_of_version_1_gives_the_advice_of_release_0_1(wear, time_left, released):
    advice = advise(STORED, wear=wear, time_left=time_left)
    figures = [advice.level, advice.rate, advice.expected_profit, advice.fixed_rate, advice.fixed_profit]
    assert figures == pytest.approx(released, abs=1e-4)
    assert (advice.monitoring, advice.trusted, advice.risk_before_next_reading) == ("continuous", True, None)
    assert len(advice.warnings) == 3 + advice.has_failed and "leave out the fit's uncertainty" in advice.warnings[1]


@pytest.mark.parametrize(("wear", "level"), [(0.029, 1), (0.031, 2), (0.399, 19), (0.4, 20)])
def test_a_reading_maps_to_the_nearest_level_below_failure(wear, level):
    scenario = make("CBP-v0", failure_level=20).unwrapped.scenario
    advice = advise(
        replace(scenario, fit={"shock_size": 0.02, "failure_at": 0.4, "rates_seen": [0.4, 1]}), wear=wear, time_left=9
    )
    assert (advice.level, advice.extrapolated) == (level, level == 19)


@pytest.mark.parametrize(("wear", "level"), [(12.2, 0), (10.9, 2), (7.01, 9), (7, 10), (0, 10)])
def test_a_falling_reading_counts_down_from_new(wear, level):
    assert advise(fitted(), wear=wear, time_left=9).level == level


@pytest.mark.slow
def test_levels_follow_a_curved_scale():
    """The speed doubles with each unit of reading, so steady wear goes as 1 − 2^−reading."""
    scenario = fitted(new_at=0.0, failure_at=5.0, wear_scale=[[0, 1], [5, 32]])
    for reading in (0.5, 1, 2, 3):
        assert advise(scenario, wear=reading, time_left=9).level == round(10 * (1 - 2**-reading) / (1 - 2**-5))


def test_a_machine_that_nobody_watches_is_stopped_sooner(cbp):
    state = [saved(Scenario("CBP-v0", PRESS)), "--wear", 8, "--time-left", 10]
    assert cbp("advise", *state).stdout.startswith("Run at rate 1 now (wear level 8).\nMonitoring: continuous.")
    printed = cbp("advise", *state, "--inspect-every", 10).stdout
    assert printed.startswith("Stop") and "a reading every 10" in printed
    advice = cbp("advise", *state, "--inspect-every", 10, "--json")
    assert (advice["rate"], advice["remaining_life"], advice["risk_before_next_reading"]) == (0, None, 0)
    assert advice["risk_at_max_rate"] == pytest.approx(stats.poisson.sf(1, 5))


@pytest.mark.parametrize(
    ("stored", "reacts", "asked", "expected"),
    [
        (None, True, None, ("continuous", 0, None)),
        (4, True, None, ("periodic", 4, 4)),
        (4, True, 0, ("continuous", 0, None)),
        (4, True, 20, ("periodic", 20, 7)),
        (4, False, None, ("decision times", 5, 2)),
        (None, False, 3, ("periodic", 3, 3)),
        (None, False, 0, ("continuous", 0, None)),
    ],
)
def test_the_monitoring_is_the_one_asked_for_or_the_envs_or_the_scenarios(stored, reacts, asked, expected):
    scenario = Scenario("CBP-v0", {"react_to_shocks": reacts, "n_intervals": 3}, inspect_every=stored)
    advice = advise(scenario, wear=3, time_left=7, inspect_every=asked)
    assert (advice.monitoring, advice.inspect_every, advice.next_reading) == expected


@pytest.mark.parametrize("env_id", ["CBP-v0", "CBP-Unknown-v0"])
def test_the_remaining_life_and_the_next_risk_are_those_of_simulated_machines(env_id):
    advice = advise(env_id, wear=7, time_left=2, inspect_every=2)
    random = np.random.default_rng(0)
    base_rates = random.gamma(1 + 7, 1 / (1 + 7), 400_000) if advice.posterior_mean else 1
    lives = random.gamma(3, size=400_000) / (base_rates * advice.rate**2)
    assert advice.remaining_life == pytest.approx(np.quantile(lives, [0.1, 0.5, 0.9]), rel=0.01)
    assert advice.risk_before_next_reading == pytest.approx((lives < 2).mean(), abs=2e-3)


def test_an_alarm_earns_the_whole_gain_on_a_machine_that_runs_flat_out_or_stops():
    advice = advise(fitted(arguments=PRESS), wear=12, time_left=30)
    assert advice.gain > 10
    assert advice.gain_over_alarm == pytest.approx(0, abs=1e-3)
    assert (advice.alarm_rate, advice.alarm_reading) == (1, 7.75)


def test_a_noisy_reading_near_the_limit_is_warned_of():
    exact = fitted(arguments=PRESS | {"corrective_cost": 110}, inspect_every=1)
    noisy = replace(exact, fit={**exact.fit, "reading_noise": 0.6})
    assert advise(exact, wear=8, time_left=1).warnings == []
    assert advise(noisy, wear=11, time_left=1).warnings == []
    (warning,) = advise(noisy, wear=8, time_left=1).warnings
    random = np.random.default_rng(0)
    levels_left = (random.normal(8, 0.6, 400_000) - 7) / 0.5
    fails = (levels_left <= 0) | (random.gamma(levels_left.clip(1)) < 0.5)
    assert float(re.search(r"is ([\d.]+)%", warning)[1]) == pytest.approx(100 * fails.mean(), abs=0.5)
    assert "too near the limit" in advise(noisy, wear=8, time_left=1, inspect_every=0).warnings[0]


def test_a_plan_that_gambles_or_only_pauses_says_so():
    cheap = Scenario("CBP-v0", PRESS | {"corrective_cost": 170, "n_rates": 2}, inspect_every=10)
    gamble = advise(cheap, wear=8, time_left=10)
    assert gamble.risk_before_next_reading == pytest.approx(stats.poisson.sf(1, 5))
    assert "large risk" in gamble.warnings[0]
    pause = advise(cheap, wear=8, time_left=12)
    assert (pause.rate, pause.failure_probability) == (0, pytest.approx(stats.poisson.sf(1, 1)))
    assert "only for now" in pause.warnings[0]
    assert advise(cheap, wear=9, time_left=10).warnings == []


@pytest.mark.parametrize(
    ("risk", "text"), [(0, "under 0.1%"), (4e-4, "under 0.1%"), (0.591, "59.1%"), (0.9999, "over 99.9%"), (1, "100.0%")]
)
def test_no_risk_is_printed_as_zero(risk, text):
    assert percent(risk) == text


@pytest.mark.slow
@pytest.mark.parametrize("command", [["advise", "--wear", 11, "--time-left", 9], ["interval"]])
@pytest.mark.parametrize("trusted", [True, False])
def test_the_fits_warnings_are_repeated_and_distrust_leads(cbp, command, trusted):
    path = saved(fitted(trusted=trusted, warnings=["First.", "Second."]))
    document = cbp(*command, path, "--json")
    assert (document["trusted"], document["warnings"]) == (trusted, ["First.", "Second."])
    lines = cbp(*command, path).stdout.splitlines()
    assert {"Warning: First.", "Warning: Second."} <= set(lines)
    assert (lines[0] == "Warning: First.") is not trusted


def test_a_default_horizon_is_lengthened_and_a_chosen_one_is_not():
    advice = advise(fitted(defaults=["horizon"]), wear=12, time_left=40)
    assert advice.expected_profit == pytest.approx(solve(make("CBP-v0", horizon=40)).value)
    stepped = fitted(arguments={"react_to_shocks": False, "n_intervals": 3}, defaults=["horizon"])
    assert advise(stepped, wear=12, time_left=42).next_reading == pytest.approx(2)
    with pytest.raises(InputError, match="beyond the horizon"):
        advise(fitted(), wear=12, time_left=40)


def test_a_units_own_log_sets_the_posterior():
    Path("own.csv").write_text("time,rate,wear\n0,,0\n2,1,\n6,0.5,4\n")
    advice = advise("CBP-Unknown-v0", time_left=8, log="own.csv")
    assert (advice.level, advice.posterior_mean) == (4, pytest.approx(5 / 4))
    assert advice.rate == pytest.approx(solve("CBP-Unknown-v0").rate(4, 8, 3), abs=2e-3)


def test_a_stale_reading_and_a_replacement_are_pointed_out():
    Path("own.csv").write_text("time,rate,wear\n0,,0\n5,1,9\n6,1,0\n8,1,2\n12,1,\n")
    advice = advise("CBP-Unknown-v0", time_left=8, log="own.csv")
    assert (advice.level, advice.posterior_mean) == (2, pytest.approx(3 / 3))
    assert "replaced at line 4" in advice.warnings[0] and "has run since" in advice.warnings[1]
    assert advise("CBP-Unknown-v0", wear=3, time_left=8, log="own.csv").posterior_mean == pytest.approx(4 / 7)


def test_a_log_is_read_with_the_columns_that_the_fit_stored():
    Path("own.csv").write_text("hours,load,wall,other\n0,,12,12\n2,1,11,10\n4,1,10,8\n")
    scenario = fitted(log={"time": "hours", "rate": "load", "wear": "wall"})
    assert advise(scenario, log="own.csv", time_left=9).rate == advise(scenario, wear=10, time_left=9).rate
    assert advise(scenario, log="own.csv", time_left=9, wear_column="other").level == 8


def test_the_posterior_counts_the_shocks_that_a_repair_removed():
    """Twenty shocks in each ten hours, but for the ten in which the repair hides them."""
    wear = [0, 20, 40, 60, 80, 50, 70]
    log = pd.DataFrame({"time": range(0, 70, 10), "rate": 1, "wear": wear})
    scenario = Scenario("CBP-Unknown-v0", {"failure_level": 100}, fit={"shock_size": 1, "failure_at": 100})
    advice = advise(scenario, log=log, time_left=2, inspect_every=2)
    assert (advice.level, advice.posterior_mean) == (70, pytest.approx((1 + 100) / (1 + 50)))
    assert any("partly repaired" in warning for warning in advice.warnings)


def test_a_last_reading_back_inside_the_limit_is_doubted():
    log = pd.DataFrame({"time": range(6), "rate": 1, "wear": [12, 10.7, 9.5, 8.2, 6.95, 7.05]})
    assert any("shows more wear, 6.95" in text for text in advise(fitted(), log=log, time_left=9).warnings)


@pytest.mark.slow
def test_all_units_are_advised_whatever_is_wrong_with_one(cbp):
    rows = ["@sum,0,1,0", "@sum,4,1,3", "worn,0,1,0", "worn,9,1,10", "\x1b[2Jgap,0,1,0", "\x1b[2Jgap,4,,3"]
    Path("log.csv").write_text("\n".join(["unit,time,rate,wear", *rows]))
    advised = {row.unit: row for row in advise_all("CBP-Unknown-v0", log="log.csv", time_left=5)}
    assert advised["@sum"].advice == advise("CBP-Unknown-v0", log="log.csv", unit_name="@sum", time_left=5)
    assert advised["worn"].advice.has_failed
    assert "no valid rate" in advised[r"\x1b[2Jgap"].error

    command = ["advise", "CBP-Unknown-v0", "--log", "log.csv", "--time-left", 5]
    assert cbp(*command, "--all", "--json")["units"] == [row.to_dict() for row in advised.values()]
    printed = cbp(*command, "--all", "--out", "out").stdout
    assert "failed" in printed and r"Unit \x1b[2Jgap: No advice. There is no valid rate on line 7" in printed
    assert set(pd.read_csv("out/units.csv")["unit"]) == {"'@sum", "worn", r"\x1b[2Jgap"}
    assert "--all" in cbp(*command, status=2).stderr
    assert "no --wear" in cbp(*command, "--all", "--wear", 1, status=2).stderr
    with pytest.raises(InputError, match=r"\\x1b\[2Jgap"):
        advise("CBP-Unknown-v0", log="log.csv", unit_name="nobody", time_left=5)


def test_a_fleet_with_a_failed_machine_is_advised_as_the_other_alone():
    advice = advise("CBP-Fleet-v0", wear=[10, 3], time_left=9)
    alone = advise(make("CBP-v0", revenue={"demand": 1.5}), wear=3, time_left=9)
    assert advice.rate == pytest.approx([0, alone.rate], abs=1e-3)
    assert [advice.expected_profit + 5, advice.gain] == pytest.approx([alone.expected_profit, alone.gain], abs=1e-3)
    assert advice.remaining_life == [None, pytest.approx(alone.remaining_life, rel=1e-2)]


@pytest.mark.parametrize(
    ("env", "state", "message"),
    [
        ("CBP-v0", {"wear": 0.3, "time_left": 1}, "levels"),
        ("CBP-v0", {"wear": 1, "time_left": 99}, "horizon"),
        ("CBP-v0", {"time_left": 1}, "Give the wear"),
        ("CBP-v0", {"wear": 1, "time_left": 1, "inspect_every": -1}, "inspect_every"),
        ("CBP-Fleet-v0", {"wear": 1, "time_left": 1}, "one a machine"),
        ("CBP-Fleet-v0", {"log": "log.csv", "time_left": 1}, "fleet"),
        (fitted(), {"wear": 20, "time_left": 1}, "from 12 when new to 7"),
    ],
)
def test_a_bad_state_is_refused(env, state, message):
    with pytest.raises(InputError, match=message):
        advise(env, **state)


@pytest.fixture(scope="module", params=[0, 0.3], ids=["known", "unknown"])
def pumps(request):
    log = simulate_log(prior_cv=request.param, shock_size=0.005, base_rate=0.1, reading_noise=0.002)
    return fit(log, failure_at=0.6, arguments={"horizon": 1000, "corrective_cost": 300}).scenario, log


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda own: own.assign(rate=100 * own.rate), "rates reach"),
        (lambda own: own.assign(time=60 * own.time), "times as fast"),
        (lambda own: own.assign(wear=own.wear / 1000), "times as fast"),
        (lambda own: own.assign(time=own.time / 8), "times as fast"),
        (lambda own: own.assign(wear=own.wear.clip(upper=own.wear.iloc[13])), "stuck gauge"),
    ],
)
def test_a_units_log_that_the_fit_rules_out_leads_the_advice(change, reason, pumps):
    scenario, log = pumps
    advice = advise(scenario, log=change(log.query("unit == 'pump-01'")), time_left=100)
    assert not advice.trusted and advice.warnings[0].startswith("Do not trust") and reason in advice.warnings[0]


@pytest.mark.slow
def test_the_fits_own_units_are_all_trusted(pumps):
    scenario, log = pumps
    assert all(row.advice.trusted for row in advise_all(scenario, log=log, time_left=100))


def test_a_wear_far_below_the_logs_is_a_new_part(pumps):
    scenario, log = pumps
    advice = advise(scenario, log=log, unit_name="pump-01", wear=0.02, time_left=100)
    assert advice.remaining_life == advise(scenario, wear=0.02, time_left=100).remaining_life
    assert "replaced or repaired since" in " ".join(advice.warnings)


@pytest.mark.slow
def test_an_edit_that_breaks_the_fit_leads_the_advice_and_the_interval(pumps):
    scenario, _ = pumps
    tighter = replace(scenario, fit={**scenario.fit, "failure_at": 0.4})
    for edited, reason in (
        (tighter, "levels from new"),
        (scenario.with_arguments({"wear": {"power": 3}}), "another wear"),
    ):
        for result in (advise(edited, wear=0.1, time_left=100), best_interval(edited, inspect_every=400)):
            assert not result.trusted and reason in result.warnings[0]


def test_a_later_log_may_have_the_rates_that_the_fitted_one_lacked():
    log = simulate_log(prior_cv=0.4, wear_power=0).drop(columns="rate")
    scenario = fit(log, failure_at=2, arguments={"wear": {"power": 1}}).scenario
    own = log.query("unit == 'pump-01'")
    at_half_rate = advise(scenario, log=own.assign(rate=0.5, time=2 * own.time), time_left=10)
    assert at_half_rate.posterior_mean == pytest.approx(advise(scenario, log=own, time_left=10).posterior_mean)


def test_repeat_readings_and_numbers_as_names():
    log = simulate_log(units=6)
    log = log.assign(unit=log.unit.str[-1].astype(float))
    visits = pd.concat([log.assign(time=log.time + delay) for delay in (0, 0.01, 0.02)]).sort_values(["unit", "time"])
    assert fit(visits, failure_at=2).inspect_every == pytest.approx(50, rel=0.01)
    assert advise(fit(log, failure_at=2).scenario, log=log, unit_name="3", time_left=10).reading == log.wear.iloc[59]
