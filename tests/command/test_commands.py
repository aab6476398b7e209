import json
from pathlib import Path

import pandas as pd
import pytest

from cbp_agents import pretrained
from cbp_baselines.plant.made_up_log import simulate_log
from cbp_gym.registry import IDS

POLICIES = """
import numpy as np
def good(seen):
    print("chatter")
    return -seen[:, :1]
def raises(seen):
    raise RuntimeError("<b>boom</b>")
def nan(seen):
    return np.full((len(seen), 1), np.nan)
def flat(seen):
    return seen[:, 0]
"""


def test_list_gives_every_id_and_marks_the_bounds(cbp):
    listed = cbp("list", "--json")["envs"]
    assert [each["id"] for each in listed] == list(IDS)
    assert [each["id"] for each in listed if each["optimum_is_bound"]] == ["CBP-Fleet100-v0"]


def test_solve_takes_settings_and_writes_nothing_for_json_alone(cbp):
    assert cbp("solve", "CBP-v0", "--set", "base_rate=4", "--json")["value"] == pytest.approx(7.8910736, abs=1e-6)
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    ("name", "optimum"), [("CBP-v0", 11.5263), ("CBP-Unknown-v0", 11.9017), ("CBP-Fleet-v0", -3.5411)]
)
def test_solve_writes_the_policy(name, optimum, cbp):
    assert "policy.png" in cbp("solve", name, "--out", "out").stdout
    assert pd.read_csv("out/policy.csv")["value"][0] == pytest.approx(optimum, abs=1e-4)


def test_a_trained_agent_scores_the_same_from_its_folder_and_from_a_zip(cbp):
    trained = cbp("train", "CBP-v0", "--algo", "ppo", "--steps", 1, "--out", "agent", "--json")
    assert cbp("evaluate", "CBP-v0", "agent", "--json")["value"] == trained["value"]
    pretrained("sac", "CBP-v0").save("model.zip")
    assert (
        cbp("evaluate", "CBP-v0", "model.zip", "--json")["value"] == cbp("evaluate", "CBP-v0", "sac", "--json")["value"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "references"),
    [
        ("CBP-v0", ["fixed-rate", "optimal"]),
        ("CBP-Unknown-v0", ["fixed-rate", "certainty-equivalent", "optimal", "oracle"]),
        ("CBP-FleetAsym-v0", ["fixed-rate", "price", "optimal"]),
    ],
)
def test_benchmark_trains_each_seed_and_writes_the_report(name, references, cbp):
    seeds = [3, 4] if name == "CBP-v0" else [4]
    flags = ("--steps", 1, "--seed", seeds[0], "--seeds", len(seeds), "--jobs", 1, "--out", "out", "--json")
    result = cbp("benchmark", name, *flags)
    learners = ["ppo", "sac"] if "Unknown" in name else ["ppo", "sac", "model-based"]
    expected = [(each, None) for each in references] + [(each, seed) for each in learners for seed in seeds]
    assert [(row["name"], row["seed"]) for row in result["policies"]] == expected
    assert json.loads(Path("out/results.json").read_text())["policies"] == result["policies"]
    assert Path("out/sac-seed-4/agent.json").exists()
    page = Path("out/report.html").read_text("utf-8")
    assert "The gap over training" in page and ("Learning the base rate" in page) == ("Unknown" in name)


@pytest.mark.slow
@pytest.mark.parametrize(("env", "is_bound"), [("CBP-Fleet10-v0", False), ("CBP-Fleet100-v0 --set horizon=2", True)])
def test_a_gap_to_a_bound_is_marked(env, is_bound, cbp):
    printed = cbp("benchmark", *env.split(), "--pretrained", "--algo", "ppo", "--out", "out").stdout
    for text in (printed, Path("out/report.html").read_text("utf-8")):
        assert ("gap to bound" in text) == is_bound
        assert "4 machines" in text
        assert ("trained on other arguments" in text) == ("--set" in env)


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_a_users_broken_policies_are_named_and_the_rest_kept(cbp):
    Path("mine.py").write_text(POLICIES)
    names = [f"mine.py:{name}" for name in ("good", "raises", "nan", "flat", "absent")]
    rows = cbp("benchmark", "--algo", "none", *(f"--policy={name}" for name in names), "--json")["policies"][2:]
    assert rows[0]["value"] == pytest.approx(10.4873864, abs=1e-6)
    assert [row["name"] for row in rows] == names
    assert all(cause in row["failure"] for row, cause in zip(rows[1:], ("boom", "NaN", "shape", "absent"), strict=True))


@pytest.mark.slow
def test_the_report_opens_offline_and_fits_the_screen(cbp, browser):
    name = "<img src=x onerror=alert(1)>$\\bad{$.py"
    Path(name).write_text(POLICIES)
    cbp("benchmark", "--pretrained", "--policy", f"{name}:good", "--policy", f"{name}:raises", "--out", "out")
    page, events = browser.new_context(offline=True).new_page(), []
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or events.append(request))
    page.goto(Path("out/report.html").resolve().as_uri())
    assert events == []
    for width in (400, 1400):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        are_legible = page.evaluate("[...document.images].map(image => image.naturalWidth > 0 && image.width >= 350)")
        assert are_legible == [True] * 12
    assert f"{name}:good" in page.inner_text("table") and "<b>boom</b>" in page.inner_text(".warning")


def test_interval_without_a_best_one_succeeds_with_null(cbp):
    costs = ["--set", "preventive_cost=40", "--set", "corrective_cost=50"]
    assert cbp("interval", "CBP-BangBang-v0", *costs, "--json")["horizon"] is None
    assert "No interval is best" in cbp("interval", "CBP-BangBang-v0", *costs).stdout


@pytest.mark.slow
def test_from_a_log_to_advice(cbp):
    simulate_log(prior_cv=0.5).replace("pump-01", "<script>x</script>").to_csv("log.csv", index=False)
    fit = ["fit", "log.csv", "--failure-at", 0.4, "--set", "horizon=900", "--out", "out"]
    found = cbp(*fit, "--json")
    assert found["wear_power_interval"][0] < 2 < found["wear_power_interval"][1]
    assert "<script>" not in Path("out/fit.html").read_text("utf-8")
    assert "--overwrite" in cbp(*fit, status=2).stderr
    assert "revenue, preventive_cost, corrective_cost" in cbp(*fit, "--overwrite").stdout
    state = ["--log", "log.csv", "--unit-name", "pump-02", "--wear", 0.2, "--time-left", 400]
    assert 0 < cbp("advise", "out/scenario.toml", *state, "--out", "out", "--json")["rate"] <= 1.2
    table = pd.read_csv("out/policy.csv")
    assert table["extrapolated"].equals(table["rate"].between(0, 0.4, inclusive="neither"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve CBP-v1", "Did you mean 'CBP-v0'"),
        ("solve missing.toml", "Cannot read"),
        ("solve CBP-v0 --set horizon", "key=value"),
        ("solve CBP-v0 --set horizon=NaN", "horizon"),
        ("solve CBP-v0 --tolerance 0", "tolerance"),
        ("solve CBP-Fleet100-v0", "upper_bound"),
        ("solve CBP-v0 --out file/below", "file/below"),
        ("evaluate CBP-v0 optimum", "Did you mean 'optimal'"),
        ("evaluate CBP-v0 oracle", "unknown base rate"),
        ("evaluate CBP-v0 optimal --method exactly", "Did you mean 'exact'"),
        ("train CBP-v0 --algo dqn", "ppo, sac"),
        ("benchmark --pretrained --steps 5", "no effect"),
        ("study statik", "Did you mean 'static'"),
        ("advise CBP-v0 --wear much --time-left 1", "--wear"),
        ("fit file --failure-at 1", "empty"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(arguments, message, cbp):
    Path("file").touch()
    result = cbp(*arguments.split(), "--json", status=2)
    assert result.stdout == "" and message in result.stderr and result.stderr.count("\n") == 1


@pytest.mark.slow
def test_without_the_train_extra_the_references_are_scored_and_the_extra_named(python):
    printed = python(
        "import sys\nsys.modules.update(torch=None, stable_baselines3=None)\n"
        "sys.argv[1:] = ['benchmark']\nfrom cbp_cli import main\nmain()"
    )
    assert "optimal" in printed and 'pip install ".[train]"' in printed


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_tables_say_when_stepping_is_costly_and_only_then(cbp):
    coarse = ["CBP-v0", "--set", "n_intervals=1", "--set", "react_to_shocks=false", "--algo", "none", "--out", "out"]
    fixed = cbp("benchmark", *coarse, "--json")["policies"][0]
    # With one decision, nothing beats the best fixed rate.
    sentence = f"Stepping costs {fixed['regret']:.4g} ({fixed['gap']:.3g}% of the optimum)"
    printed = cbp("benchmark", *coarse).stdout
    for text in (printed, Path("out/report.html").read_text("utf-8")):
        assert sentence in text and text.count("gap to attainable") == 2
    assert f"fixed-rate {fixed['gap']:.3f}% 0.000%" in " ".join(printed.split())
    assert "attainable" not in cbp("evaluate", "CBP-v0", "fixed-rate").stdout


@pytest.mark.slow
def test_a_rollout_is_marked_as_sampled(cbp):
    printed = cbp("evaluate", "CBP-v0", "ppo", "--method", "rollout", "--episodes", 20).stdout
    assert printed.count("*") == 2 and "All scores are exact" not in printed
