"""The learners on the ids with contexts, a hidden level, or a cap on risk."""

import json
import pkgutil
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common import env_util
from stable_baselines3.common.callbacks import ConvertCallback

from cbp_agents import load, save, train
from cbp_agents.catalogue import usual_learners
from cbp_agents.comparing import leaderboard, leaderboard_plan, summary
from cbp_agents.learning.lagrange import target_risk
from cbp_agents.learning.lstm import WholeSequencePolicy
from cbp_agents.learning.schedules import FallingRate
from cbp_agents.zoo import config, recurrent_ppo
from cbp_baselines import OptimalPolicy, evaluate, solve
from cbp_gym import InputError, make
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.variants.context_lists import USUAL_LENGTHS

QUICK = {
    "ppo": {"steps": 1024, "n_envs": 16},
    "sac": {"steps": 1024, "n_envs": 16, "learning_starts": 1000},
    "recurrent-ppo": {"steps": 1280, "n_envs": 16},
}
# One shock fails this machine, so an untrained policy fails about every other episode.
FRAGILE = {"failure_level": 1, "horizon": 3, "n_intervals": 2}
# Contexts that are quick to score.
FEW_LEVELS = ["--set", 'vary={"base_rate": [0.5, 2]}', "--set", "failure_level=2", "--set", "n_intervals=3"]


class Charges:
    """A callback that keeps what a learner is charged besides the profit, in episodes with and without a failure."""

    def __init__(self):
        self.totals = 0.0
        self.by_cost = {0: [], 1: []}

    def __call__(self, names, _):
        self.totals = self.totals + names["rewards"] / names["env"].reward_scale
        for row in np.flatnonzero(names["dones"]):
            info = names["infos"][row]
            self.by_cost[info["cost"]].append(info["episode"]["r"] - self.totals[row])
            self.totals[row] = 0
        return True

    def assert_only_failures_pay(self, multiplier):
        assert self.by_cost[0] and self.by_cost[1]
        assert self.by_cost[0] == pytest.approx([0] * len(self.by_cost[0]), abs=1e-4)
        assert self.by_cost[1] == pytest.approx([multiplier] * len(self.by_cost[1]), abs=1e-4)


def built(entries, *arguments):
    """The objects of a list in an rl-zoo3 config."""
    return [pkgutil.resolve_name(name)(*arguments, **options) for entry in entries for name, options in entry.items()]


@pytest.mark.parametrize("algo", QUICK)
def test_a_learner_pays_the_multiplier_for_a_failure_and_its_own_env_does_not(algo):
    env = make("CBP-v0", **FRAGILE, max_failure_probability=0.1)
    charges = Charges()
    model = train(algo, env, **QUICK[algo] | {"steps": 512}, callback=charges)
    charges.assert_only_failures_pay(0.2 * 3)  # The first multiplier: a fifth of the most that it can earn.

    own_env = model.get_env()
    own_env.reset()
    _, rewards, _, infos = own_env.step(np.ones((16, 1), np.float32))
    failed = [(reward, info) for reward, info in zip(rewards, infos, strict=True) if info["cost"]]
    assert failed
    for reward, info in failed:
        assert reward == pytest.approx(3 - info["time_left"] - 5, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("cap", "direction"), [(0, 1), (0.05, 1), (1, -1)])
@pytest.mark.parametrize("wrapped", [False, True])
def test_the_multiplier_rises_over_the_cap_and_falls_under_it(cap, direction, wrapped):
    env = make("CBP-v0", **FRAGILE, max_failure_probability=cap)
    if wrapped:
        env = gym.wrappers.TransformObservation(env, lambda seen: seen[:2], gym.spaces.Box(-1, 1, (2,)))
    model = train("ppo", env, steps=2048, n_envs=64)
    assert np.sign(model.cbp_training["multiplier"] - 0.2 * 3) == direction


@pytest.mark.slow
def test_a_short_training_keeps_a_cap_that_the_uncapped_optimum_breaks():
    arguments = {"failure_level": 2, "horizon": 3, "n_intervals": 3, "corrective_cost": 1, "revenue": {"power": 1}}
    capped = make("CBP-v0", **arguments, max_failure_probability=0.2)
    free = make("CBP-v0", **arguments)
    assert evaluate(OptimalPolicy(free), free).failure_probability > 0.5
    model = train("ppo", capped, steps=200_000, n_envs=256, n_steps=8, learning_rate=FallingRate(2e-3))
    score = evaluate(model, capped)
    assert 0.1 < score.failure_probability <= 0.2
    assert score.skill > 0


@pytest.mark.slow
def test_the_measured_risk_is_that_of_the_policy_without_noise_from_new():
    env = make("CBP-Safe-v0", failure_level=3, horizon=6, n_intervals=3)
    risks = []

    def keep_risk(names, _):
        logged = names["self"].logger.name_to_value
        if "cap/risk" in logged:
            risks.append(logged.pop("cap/risk"))
        return True

    model = train("ppo", env, steps=60_000, n_envs=256, learning_rate=0.0, callback=keep_risk)
    exact = evaluate(model, env).failure_probability
    assert np.mean(risks) == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / (500 * len(risks))))


def test_a_loaded_agent_learns_on_from_its_multiplier():
    model = train("ppo", make("CBP-v0", **FRAGILE, max_failure_probability=0.05), steps=4096, n_envs=64)
    save(model, "agent")
    charges = Charges()
    load("agent").learn(100, lambda names, _: charges(names, _) and names["n_steps"] < 100)
    charges.assert_only_failures_pay(model.cbp_training["multiplier"])
    assert model.cbp_training["multiplier"] > 0.2 * 3


def test_calls_of_learn_that_are_each_too_short_for_an_update_add_up():
    model = train("ppo", make("CBP-v0", **FRAGILE, max_failure_probability=0.05), steps=1, n_envs=8)
    assert model.cbp_training["multiplier"] == 0.2 * 3
    for _ in range(5):
        model.learn(1)
    assert model.cbp_training["multiplier"] > 0.2 * 3


def test_the_multiplier_follows_a_curriculums_cap():
    def lift_cap(names, _):
        names["env"].env_method("set_arguments", max_failure_probability=1)
        return True

    env = make("CBP-v0", **FRAGILE, max_failure_probability=0)
    assert train("ppo", env, steps=4096, n_envs=64, callback=lift_cap).cbp_training["multiplier"] < 0.2 * 3


def test_a_wrapper_that_drops_the_cost_is_refused():
    class Forgetful(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], {}

    with pytest.raises(InputError, match=r'info\["cost"\]'):
        train("ppo", Forgetful(make("CBP-Safe-v0")), **QUICK["ppo"])


@pytest.mark.parametrize("cap", [1e-4, 0.02, 0.5, 0.99])
def test_the_target_lies_a_little_under_the_cap(cap):
    assert max(cap / 2, cap - 0.03) <= target_risk(cap) < cap


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_zoo_config_charges_failures_in_training_alone(algo):
    entry = config(algo)["CBP-Safe-v0"]
    rows = env_util.make_vec_env(lambda: make("CBP-Safe-v0", **FRAGILE), 16, monitor_dir="logs")
    [env] = built(entry["vec_env_wrapper"], rows)
    options = {"n_steps": 32} if algo == "ppo" else {"learning_starts": 500}
    model = getattr(sb3, algo.upper())("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **options)
    charges = Charges()
    model.learn(512, [*built(entry["callback"]), ConvertCallback(charges)])
    charges.assert_only_failures_pay(0.2 * 3)
    assert env.multiplier == 0


def test_the_learner_with_memory_is_usual_only_where_the_level_is_hidden():
    assert usual_learners(problem_of("CBP-Memory-v0")) == ("ppo", "recurrent-ppo")
    assert usual_learners(problem_of("CBP-v0")) == ("ppo", "sac", "model-based")
    for env_id in ("CBP-Context-v0", "CBP-Safe-v0"):
        assert usual_learners(problem_of(env_id)) == ("ppo", "sac")


@pytest.mark.parametrize("algo", QUICK)
def test_a_hidden_level_has_no_random_starts(algo):
    assert train(algo, "CBP-Memory-v0", **QUICK[algo]).env_pair.for_training.get_attr("problem")[0].random_start == 0
    assert config(algo)["CBP-Memory-v0"]["callback"][0]["cbp_agents.learning.aids.TrainingAids"]["random_start"] == 0
    with pytest.raises(InputError, match="random_start must be 0"):
        train(algo, "CBP-Memory-v0", random_start=0.5, **QUICK[algo])


@pytest.mark.parametrize("later_start", [0, 1])
def test_whole_sequences_give_what_sb3_contrib_computes_step_by_step(later_start):
    torch.manual_seed(0)
    lstm = torch.nn.LSTM(2, 4, num_layers=2)
    starts = torch.tensor([[1, 0, 0, 0], [0, 0, later_start, 0], [1, 0, 0, 0]]).float().flatten()
    given = (torch.randn(12, 2), (torch.randn(2, 3, 4), torch.randn(2, 3, 4)), starts, lstm)
    expected = RecurrentActorCriticPolicy._process_sequence(*given)
    torch.testing.assert_close(WholeSequencePolicy._process_sequence(*given), expected)


def test_an_update_calls_the_lstm_once_a_batch():
    """This fails if sb3-contrib renames the private method that `WholeSequencePolicy` overrides."""
    model = train("recurrent-ppo", "CBP-Memory-v0", **QUICK["recurrent-ppo"], n_epochs=1)
    calls = []
    model.policy.lstm_actor.register_forward_hook(lambda *_: calls.append(1))
    model.train()
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"policy": "MlpLstmPolicy"}])
def test_a_recurrent_agent_reloads_without_pickle_and_from_its_zip(options, cbp, monkeypatch):
    model = train("recurrent-ppo", "CBP-Memory-v0", **QUICK["recurrent-ppo"], **options)
    value = evaluate(model, "CBP-Memory-v0", episodes=50).value
    model.save("agent.zip")
    assert cbp("evaluate", "CBP-Memory-v0", "agent.zip", "--episodes", 50, "--json")["value"] == value
    save(model, "agent")
    with monkeypatch.context() as patch:
        patch.setattr("pickle.load", None)
        patch.setattr("pickle.loads", None)
        loaded = load("agent")
    assert evaluate(loaded, "CBP-Memory-v0", episodes=50).value == value
    assert loaded.learn(1).num_timesteps == loaded.n_steps


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("env_id", ["CBP-v0", "CBP-Fleet10-v0"])
def test_the_recurrent_learner_trains_elsewhere_and_under_wrappers(env_id):
    bare = make(env_id)
    for env in (bare, gym.wrappers.TransformObservation(bare, np.negative, bare.observation_space)):
        model = train("recurrent-ppo", env, steps=1, n_envs=2)
        assert type(model.policy) is WholeSequencePolicy
        assert model.cbp_training["machines_in_training"] == bare.unwrapped.problem.machines


def test_the_recurrent_zoo_config_trains_sb3_contribs_own_class():
    entry = dict(recurrent_ppo.hyperparams["CBP-Memory-v0"])
    [env] = built(entry.pop("vec_env_wrapper"), env_util.make_vec_env(lambda: make("CBP-Memory-v0"), 2))
    callbacks = built(entry.pop("callback"))
    policy = pkgutil.resolve_name(entry.pop("policy"))
    for own_key in ("n_envs", "n_timesteps", "learning_rate"):  # rl-zoo3 reads these itself.
        del entry[own_key]
    model = sb3_contrib.RecurrentPPO(policy, env, **entry | {"batch_size": 16}).learn(1, callbacks)
    assert model.num_timesteps == 2 * entry["n_steps"]


@pytest.mark.slow
def test_without_sb3_contrib_the_other_learners_work_and_the_recurrent_one_names_it(python):
    printed = python(
        "import sys\nsys.modules['sb3_contrib'] = None\n"
        "from cbp_agents.catalogue import learner_of, usual_learners\n"
        "from cbp_gym.envs.unwrapping import problem_of\n"
        "print(usual_learners(problem_of('CBP-v0')))\n"
        "try:\n    learner_of('recurrent-ppo')\nexcept Exception as error:\n    print(error)"
    )
    assert "('ppo', 'sac', 'model-based')" in printed and "sb3_contrib is missing: install the train extra" in printed


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_tables_train_on_the_given_contexts_and_rank_by_the_test_list(cbp, monkeypatch):
    monkeypatch.setitem(USUAL_LENGTHS, "test", 4)
    given = ["CBP-Context-v0", *FEW_LEVELS, "--set", "n_contexts=3"]
    test_list = make("CBP-Context-v0", vary={"base_rate": [0.5, 2]}, failure_level=2, n_intervals=3, contexts="test")
    table = cbp("benchmark", *given, "--algo=ppo", "--steps=1", "--policy=optimal", "--out=out", "--json")
    _, optimal, learner, users_optimal = table["policies"]
    model = load("out/ppo-seed-0")
    assert model.cbp_training["arguments"]["contexts"] == "train"
    assert model.cbp_training["arguments"]["n_contexts"] == 3
    assert learner["value"] == evaluate(model, test_list).value
    assert [row["optimum"] for row in table["policies"]] == [solve(test_list).value] * 4
    assert users_optimal["value"] == optimal["value"]
    assert "contexts=test" in table["notices"][0] and "contexts=test" in Path("out/report.html").read_text("utf-8")

    trained = cbp("train", *given, "--steps=1", "--out=agent", "--json")
    assert trained["value"] == learner["value"] and "contexts=test" in trained["notices"][0]
    assert cbp("evaluate", *given, "agent", "--json")["optimum"] != trained["optimum"]


def test_the_leaderboard_trains_on_the_id_and_scores_what_it_holds_out(monkeypatch):
    settings = replace(leaderboard_plan._settings("CBP-Context-v0", "ppo", "tuned"), steps=1, n_envs=8)
    seen = []

    def recording(model, scenario):
        seen.append((model.cbp_training["arguments"]["contexts"], scenario.arguments["contexts"]))
        return evaluate(lambda observations: observations[:, :1], "CBP-v0")

    monkeypatch.setattr(leaderboard_plan, "_settings", lambda *_: settings)
    monkeypatch.setattr("cbp_agents.comparing.benchmark.evaluate", recording)
    leaderboard.train_entry(Path("out"), "CBP-Context-v0", "ppo", "tuned", 0, "")
    assert seen == [("train", "test")]


def test_an_entry_is_feasible_only_if_every_seed_is_and_its_median_counts_the_charge():
    runs = pd.read_csv(Path(__file__).parents[2] / "agents" / "results" / "runs.csv").head(3)
    runs = runs.assign(id="CBP-Safe-v0", value=[8.8, 8.9, 9.1], regret=[0.2, 0.1, 0.3], feasible=[True, True, False])
    [entry] = summary.summarise(runs)
    assert (entry["feasible"], entry["median_seed"]) == (False, 0)
    assert summary.summarise(runs.head(2))[0]["feasible"] is True
    assert summary.summarise(runs.assign(feasible=np.nan))[0]["feasible"] is None


def test_a_learner_of_one_id_leaves_the_others_their_shared_ids():
    ids = {"ppo": "abc", "sac": "ab", "recurrent-ppo": "c"}
    runs = pd.DataFrame([{"learner": name, "id": each} for name in ids for each in ids[name]])
    lines = summary.skill_across_ids(runs.assign(settings="tuned", skill=1.0))
    assert [(line["learner"], line["ids"]) for line in lines] == [
        ("ppo", 2),
        ("ppo", 3),
        ("recurrent-ppo", 1),
        ("sac", 2),
    ]


def test_the_stored_results_meet_the_targets():
    board = json.loads((Path(__file__).parents[2] / "agents" / "results" / "leaderboard.json").read_text())
    entries = {(entry["learner"], entry["id"]): entry for entry in board["entries"]}
    assert entries["ppo", "CBP-Context-v0"]["skill_median"] >= 0.92
    assert entries["recurrent-ppo", "CBP-Memory-v0"]["skill_median"] >= 0.9
    assert entries["ppo", "CBP-Memory-v0"]["skill_median"] < 0.3
    assert entries["ppo", "CBP-Safe-v0"]["skill_median"] >= 0.95
    assert entries["ppo", "CBP-Safe-v0"]["feasible"] is True
