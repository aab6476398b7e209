"""What a fit must show to be trusted, the lives that it lists as seen, and its uncertainty in advice."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cbp_baselines import advise, fit, solve
from cbp_baselines.plant.advice.operator_policy import operator_schedule
from cbp_baselines.plant.advice.situation import Situation
from cbp_baselines.plant.fitting import life_check
from cbp_baselines.plant.made_up_log import simulate_log
from cbp_gym.model.scenario import Scenario

SQUARE = {"wear": {"power": 2}}
LEVELS = {"failure_at": 20, "shock_size": 1}


def straight_lives(lives, rates, times=range(0, 121, 10)):
    """A log in which each unit reaches a limit of 1 at its own life."""
    units = [
        pd.DataFrame({"unit": f"tool {number}", "time": times, "rate": rate, "wear": np.array(times) / life})
        for number, (life, rate) in enumerate(zip(lives, rates, strict=True))
    ]
    return pd.concat(units)


@pytest.mark.slow
def test_seen_lives_and_rates_are_the_logs_own(cbp):
    straight_lives([105, 107, 109, 200], [1, 2, 3, 1]).to_csv("log.csv", index=False)
    command = ("fit", "log.csv", "--failure-at", 1, "--set", 'wear={"power": 2}')
    document = cbp(*command, "--out", "out", "--json")
    lives = pd.DataFrame(document["lives"])
    assert lives["age"].tolist() == pytest.approx([105, 107, 109, 120])
    assert lives["rate"].tolist() == [1, 2, 3, 1] and lives["failed"].tolist() == [True, True, True, False]
    assert document["lives_seen"] == pytest.approx([105, 107, None])
    for shown in (cbp(*command).stdout, Path("out/fit.html").read_text("utf-8")):
        assert "failed at 107" in shown and "reads 0.6 at 120" in shown and "fails at" in shown


def test_a_unit_that_was_first_read_when_worn_has_no_whole_life():
    log = straight_lives([100] * 6, [1] * 6)
    found = fit(log[(log.unit != "tool 0") | (log.time >= 60)], failure_at=1, arguments=SQUARE)
    assert [(round(life["age"]), life["is_whole"]) for life in found.lives[:2]] == [(40, False), (100, True)]
    assert found.lives_seen == pytest.approx([100] * 3)


@pytest.mark.parametrize(
    ("options", "limit", "cause"),
    [
        ({"units": 4}, 0.4, "tested on 4 unit(s)"),
        ({"units": 30}, 2, "of the way to the limit"),
        ({"units": 5, "prior_cv": 1.5, "base_rate": 0.1}, 0.4, "scatter too widely"),
    ],
)
def test_too_little_evidence_is_said_in_those_words(options, limit, cause):
    found = fit(simulate_log(**options), failure_at=limit)
    assert not found.trusted and "too little evidence" in found.warnings[0] and cause in found.warnings[0]


def test_wear_that_stalls_and_then_runs_away_at_one_age_is_not_trusted():
    random = np.random.default_rng(0)
    times = np.arange(0, 111, 5)
    paths = [
        np.interp(times, [0, 15, 85, 110], [0, level, level + 0.02, 1.1]) for level in random.uniform(0.1, 0.45, 12)
    ]
    log = pd.DataFrame({"unit": np.repeat(range(12), times.size), "time": np.tile(times, 12), "wear": np.ravel(paths)})
    found = fit(log, failure_at=1, arguments=SQUARE)
    assert not found.trusted and "late in their lives" in found.warnings[0] and "fail sooner" in found.warnings[0]


@pytest.mark.parametrize(
    ("curve", "cause"),
    [
        ({"power": 2}, "rules out the given wear power of 2"),
        ({"points": [[0, 0], [0.8, 0.1], [1.2, 1]]}, "rules out the given wear curve"),
        ({"power": 0.5}, None),
    ],
)
def test_a_given_wear_curve_is_tested_against_the_log(curve, cause):
    found = fit(simulate_log(wear_power=0.5), failure_at=0.4, arguments={"wear": curve})
    assert found.trusted == (cause is None)
    assert found.trusted or cause in found.warnings[0]


def uncertain(arguments, inspect_every, env_id="CBP-v0", **errors):
    arguments = {"failure_level": 20, "corrective_cost": 8, **arguments}
    return Scenario(env_id, arguments, fit={**LEVELS, "uncertainty": errors}, inspect_every=inspect_every)


@pytest.mark.parametrize("inspect_every", [0, 3])
def test_the_risks_and_the_life_are_those_of_machines_whose_speed_is_that_uncertain(inspect_every):
    arguments = {"base_rate": 2, "corrective_cost": 8 if inspect_every else 1.5}
    scenario = uncertain(arguments, inspect_every, speed=0.5)
    advice = advise(scenario, wear=8, time_left=15)
    exact = advise(uncertain(arguments, inspect_every), wear=8, time_left=15)
    assert (advice.rate, advice.expected_profit) == (exact.rate, exact.expected_profit)

    random = np.random.default_rng(0)
    base_rates = 2 * random.gamma(0.5**-2, 0.5**2, 40_000)
    lives = random.gamma(12, size=base_rates.size) / (base_rates * advice.rate**2)
    assert advice.remaining_life == pytest.approx(np.quantile(lives, [0.1, 0.5, 0.9]), rel=0.02)

    if inspect_every:
        periods = operator_schedule(Situation.of(scenario, 15, None)).rates.T
    else:
        periods = solve(scenario).rate(np.arange(20), np.arange(14.99, 0, -0.02)[:, None])
    levels = np.full(base_rates.size, 8)
    for rates in periods:
        mean_shocks = base_rates * np.append(rates, 0)[levels] ** 2 * 15 / len(periods)
        levels = np.minimum(levels + random.poisson(mean_shocks), 20)
    assert advice.failure_probability == pytest.approx((levels == 20).mean(), abs=0.012)
    assert abs(advice.failure_probability - exact.failure_probability) > 0.012
    if inspect_every:
        assert advice.risk_before_next_reading == pytest.approx((lives < 3).mean(), abs=5e-4)


def test_an_error_in_the_power_counts_more_at_a_rate_far_from_the_logs():
    def spread(best_known_rate):
        scenario = uncertain({"revenue": {"power": 1, "scale": 99}}, 1, power=0.5, best_known_rate=best_known_rate)
        early, _, late = advise(scenario, wear=0, time_left=1).remaining_life
        return np.log(late / early) / 2.563  # The standard deviation, were it lognormal

    assert spread(1) == pytest.approx(20**-0.5, rel=0.03)
    assert spread(0.6) == pytest.approx(np.hypot(20**-0.5, 0.5 * np.log(0.6)), rel=0.03)


def test_only_wear_that_the_log_saw_tells_a_units_own_speed():
    scenario = uncertain({"prior_mean": 1, "prior_cv": 0.5}, 1, "CBP-Unknown-v0", speed=0.1)
    whole = pd.DataFrame({"time": [0, 12], "rate": 1, "wear": [0, 12]})

    def spread(**given):
        early, _, late = advise(scenario, time_left=1, **given).remaining_life
        return late / early

    assert spread(log=whole[1:]) == pytest.approx(spread(wear=12))
    assert spread(log=whole) < 0.7 * spread(wear=12)


def test_a_cap_that_the_uncertainty_breaks_is_warned_of():
    capped = {"base_rate": 2, "max_failure_probability": 0.01}
    exact, advice = (advise(uncertain(capped, 3, speed=speed), wear=8, time_left=15) for speed in (0, 0.5))
    assert exact.failure_probability <= 0.01001 and "only if the fit is exact" not in " ".join(exact.warnings)
    assert advice.failure_probability > 0.015 and "only if the fit is exact" in " ".join(advice.warnings)


def test_fewer_units_leave_more_unknown():
    few, many = (fit(simulate_log(units=units), failure_at=0.4).uncertainty for units in (6, 96))
    assert many.speed == pytest.approx((96 * 20) ** -0.5, rel=0.5)  # A unit takes about 20 shocks.
    assert few.speed > 2.5 * many.speed and few.power > 2.5 * many.power


def shocks_of_eight_units(periods):
    """Each takes 3 shocks in a period of 10, and fails at 30, so near time 100."""
    counts = np.random.default_rng(0).poisson(3, (8, periods)) * (np.arange(periods) > 0)
    times = np.tile(10 * np.arange(periods), 8)
    return pd.DataFrame({"unit": np.repeat(range(8), periods), "time": times, "wear": counts.cumsum(1).ravel() / 30})


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("top", [0.6, 0.9, 0.97])
def test_a_gauge_whose_range_ends_short_of_the_limit_is_not_trusted(top, sign):
    log = shocks_of_eight_units(16)
    found = fit(log.assign(wear=sign * log.wear.clip(upper=top)), failure_at=sign, arguments=SQUARE)
    assert not found.trusted and f"stay at a reading of {sign * top}" in found.warnings[0]


def test_units_that_are_stopped_at_one_reading_or_clipped_past_the_limit_are_trusted():
    log = shocks_of_eight_units(16)
    assert fit(log.assign(wear=log.wear.clip(upper=1.1)), failure_at=1, arguments=SQUARE).trusted
    was_stopped = log.groupby("unit").wear.shift(fill_value=0) >= 0.9
    stopped = log.assign(rate=1.0 * ~was_stopped, wear=log.wear.clip(upper=0.9))
    assert fit(stopped, failure_at=1, arguments=SQUARE).trusted


def test_a_log_that_ends_far_from_the_limit_says_what_its_lives_rest_on():
    found = fit(shocks_of_eight_units(7), failure_at=1, arguments=SQUARE)
    assert found.trusted and "only if wear keeps its course" in found.notes[0]
    assert not fit(shocks_of_eight_units(12), failure_at=1, arguments=SQUARE).notes


def test_a_unit_that_was_read_late_keeps_its_age_and_one_that_was_put_in_late_does_not():
    log = straight_lives([100] * 6, [1] * 6)
    log = log[(log.unit != "tool 0") | (log.time >= 20)]
    log = log.assign(time=log.time + 20 * (log.unit == "tool 1"))
    assert [life["age"] for life in fit(log, failure_at=1, arguments=SQUARE).lives] == pytest.approx([100] * 6)


@pytest.mark.parametrize("start", [0, 0.1, pd.Timestamp("2024-01-01")])
def test_new_is_not_0_where_all_units_begin_well_above_it_however_time_is_written(start):
    log = shocks_of_eight_units(12)
    times = start + (pd.to_timedelta(log.time, unit="h") if isinstance(start, pd.Timestamp) else log.time)
    offsets = np.array([2.1, 2.6, 3, 3.4, 4, 5, 7, 8.6])[log.unit]
    found = fit(log.assign(time=times, wear=offsets + 2 * log.wear), failure_at=10, arguments=SQUARE)
    assert 2.1 <= found.new_at <= 4.5 and "leaves open what a new unit reads" in " ".join(found.warnings)


def test_readings_far_from_0_are_shown_with_the_digits_that_tell_them_from_the_limit(cbp):
    log = straight_lives([150] * 6, [1] * 6)
    log.assign(wear=25.4 - 0.02 * log.wear).to_csv("shaft.csv", index=False)
    shown = cbp("fit", "shaft.csv", "--failure-at", 25.38, "--set", 'wear={"power": 2}').stdout
    assert "reads 25.384 at 120" in shown


@pytest.mark.parametrize(("worse", "is_refused"), [(7, False), (12, True)])
def test_only_units_that_do_worse_than_their_band_count_against_it(worse, is_refused):
    tested = pd.DataFrame({"inside": False, "worse": np.arange(34) < worse})
    assert bool(life_check._worse_than_band(tested)) == is_refused


def test_a_given_curve_that_the_log_only_speaks_against_earns_a_warning():
    random, rows = np.random.default_rng(1), []
    for unit in range(10):
        speed, wear = random.gamma(25, 1 / 25), 0.0
        rows.append((unit, 0, random.uniform(0.5, 1), 0.0))
        for time in range(10, 300, 10):
            rate = random.uniform(0.5, 1)
            wear += random.poisson(4 * speed * rate) / 40
            rows.append((unit, time, rate, wear + 0.01 * random.normal()))
            if wear >= 1:
                break
    log = pd.DataFrame(rows, columns=["unit", "time", "rate", "wear"])
    wrong, right = (fit(log, failure_at=1, arguments={"wear": {"power": power}}) for power in (2, 1))
    assert wrong.trusted and "speaks against the given wear power of 2" in wrong.warnings[0]
    assert "speaks against" not in " ".join(right.warnings)
