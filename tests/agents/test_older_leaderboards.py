import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from cbp_agents import load
from cbp_agents.comparing import leaderboard, leaderboard_plan
from cbp_agents.comparing.task import run_learner
from cbp_baselines import evaluate

RELEASED = Path(__file__).parents[1] / "data" / "release_0.1" / "leaderboard"


@pytest.fixture
def trained(monkeypatch):
    """The seed and the planned steps of each run, as it is trained."""
    runs = []

    def recorded(learner, task):
        runs.append((task.seed, task.steps))
        return run_learner(learner, task)

    monkeypatch.setattr(leaderboard, "run_learner", recorded)
    return runs


def shortened(steps):
    settings = replace(leaderboard_plan._settings("CBP-v0", "ppo", "tuned"), steps=steps, n_envs=8)
    return lambda *entry: settings


def test_a_folder_with_fewer_runs_keeps_to_them_until_it_is_extended(cbp, monkeypatch, trained):
    plan = leaderboard_plan.planned_runs()[:2]
    monkeypatch.setattr(leaderboard_plan, "_settings", shortened(1))
    monkeypatch.setattr(leaderboard_plan, "planned_runs", lambda: plan[:1])
    cbp("leaderboard")

    monkeypatch.setattr(leaderboard_plan, "planned_runs", lambda: plan)
    assert "Pass --extend" in cbp("leaderboard").stderr
    assert trained == [(0, 1)]
    assert cbp("leaderboard", "--extend", "--json")["entries"][0]["seeds"] == 2
    assert "Pass --extend" not in cbp("leaderboard").stderr
    assert trained == [(0, 1), (1, 1)]


@pytest.mark.slow
def test_a_folder_from_earlier_settings_resumes_with_those_and_keeps_its_agents_when_extended(
    cbp, monkeypatch, trained
):
    runs_with = leaderboard_plan._runs_with
    first, todays = shortened(1), shortened(200)
    monkeypatch.setattr(leaderboard_plan, "_runs_with", lambda settings_of: runs_with(settings_of)[:2])
    monkeypatch.setattr(leaderboard_plan, "_first_settings", first)
    monkeypatch.setattr(leaderboard_plan, "_settings", first)
    earlier = cbp("leaderboard", "--json")["entries"]

    monkeypatch.setattr(leaderboard_plan, "_settings", todays)
    Path("runs/leaderboard/pieces/0000001.json").unlink()
    assert cbp("leaderboard", "--json")["entries"][0]["value"] == earlier[0]["value"]
    assert trained == [(0, 1), (1, 1), (1, 1)]

    Path("checkout/agents/cbp_agents").mkdir(parents=True)
    [entry] = cbp("leaderboard", "--publish", "checkout", "--json")["entries"]
    assert trained[3:] == [(0, 200), (1, 200)]
    published = pd.read_csv("checkout/agents/results/runs.csv", dtype={"digest": str})
    assert (
        published[["id", "learner", "settings", "seed", "digest"]].to_dict("records") == leaderboard_plan.planned_runs()
    )
    assert evaluate(load("checkout/agents/cbp_agents/weights/ppo-CBP-v0"), "CBP-v0").value == entry["value"]
    kept = load(f"runs/leaderboard/agents/ppo-CBP-v0-tuned-{earlier[0]['median_seed']}")
    assert evaluate(kept, "CBP-v0").value == earlier[0]["value"] != entry["value"]


def test_the_released_folder_is_extended_by_the_new_and_the_retuned_runs_alone():
    shutil.copytree(RELEASED, "released")
    runs = leaderboard_plan.plan_for(Path("released"))[68:]
    model_based = [run for run in runs if run["learner"] == "model-based"]
    assert len({run["id"] for run in model_based}) == 6 and runs[-len(model_based) :] == model_based
    added = dict.fromkeys((run["id"], run["settings"]) for run in runs[: -len(model_based)])
    assert list(added) == [  # In this order, a folder that release 0.2 extended goes on too.
        *((env_id, "tuned") for env_id in leaderboard_plan._HARDER_IDS),
        *((env_id, "retuned") for env_id in ("CBP-v0", "CBP-Base-v0")),
        *((env_id, "tuned") for env_id in leaderboard_plan._MAINTENANCE_IDS),
    ]
