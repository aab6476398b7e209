"""What release 0.1 answered and stored. `documents.json` holds what each of its commands printed with `--json`."""

import json
import shlex
import shutil
from pathlib import Path

import pytest

from cbp_agents import pretrained
from cbp_baselines import evaluate

STORED = Path(__file__).parents[1] / "data" / "release_0.1"
DOCUMENTS = json.loads((STORED / "documents.json").read_text("utf-8"))
SMALL_IDS = ["CBP-v0", "CBP-BangBang-v0", "CBP-Base-v0", "CBP-Unknown-v0", "CBP-Fleet-v0", "CBP-FleetAsym-v0"]
SHIPPED = [(learner, env_id) for learner in ("ppo", "sac") for env_id in SMALL_IDS]
SHIPPED += [("ppo", "CBP-Fleet10-v0"), ("ppo", "CBP-Fleet100-v0")]


def assert_holds(today, released, where="the document"):
    """Every released key is there with its value. Other keys may have joined them."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(today[key], value, key)
    elif isinstance(released, list):
        for new, old in zip(today, released, strict=True):
            assert_holds(new, old, where)
    elif where == "error":
        assert today >= 0  # An error is an estimate, which a later release may sharpen or widen.
    elif isinstance(released, float):
        assert today == pytest.approx(released, rel=1e-4, abs=1e-4), where
    else:
        assert today == released, where


@pytest.mark.parametrize("command", DOCUMENTS)
def test_a_command_gives_its_released_document(command, cbp, monkeypatch):
    monkeypatch.setattr("cbp_agents.learning.saving.WEIGHTS", STORED / "weights")  # A better agent ships by now.
    cbp("examples", "--out", "plant")
    assert_holds(cbp(*shlex.split(command), "--json"), DOCUMENTS[command])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("learner", "env_id"), SHIPPED)
def test_a_stored_agent_loads_and_scores_with_no_warning(learner, env_id):
    assert evaluate(pretrained(learner, env_id), env_id, episodes=16).skill > 0.6


def test_a_released_leaderboard_folder_resumes_with_no_training(cbp, monkeypatch):
    shutil.copytree(STORED / "leaderboard", "runs/leaderboard")
    monkeypatch.setattr("stable_baselines3.PPO.learn", None)
    monkeypatch.setattr("stable_baselines3.SAC.learn", None)
    entries = cbp("leaderboard", "--json")["entries"]
    assert [entry["failures"] for entry in entries[:16]] == [0] * 16
    assert entries[0]["gap_median"] == pytest.approx(0.155, abs=1e-3)
