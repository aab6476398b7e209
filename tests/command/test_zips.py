import pickle
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
from stable_baselines3.common.vec_env import VecNormalize

from cbp_agents import make_vec_env
from cbp_agents.learning.zips import load_zip
from cbp_baselines import evaluate
from cbp_gym import make

ALGORITHMS = [sb3.A2C, sb3.DDPG, sb3.DQN, sb3.PPO, sb3.SAC, sb3.TD3]
ALGORITHMS += [getattr(sb3_contrib, name) for name in sb3_contrib.__all__]
DISCRETE = (sb3.DQN, sb3_contrib.QRDQN, sb3_contrib.MaskablePPO)


def saved(name, algorithm=sb3.PPO, env="CBP-v0", seed=0, normalised=True, **normaliser):
    """Train briefly, and write name.zip and name.pkl. Returns the model."""
    rows = make_vec_env(env, 8)
    if normalised:
        rows = VecNormalize(rows, **normaliser)
    options = {"n_steps": 32, "learning_rate": 1e-2} if algorithm is sb3.PPO else {}
    model = algorithm("MlpPolicy", rows, seed=seed, policy_kwargs={"net_arch": [8]}, **options).learn(256)
    model.save(f"{name}.zip")
    if normalised:
        rows.save(f"{name}.pkl")
    return model


def true_value(model):
    return pytest.approx(evaluate(model, model.get_env()).value, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS, ids=lambda algorithm: algorithm.__name__)
def test_a_zip_loads_as_its_algorithm_and_scores_as_the_model(algorithm, cbp):
    n_rates = 3 if algorithm in DISCRETE else None
    env = make("CBP-v0", n_rates=n_rates)
    policy = "MlpLstmPolicy" if algorithm is sb3_contrib.RecurrentPPO else "MlpPolicy"
    model = algorithm(policy, env, seed=0, policy_kwargs={"net_arch": [8]})
    model.save("model.zip")
    assert type(load_zip(Path("model.zip"))) is algorithm
    scored = cbp("evaluate", "CBP-v0", "model.zip", "--set", f"n_rates={n_rates}", "--episodes", 50, "--json")
    assert scored["value"] == evaluate(model, env, episodes=50).value


@pytest.mark.slow
def test_without_sb3_contrib_its_zips_name_it_and_the_others_load(python):
    for algorithm in (sb3_contrib.TRPO, sb3_contrib.TQC, sb3.A2C):
        algorithm("MlpPolicy", make("CBP-v0")).save(algorithm.__name__)
    printed = python(
        "import sys\nsys.modules['sb3_contrib'] = None\nfrom cbp_cli import main\n"
        "sys.argv[1:] = 'benchmark --algo none --policy TRPO.zip --policy TQC.zip --policy A2C.zip'.split()\nmain()"
    )
    assert printed.count("pip install sb3-contrib") == 2 and "A2C.zip failed" not in printed


@pytest.mark.slow
@pytest.mark.parametrize("env", ["CBP-v0", "CBP-Unknown-v0", "CBP-Fleet-v0"])
@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.SAC])
def test_a_zip_with_its_normaliser_scores_as_in_it_and_without_is_refused(algorithm, env, cbp):
    model = saved("model", algorithm, env)
    sampled = ["--method", "simulation", "--episodes", 50]
    scored = cbp("evaluate", env, "model.zip", "--vec-normalize", "model.pkl", *sampled, "--json")
    expected = evaluate(model, model.get_env(), method="simulation", episodes=50)
    assert scored["value"] == pytest.approx(expected.value, abs=1e-6) and scored["notices"] == []
    for command in ("evaluate", "dataset"):
        message = cbp(command, env, "model.zip", status=2).stderr
        assert "VecNormalize" in message and "--vec-normalize" in message


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_each_policy_of_a_benchmark_gets_its_own_normaliser_in_any_order(cbp):
    models = [saved("a"), saved("plain", sb3.SAC, normalised=False), saved("b", seed=1)]
    saved("forgotten", seed=2)
    policies = [f"--policy={name}.zip" for name in ("a", "plain", "b", "forgotten")]
    files = ["--vec-normalize=b.pkl", "--vec-normalize=a.pkl"]
    *rows, forgotten = cbp("benchmark", "--algo=none", *policies, *files, "--out=out", "--json")["policies"][2:]
    assert [row["value"] for row in rows] == [true_value(model) for model in models]
    assert "--vec-normalize" in forgotten["failure"]
    assert "Where b.zip loses profit" in Path("out/report.html").read_text("utf-8")


def test_statistics_from_another_moment_are_used_with_a_notice(cbp):
    model = saved("early")
    early = sb3.PPO.load("early.zip")
    model.learn(256).get_env().save("late.pkl")
    scored = cbp("evaluate", "CBP-v0", "early.zip", "--vec-normalize", "late.pkl", "--json")
    assert "cannot be confirmed" in scored["notices"][0]
    early.set_env(model.get_env())
    assert scored["value"] == true_value(early)


def test_a_normaliser_of_rewards_alone_may_be_given_or_not(cbp):
    model = saved("model", norm_obs=False)
    for flags in ([], ["--vec-normalize", "model.pkl"]):
        assert cbp("evaluate", "CBP-v0", "model.zip", *flags, "--json")["value"] == true_value(model)


def test_a_data_set_holds_raw_observations_and_the_actions_for_normalised_ones(cbp):
    model = saved("model")
    written = cbp("dataset", "CBP-v0", "model.zip", "--vec-normalize", "model.pkl", "--episodes", 2, "--json")
    episode = minari.load_dataset(written["dataset_id"])[0]
    seen = model.get_env().normalize_obs(episode.observations[:-1])
    assert episode.observations[0, :2].tolist() == [-1, 1]
    assert episode.actions == pytest.approx(model.predict(seen, deterministic=True)[0], abs=1e-6)


@pytest.mark.slow
def test_a_wrong_normaliser_gets_one_message(cbp):
    normaliser = saved("model").get_env()
    saved("other", seed=1)
    saved("third", seed=2)
    saved("plain", normalised=False)
    saved("plain-sac", sb3.SAC, normalised=False)
    saved("wide", env="CBP-Unknown-v0")
    saved("rewards", norm_obs=False)
    Path("cut.pkl").write_bytes(Path("model.pkl").read_bytes()[:200])
    Path("dict.pkl").write_bytes(pickle.dumps({}))
    normaliser.obs_rms.var[0] = np.nan
    normaliser.save("nan.pkl")
    mistakes = {
        "evaluate CBP-v0 model.zip --vec-normalize absent.pkl": "Cannot read absent.pkl",
        "evaluate CBP-v0 model.zip --vec-normalize cut.pkl": "cut.pkl is damaged",
        "evaluate CBP-v0 model.zip --vec-normalize model.zip": "no saved VecNormalize",
        "evaluate CBP-v0 model.zip --vec-normalize dict.pkl": "holds a dict",
        "evaluate CBP-v0 model.zip --vec-normalize nan.pkl": "nan.pkl are damaged",
        "evaluate CBP-v0 model.zip --vec-normalize wide.pkl": "shape (5,)",
        "evaluate CBP-v0 wide.zip --vec-normalize model.pkl": "wide.zip takes observations of shape (5,)",
        "evaluate CBP-v0 model.zip --vec-normalize rewards.pkl": "norm_obs=False",
        "evaluate CBP-v0 plain.zip --vec-normalize model.pkl": "plain.zip was not trained",
        "evaluate CBP-v0 plain-sac.zip --vec-normalize model.pkl": "plain-sac.zip was not trained",
        "evaluate CBP-v0 model.zip --vec-normalize model.pkl --vec-normalize other.pkl": "other.pkl fits no policy",
        "dataset CBP-v0 optimal --vec-normalize model.pkl": "fits no policy",
        "benchmark --vec-normalize model.pkl": "fits no policy",
        "benchmark --policy model.zip --policy other.zip --vec-normalize third.pkl": "model.zip or other.zip",
    }
    for arguments, message in mistakes.items():
        printed = cbp(*arguments.split(), status=2).stderr
        assert message in printed and printed.count("\n") == 1, arguments
    assert not Path("runs").exists()


def test_stochastic_scores_the_policy_as_it_samples(cbp, real_episodes):
    model = saved("model", normalised=False)
    sampled = cbp("evaluate", "CBP-v0", "model.zip", "--stochastic", "--json")
    returns = real_episodes(model, gym.make_vec("CBP-v0", 20_000))[0]
    allowed = 4 * np.hypot(sampled["error"], returns.std() / returns.size**0.5)
    assert sampled["value"] == pytest.approx(returns.mean(), abs=allowed)
    assert abs(sampled["value"] - evaluate(model, "CBP-v0").value) > allowed
