import re
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cbp_baselines import advise, operator_card
from cbp_gym.model.scenario import Scenario

RISING = {"new_at": 0.0, "failure_at": 5.0, "shock_size": 0.125, "wear_scale": [[0, 1], [5, 8]]}
FALLING = {"new_at": 12.0, "failure_at": 7.0, "shock_size": 0.125}
MACHINE = {"failure_level": 40, "base_rate": 4}


def table_of(card):
    """The first reading of each row, the most time left of each column, and the rates."""
    rows = re.findall(r'<tr><th scope="row">(.*?)</th>(.*?)</tr>', card)
    bands = [re.fullmatch(r"([\d.]+) to under [\d.]+|over [\d.]+ to ([\d.]+)", label) for label, _ in rows[1:]]
    edges = [float(band[1] or band[2]) for band in bands]
    times = [float(time) for time in re.findall(r'<th scope="col">over [\d.]+<br>to ([\d.]+)', card)]
    rates = [re.findall(r"<td.*?>(.*?)\*?</td>", cells.replace(">stop<", ">0<")) for _, cells in rows]
    return np.array(edges), np.array(times), np.array(rates, float)


@pytest.mark.slow
@pytest.mark.parametrize("gauge", [RISING, FALLING], ids=["rising", "falling"])
def test_the_card_is_near_the_advice_and_never_faster(gauge):
    scenario = Scenario("CBP-v0", MACHINE, fit=gauge, inspect_every=1)
    edges, times, rates = table_of(operator_card(scenario, time_left=6.5))
    direction = np.sign(gauge["failure_at"] - gauge["new_at"])
    random = np.random.default_rng(0)
    shortfalls = []
    for share, time_left in zip(random.random(25), random.integers(15, size=25) + 0.5, strict=True):
        reading = gauge["new_at"] + direction * 5 * share
        on_card = rates[(direction * (reading - edges) >= 0).sum(), (times >= time_left).sum() - 1]
        shortfalls.append(advise(scenario, wear=reading, time_left=time_left).rate - on_card)
    assert min(shortfalls) > -1e-3
    assert np.mean(shortfalls) < 0.06


@pytest.mark.parametrize("inspect_every", [0, 3])
def test_one_sentence_stops_the_machine_where_the_advice_does(inspect_every):
    flat_out = {**MACHINE, "wear": {"power": 0.5}, "revenue": {"power": 1}, "n_rates": 2, "corrective_cost": 50}
    scenario = Scenario("CBP-v0", flat_out | {"horizon": 9}, fit=FALLING, inspect_every=inspect_every)
    card = operator_card(scenario)
    alarm = float(re.search(r"Run at 1, and stop at a reading of ([\d.]+) or less\.", card)[1])
    assert "<table" not in card
    assert [advise(scenario, wear=wear, time_left=9).rate for wear in (alarm + 0.01, alarm - 0.02)] == [1, 0]


def test_the_policy_table_has_the_advices_monitoring_and_scale(cbp):
    scenario = Scenario("CBP-v0", MACHINE, fit=RISING, inspect_every=4)
    Path("press.toml").write_text(scenario.to_toml())
    cbp("advise", "press.toml", "--wear", 1, "--time-left", 9, "--out", "out")
    table = pd.read_csv("out/policy.csv")
    assert table["time_left"].unique().tolist() == [13, 9, 5, 1]
    for row in table.sample(6, random_state=0).itertuples():
        advice = advise(scenario, wear=row.wear, time_left=row.time_left)
        assert (advice.level, advice.rate) == (row.level, pytest.approx(row.rate, abs=1e-3))
    assert "Read the wear every 4" in Path("out/card.html").read_text("utf-8")


def test_a_fleet_gets_its_table_and_no_card(cbp):
    printed = cbp("advise", "CBP-Fleet-v0", "--wear", "2,7", "--time-left", 4, "--out", "out")
    assert "No operator's card" in printed.stderr
    assert [path.name for path in Path("out").iterdir()] == ["policy.csv"]


@pytest.mark.slow
@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_the_fullest_card_prints_on_one_page_and_keeps_names_as_text(browser, paper):
    name = "<b>wide</b> " * 9
    warnings = ["<script>Distrust</script> " * 30, *["A warning that goes on. " * 9] * 40]
    table = {**RISING, "reading_noise": 0.02, "rates_seen": [1, 1], "trusted": False, "warnings": warnings}
    table |= {"defaults": ["revenue", "preventive_cost", "corrective_cost"], "log": {"rate": name}}
    scenario = Scenario(
        "CBP-Unknown-v0", {"failure_level": 40, "prior_mean": 4}, {"time": name, "wear": name, "money": name}, table, 1
    )
    page = browser.new_page()
    page.set_content(operator_card(scenario, title=name))
    assert page.inner_text("body").startswith("<script>Distrust")
    assert f"over {np.log(10):.2f} times as fast" in page.inner_text(".caution")  # The prior is exponential.
    assert page.locator("script, b").count() == 0
    assert page.locator("tbody tr").count() == 14
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reading", "time", "rate"), [(1, 1, 1), (0.06, 700, 120), (1e-5, 1e-4, 3e-4), (4e8, 7e8, 3e6)]
)
def test_no_column_falls_off_the_paper(browser, reading, time, rate):
    gauge = {"new_at": 17 * reading, "failure_at": 12 * reading, "shock_size": reading / 8, "rates_seen": [rate, rate]}
    units = {"horizon": 15 * time, "max_rate": rate, "base_rate": 4 / time, "wear": {"power": 2, "scale": rate**-2}}
    money = {"revenue": {"power": 0.5, "scale": rate**-0.5 / time}}
    page = browser.new_page(viewport={"width": 710, "height": 900})  # A4 less its margins, which is the narrower
    page.emulate_media(media="print")
    page.set_content(operator_card(Scenario("CBP-v0", MACHINE | units | money, fit=gauge, inspect_every=time / 1.3)))
    assert page.locator("tbody tr").first.locator("td").count() >= 3
    assert page.evaluate("document.querySelector('table').getBoundingClientRect().right") <= 710.5


@pytest.mark.parametrize("noise", [0.05, 0.2, 0.6, 2])
@pytest.mark.parametrize("gauge", [RISING, FALLING], ids=["rising", "falling"])
def test_no_band_is_finer_than_the_noise(gauge, noise):
    scenario = Scenario("CBP-v0", MACHINE, fit={**gauge, "reading_noise": noise}, inspect_every=1)
    edges, _, rates = table_of(operator_card(scenario))
    assert np.abs(np.diff([gauge["new_at"], *edges, gauge["failure_at"]])).min() >= noise
    assert rates[0].min() > 0


def test_the_card_gives_its_units_costs_and_date_and_names_no_flag():
    warnings = [
        "Do not trust this fit: it fits better as a counter, so check whether --rate-means total is right; and so on.",
        "The log leaves open what a new unit reads. Give the true value with --new-at.",
    ]
    table = {**FALLING, "trusted": False, "warnings": warnings, "defaults": ["revenue"], "log": {"rate": "feed"}}
    arguments = MACHINE | {"preventive_cost": 5000, "corrective_cost": 25_000, "revenue": {"power": 1, "scale": 900}}
    card = operator_card(Scenario("CBP-v0", arguments, {"time": "weeks", "wear": "mm", "money": "EUR"}, table, 1))
    assert "--" not in card
    assert "as a counter; and so on." in card and "what a new unit reads." in card and "own figures: revenue." in card
    assert "mm" in card.split("</style>")[1] and "“feed”, and times in weeks" in card
    assert "costs 5,000 EUR, or 25,000 after a failure, and that full rate earns 900" in card
    assert f"Made on {date.today()}" in card
