import json
import os
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

from cbp_agents import load, pretrained, save
from cbp_agents.catalogue import WEIGHTS, learner_of
from cbp_agents.comparing import leaderboard, leaderboard_plan, restating, statistics, summary, task
from cbp_agents.comparing.held_out import held_out
from cbp_agents.learning.schedules import FallingRate
from cbp_agents.zoo import ppo, recurrent_ppo, sac
from cbp_baselines import evaluate
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.model.scenario import open_scenario
from cbp_gym.registry import IDS

RESULTS = Path(__file__).parents[2] / "agents" / "results"
RELEASED = Path(__file__).parents[1] / "data" / "release_0.1" / "leaderboard"
ENTRIES = [
    entry for entry in json.loads((RESULTS / "leaderboard.json").read_text())["entries"] if entry["settings"] == "tuned"
]


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: f"{entry['learner']}-{entry['id']}")
def test_a_shipped_agent_scores_the_leaderboards_figure(entry):
    model = pretrained(entry["learner"], entry["id"])
    score = evaluate(model, held_out(open_scenario(entry["id"])))
    assert model.cbp_training["seed"] == entry["median_seed"]
    assert [score.gap, score.skill] == pytest.approx([entry["gap_median"], entry["skill_median"]], abs=2e-3)


def test_the_shipped_agents_are_the_entries_and_small():
    assert {folder.name for folder in WEIGHTS.iterdir()} == {f"{entry['learner']}-{entry['id']}" for entry in ENTRIES}
    assert sum(path.stat().st_size for path in WEIGHTS.rglob("*.*")) < 5e6


def test_the_leaderboard_comes_from_todays_settings():
    stored = pd.read_csv(RESULTS / "runs.csv", dtype={"digest": str})
    assert stored[["id", "learner", "settings", "seed", "digest"]].to_dict("records") == leaderboard_plan.planned_runs()


def test_the_interquartile_mean_weighs_each_id_alike():
    found = statistics.interquartile_mean([np.full(5, -9.0), np.full(3, 1.0), np.full(5, 2.0), np.full(3, 9.0)])
    assert found == {"interquartile_mean": 1.5, "low": 1.5, "high": 1.5}


def test_the_command_reports_a_failure_resumes_and_publishes_the_median(cbp, monkeypatch):
    plan, settings, broken = leaderboard_plan.planned_runs()[:3], leaderboard_plan._settings, [1]

    def flaky(learner, its_task):
        return 1 / 0 if its_task.seed in broken else task.run_learner(learner, its_task)

    monkeypatch.setattr(leaderboard_plan, "planned_runs", lambda: plan)
    monkeypatch.setattr(leaderboard_plan, "_settings", lambda *entry: replace(settings(*entry), steps=1, n_envs=8))
    monkeypatch.setattr(leaderboard, "run_learner", flaky)
    assert cbp("leaderboard", "--json")["entries"][0]["failures"] == 1
    broken.clear()
    Path("checkout/agents/cbp_agents").mkdir(parents=True)
    assert "interquartile mean" in cbp("leaderboard", "--publish", "checkout").stdout
    gaps = pd.read_csv("checkout/agents/results/runs.csv")["gap"]
    assert evaluate(load("checkout/agents/cbp_agents/weights/ppo-CBP-v0"), "CBP-v0").gap == pytest.approx(gaps.median())


@pytest.fixture
def two_short_runs(monkeypatch):
    """Plan two runs of one rollout each, and give their settings."""
    plan = leaderboard_plan.planned_runs()[:2]
    short = replace(leaderboard_plan._settings("CBP-v0", "ppo", "tuned"), steps=1, n_envs=8)
    monkeypatch.setattr(leaderboard_plan, "planned_runs", lambda: plan)
    monkeypatch.setattr(leaderboard_plan, "_settings", lambda *_: short)
    return short


@pytest.mark.slow
def test_a_cluster_that_cannot_see_the_folder_sends_its_agents_back(cbp, two_short_runs, tmp_path, monkeypatch):
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with cluster.get_client() as client:
            client.run(os.chdir, elsewhere)
            client.run(setattr, leaderboard_plan, "_settings", lambda *_: two_short_runs)
        entries = cbp("leaderboard", "--scheduler", cluster.scheduler_address, "--out", "out", "--json")["entries"]
    assert list(elsewhere.iterdir()) == []
    for run in pd.read_csv("out/runs.csv").itertuples():
        assert evaluate(load(f"out/agents/ppo-CBP-v0-tuned-{run.seed}"), "CBP-v0").value == pytest.approx(run.value)
    assert {path.suffix for path in Path("out").rglob("*.*")} == {".json", ".csv", ".npz"}

    monkeypatch.setattr("stable_baselines3.PPO.learn", None)
    Path("checkout/agents/cbp_agents").mkdir(parents=True)
    assert cbp("leaderboard", "--out", "out", "--publish", "checkout", "--json")["entries"] == entries
    assert load("checkout/agents/cbp_agents/weights/ppo-CBP-v0").cbp_training["seed"] == entries[0]["median_seed"]


def test_a_run_whose_agent_cannot_be_written_is_not_finished(cbp, two_short_runs):
    Path("out/agents").mkdir(parents=True)
    Path("out/agents/ppo-CBP-v0-tuned-1").write_text("in the way")
    assert "ppo-CBP-v0-tuned-1" in cbp("leaderboard", "--out", "out", status=2).stderr
    assert [path.name for path in Path("out/pieces").iterdir()] == ["0000000.json"]
    Path("out/agents/ppo-CBP-v0-tuned-1").unlink()
    cbp("leaderboard", "--out", "out")
    assert load("out/agents/ppo-CBP-v0-tuned-1").cbp_training["seed"] == 1


@pytest.fixture
def released_folder(monkeypatch):
    """Copy the released runs to where the command resumes, and plan no others."""
    shutil.copytree(RELEASED, "runs/leaderboard")
    plan = leaderboard_plan.plan_for(Path("runs/leaderboard"))[:68]
    monkeypatch.setattr(leaderboard, "plan_for", lambda out: plan)


@pytest.mark.filterwarnings("ignore:.*(holds rows from cbp-gym|earlier release)")
def test_a_missing_agent_leaves_the_checkout_as_it_was(cbp, released_folder):
    save(pretrained("ppo", "CBP-v0"), "runs/leaderboard/agents/ppo-CBP-v0-tuned-2")
    Path("checkout/agents/cbp_agents").mkdir(parents=True)
    assert "sac-CBP-v0-tuned" in cbp("leaderboard", "--publish", "checkout", status=2).stderr
    assert list(Path("checkout").rglob("*.*")) == []


@pytest.mark.filterwarnings("ignore:.*(holds rows from cbp-gym|earlier release)")
def test_runs_scored_against_a_bound_are_restated_once_the_optimum_is_known(cbp, released_folder, monkeypatch):
    def optimum_of_ten(problem):
        return SimpleNamespace(value=-10.312, error=1e-3, is_bound=problem.machines != 10)

    monkeypatch.setattr(restating, "optimum_or_bound", optimum_of_ten)
    monkeypatch.setattr("stable_baselines3.PPO.learn", None)
    entries = {entry["id"]: entry for entry in cbp("leaderboard", "--json")["entries"]}
    assert entries["CBP-Fleet10-v0"]["optimum_is_bound"] is False
    assert entries["CBP-Fleet10-v0"]["gap_median"] == pytest.approx(5.375, abs=1e-3)

    stored, runs = (pd.read_csv(f"runs/leaderboard/{name}.csv") for name in ("results", "runs"))
    is_ten = runs["id"] == "CBP-Fleet10-v0"
    pd.testing.assert_frame_equal(runs[~is_ten], stored[~is_ten])
    old, new = stored[is_ten], runs[is_ten]
    fixed_rates = (old["value"] - old["skill"] * old["optimum"]) / (1 - old["skill"])
    assert new["value"].tolist() == old["value"].tolist()
    assert new["regret"].tolist() == pytest.approx((-10.312 - old["value"]).tolist())
    assert new["skill"].tolist() == pytest.approx(((old["value"] - fixed_rates) / (-10.312 - fixed_rates)).tolist())


def test_a_failed_run_stays_failed_when_the_others_are_restated():
    scored = {"value": 10.0, "optimum": 20.0, "optimum_is_bound": True, "regret": 10.0, "gap": 50.0}
    runs = pd.DataFrame([{"id": "CBP-v0", **scored}, {"id": "CBP-v0"}])
    assert summary.restated_by_id(runs)["gap"].tolist() == pytest.approx([13.242, np.nan], abs=1e-3, nan_ok=True)


def test_the_zoo_configs_cover_every_id_with_the_tuned_settings():
    assert set(ppo.hyperparams) == set(sac.hyperparams) == set(recurrent_ppo.hyperparams) == set(IDS)
    assert ppo.hyperparams["CBP-v0"]["n_timesteps"] == pytest.approx(
        pretrained("ppo", "CBP-v0").num_timesteps, rel=0.01
    )


def test_a_digest_follows_the_values_of_settings_and_not_where_their_classes_live():
    settings = learner_of("ppo").tuned(problem_of("CBP-v0"))
    moved = settings.changed(policy_kwargs={"activation_fn": type("ReLU", (), {"__module__": "elsewhere"})})
    changes = [
        {"steps": 1},
        {"action_range": 2},
        {"learning_rate": FallingRate(1)},
        {"policy_kwargs": {"net_arch": []}},
    ]
    assert moved.digest() == settings.digest()
    assert len({settings.digest(), *(settings.changed(**change).digest() for change in changes)}) == 5


@pytest.mark.slow
def test_the_table_says_where_stepping_is_costly_and_takes_runs_without_those_keys(cbp, monkeypatch):
    runs = pd.read_csv(RESULTS / "runs.csv").drop(columns=["attainable", "attainable_gap"], errors="ignore")
    runs = runs[runs["id"].isin(["CBP-v0", "CBP-Unknown-v0", "CBP-Shocks-v0"])].copy()
    monkeypatch.setattr(leaderboard, "sweep", lambda *_, **__: runs)
    assert cbp("leaderboard", "--json")["entries"][0]["attainable"] is None
    assert "to attainable" not in cbp("leaderboard").stdout
    runs["attainable"] = runs["optimum"] * runs["id"].map({"CBP-v0": 0.98, "CBP-Unknown-v0": 0.995})
    runs["attainable_gap"] = runs["id"].map({"CBP-v0": 0.777})
    printed = cbp("leaderboard").stdout
    assert printed.count("Stepping costs") == 1 and "CBP-v0: Stepping costs 0.2305 (2% of the optimum)" in printed
    assert "0.777" in printed
