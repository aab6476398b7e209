from pathlib import Path

import minari
import numpy as np
import pytest
import torch
from scipy import stats

from cbp_baselines import evaluate
from cbp_gym import make

RULE = "def policy(observations):\n    return -0.8 * observations[:, :1]\n"


def arrays(cbp, *request):
    cbp("dataset", *request, "--npz", "data.npz")
    with np.load("data.npz") as archive:
        return dict(archive)


def returns_of(data):
    return np.bincount(data["episode"], data["rewards"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "request_",
    [
        ["CBP-v0", "optimal", "--set", "n_rates=3"],
        ["CBP-Unknown-v0", "certainty-equivalent"],
        ["CBP-Fleet-v0", "sac"],
        ["CBP-v0", "optimal", "--noise", 0.7],
        ["CBP-Fleet-v0", "random", "--set", "n_rates=3", "--set", "failure_level=3"],
    ],
)
def test_minari_loads_a_data_set_and_replays_it_in_the_recovered_env(request_, cbp):
    written = cbp("dataset", *request_, "--episodes", 5, "--out", "minari", "--json")
    dataset = minari.load_dataset(written["dataset_id"])
    env = dataset.recover_environment()
    assert dataset.total_episodes == 5
    assert dataset.storage.metadata["behaviour_value"] == written["behaviour_value"]
    for episode, metadata in zip(dataset, dataset.storage.get_episode_metadata(range(5)), strict=True):
        first = env.reset(seed=int(metadata["seed"]))[0]
        observations, rewards, ends, *_ = zip(*map(env.step, episode.actions), strict=True)
        assert np.array_equal([first, *observations], episode.observations)
        assert np.array_equal(rewards, episode.rewards) and np.array_equal(ends, episode.terminations)
        assert all(action in dataset.action_space for action in episode.actions)
    assert "already holds" in cbp("dataset", *request_, status=2).stderr


class Nearby(torch.nn.Module):
    def forward(self, observations):
        return torch.distributions.Normal(-0.8 * observations[:, :1] + 0.05, 0.5)


@pytest.mark.slow
def test_importance_sampling_recovers_a_nearby_policys_exact_value(cbp):
    Path("rule.py").write_text(RULE)
    data = arrays(cbp, "CBP-v0", "rule:policy", "--noise", 0.5, "--episodes", 20_000)
    assert np.abs(data["actions"]).max() > 1 == np.abs(data["clipped_actions"]).max()
    log_densities = stats.norm.logpdf(data["actions"][:, 0], -0.8 * data["observations"][:, 0] + 0.05, 0.5)
    ratios = np.exp(np.bincount(data["episode"], log_densities - data["action_log_prob"]))
    estimates = data["behaviour_value"] + ratios * (returns_of(data) - data["behaviour_value"])
    truth = evaluate(Nearby(), "CBP-v0", deterministic=False, method="exact").value
    assert estimates.mean() == pytest.approx(truth, abs=3 * stats.sem(estimates))
    assert abs(truth - data["behaviour_value"]) > 6 * stats.sem(estimates)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("request_", "method"),
    [
        (["CBP-v0", "random"], "exact"),
        (["CBP-v0", "random", "--set", "n_rates=4"], "exact"),
        (["CBP-Safe-v0", "fixed-rate", "--noise", 0.4], "exact"),
        (["CBP-Memory-v0", "optimal", "--noise", 0.3], "simulation"),
    ],
)
def test_the_stored_value_is_the_mean_return_of_the_episodes(request_, method, cbp):
    data = arrays(cbp, *request_, "--episodes", 10_000)
    returns = returns_of(data)
    within = 4 * np.hypot(stats.sem(returns), data["behaviour_value_error"])
    assert (data["behaviour_value_method"], data["behaviour_value"]) == (
        method,
        pytest.approx(returns.mean(), abs=within),
    )


@pytest.mark.parametrize(("settings", "chance"), [([], 1 / 4), (["--set", "n_rates=3"], 1 / 9)])
def test_a_random_fleets_log_probability_is_that_of_all_its_machines(settings, chance, cbp):
    data = arrays(cbp, "CBP-Fleet-v0", "random", "--episodes", 3, "--set", "failure_level=2", *settings)
    assert data["action_log_prob"] == pytest.approx(np.log(chance))


def test_the_arrays_are_the_minari_episodes_and_follow_the_env(cbp):
    data = arrays(cbp, "CBP-Safe-v0", "fixed-rate", "--noise", 0.2, "--episodes", 4, "--id", "both-v0")
    episodes = list(minari.load_dataset("both-v0"))
    for key in ("action_log_prob", "cost"):
        assert np.array_equal(data[key], np.concatenate([episode.infos[key][1:] for episode in episodes]))
    env = make(str(data["env_id"]))
    for number, seed in enumerate(data["episode_seeds"].tolist()):
        observation, _ = env.reset(seed=seed)
        for step in np.flatnonzero(data["episode"] == number):
            assert np.array_equal(observation, data["observations"][step])
            observation, reward, terminated, *_ = env.step(data["clipped_actions"][step])
            assert np.array_equal(observation, data["next_observations"][step])
            assert (reward, terminated) == (data["rewards"][step], data["terminals"][step])


@pytest.mark.slow
def test_plain_arrays_need_no_minari_and_a_seed_fixes_them(cbp, python):
    command = "['dataset', 'CBP-v0', 'random', '--episodes', '3', '--npz', 'first.npz']"
    python(f"import sys\nsys.modules['minari'] = None\nfrom cbp_cli import app\napp({command})")
    assert np.array_equal(np.load("first.npz")["actions"], arrays(cbp, "CBP-v0", "random", "--episodes", 3)["actions"])
    assert not Path("minari").exists()


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (["random", "--noise", 0.1], "samples already"),
        (["jitter:policy", "--noise", 0.1], "samples already"),
        (["optimal", "--noise", 0.1, "--set", "n_rates=3"], "continuous actions"),
        (["optimal", "--noise", -1], "noise must be"),
        (["optimal", "--noise", "nan"], "noise must be"),
        (["optimal", "--npz", "taken.npz"], "exists already"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(request_, cause, cbp):
    Path("taken.npz").write_text("mine")
    Path("jitter.py").write_text("import numpy as np\npolicy = lambda seen: np.random.normal(seen[:, :1])\n")
    assert cause in cbp("dataset", "CBP-v0", *request_, status=2).stderr
    assert Path("taken.npz").read_text() == "mine"


@pytest.mark.slow
def test_a_data_set_is_the_same_however_few_episodes_are_held_at_once(cbp, monkeypatch):
    request = ["CBP-Safe-v0", "optimal", "--noise", 0.4, "--episodes", 25]
    whole = arrays(cbp, *request)
    Path("data.npz").unlink()
    monkeypatch.setattr("cbp_agents.comparing.recorded._BYTES_AT_ONCE", 10_000)
    in_blocks = arrays(cbp, *request, "--out", "minari", "--id", "blocks-v0")
    assert all(np.array_equal(whole[key], in_blocks[key]) for key in whole)
    episodes = list(minari.load_dataset("blocks-v0"))
    assert np.array_equal(
        np.concatenate([episode.observations[1:] for episode in episodes]), whole["next_observations"]
    )
    assert np.array_equal(np.concatenate([episode.terminations for episode in episodes]), whole["terminals"])
