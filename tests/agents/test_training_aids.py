import pkgutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common import env_util
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from cbp_agents import load, make_vec_env, pretrained, save, train
from cbp_agents.catalogue import WEIGHTS
from cbp_agents.learning.aids import TrainingAids
from cbp_agents.learning.vec_env import LearnerView
from cbp_agents.zoo import config
from cbp_baselines import evaluate
from cbp_gym import make
from cbp_gym.envs.single import KnownRateEnv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# PPO needs two rollouts to move its weights, since its learning rate is 0 in the last.
QUICK = {"ppo": {"steps": 1024, "n_envs": 16}, "sac": {"steps": 256, "n_envs": 16, "learning_starts": 64}}
REWARD_SCALE = {"ppo": 4 / 15, "sac": 45 / 15}  # The tuned size, over the most that CBP-v0 can earn.
STARTS_NEW = {"ppo": 0.2, "sac": 0.5}


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.policy.parameters()).tolist()


def assert_mean_is_profit(returns, model, env="CBP-v0"):
    assert np.mean(returns) == pytest.approx(evaluate(model, env).value, abs=4 * np.std(returns) / len(returns) ** 0.5)


def assert_has_no_aids(env):
    """Read from the steps, as `enjoy` does: episodes begin new, and stopped machines pay the preventive cost of 1."""
    assert (env.reset()[:, :2] == [-1, 1]).all()
    stopped = np.full((env.num_envs, 1), -1, np.float32)
    steps = [env.step(stopped) for _ in range(30)]
    assert sum(rewards for _, rewards, _, _ in steps) == pytest.approx(-1)
    assert (steps[-1][0][:, :2] == [-1, 1]).all()


class Experience:
    """A callback that keeps what a learner is given: rewards over true returns, and the starts of later episodes."""

    def __init__(self):
        self.totals = 0.0
        self.scales = []
        self.starts_new = []

    def __call__(self, names, _):
        self.totals = self.totals + names["rewards"]
        for row in np.flatnonzero(names["dones"]):
            self.scales.append(self.totals[row] / names["infos"][row]["episode"]["r"])
            self.starts_new.append(names["new_obs"][row, 1] == 1)
            self.totals[row] = 0
        return True

    def assert_has_aids(self, algo):
        assert np.median(self.scales) == pytest.approx(REWARD_SCALE[algo], rel=1e-3)
        share = STARTS_NEW[algo]
        error = (share * (1 - share) / len(self.starts_new)) ** 0.5
        assert np.mean(self.starts_new) == pytest.approx(share, abs=4 * error)


@pytest.mark.slow
@pytest.mark.parametrize("algo", QUICK)
def test_evaluate_policy_on_a_models_own_env_shows_the_profit(algo):
    model = train(algo, make("CBP-v0", random_start=0.5), **QUICK[algo])
    assert_has_no_aids(model.get_env())
    assert_mean_is_profit(evaluate_policy(model, model.get_env(), 480, return_episode_rewards=True)[0], model)
    save(model, "agent")
    assert_has_no_aids(load("agent").get_env())


@pytest.mark.parametrize("folder", sorted(path.name for path in WEIGHTS.iterdir() if "model-based" not in path.name))
def test_a_shipped_agent_of_stable_baselines3_has_the_env_of_its_id(folder):
    algo = folder.partition("-CBP-")[0]
    env_id = folder.removeprefix(f"{algo}-")
    assert pretrained(algo, env_id).get_env().get_attr("problem") == [make(env_id).unwrapped.problem]


def test_a_models_own_env_pays_the_profit_under_a_reward_wrapper_too():
    env = gym.wrappers.TransformReward(make("CBP-v0"), lambda reward: 100 * reward)
    model = train("ppo", env, **QUICK["ppo"])
    assert_has_no_aids(model.get_env())
    assert weights(model) != weights(train("ppo", "CBP-v0", **QUICK["ppo"]))


class Bonus(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward + 1, *rest


def test_evaluate_policy_shows_the_profit_under_a_wrapper_that_adds_to_rewards():
    model = train("ppo", Bonus(make("CBP-v0")), **QUICK["ppo"])
    returns = evaluate_policy(model, model.get_env(), 320, return_episode_rewards=True)[0]
    assert_mean_is_profit(returns, lambda seen: model.predict(seen, deterministic=True)[0])


def test_a_recorder_stays_for_a_wrapper_that_reads_it():
    class Reader(gym.Wrapper):
        def step(self, action):
            *outcome, info = self.env.step(action)
            assert ("episode" in info) == outcome[2]
            return *outcome, info

    model = train("ppo", Reader(gym.wrappers.RecordEpisodeStatistics(make("CBP-v0"))), **QUICK["ppo"])
    assert_has_no_aids(model.get_env())


def test_an_env_subclass_is_trained_on_with_a_recorder_or_without():
    class WithBonus(KnownRateEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward + 1, *rest

    expected = weights(train("ppo", Bonus(KnownRateEnv()), **QUICK["ppo"]))
    for env in (WithBonus(), Monitor(WithBonus())):
        assert weights(train("ppo", env, **QUICK["ppo"])) == expected


def test_a_loaded_agent_that_had_wrappers_has_no_env():
    env = gym.wrappers.RescaleAction(make("CBP-v0"), np.float32(0), np.float32(1))
    save(train("ppo", env, **QUICK["ppo"]), "agent")
    assert load("agent").get_env() is None


@pytest.mark.slow
@pytest.mark.parametrize("algo", QUICK)
def test_learning_on_has_the_aids_and_takes_them_away_again(algo):
    model = train(algo, "CBP-v0", **QUICK[algo])
    experience = Experience()
    model.learn(2048, experience)
    experience.assert_has_aids(algo)
    assert_has_no_aids(model.get_env())


@pytest.mark.slow
def test_learning_on_a_larger_fleet_than_the_surrogate_earns_a_warning():
    model = pretrained("ppo", "CBP-Fleet10-v0")
    with pytest.warns(UserWarning, match="4 machines. On all 10"):
        model.learn(8, callback=lambda *_: False)  # It stops at the first step.


def test_an_interrupted_learn_leaves_no_aids():
    model = train("ppo", "CBP-v0", **QUICK["ppo"])
    with pytest.raises(ZeroDivisionError):
        model.learn(512, lambda *_: 1 / 0)
    assert_has_no_aids(model.env)
    model.learn(512)


@pytest.mark.slow
def test_an_eval_callback_shows_the_profit_and_changes_nothing():
    evaluated = train("ppo", "CBP-v0", **QUICK["ppo"])
    callback = EvalCallback(evaluated.get_env(), n_eval_episodes=480, eval_freq=32, log_path="logs", verbose=0)
    evaluated.learn(1024, callback)
    # The first evaluation comes before any update.
    alone = train("ppo", "CBP-v0", **QUICK["ppo"])
    assert_mean_is_profit(callback.evaluations_results[0], alone)
    assert weights(alone.learn(1024)) == weights(evaluated)


def test_a_callback_inside_train_gets_no_aids_from_get_env_or_else_a_warning():
    def check(names, _):
        assert_has_no_aids(names["self"].get_env())
        return False

    train("ppo", "CBP-v0", callback=check, **QUICK["ppo"])
    with pytest.raises(UserWarning, match="not the profit"):
        train("ppo", gym.wrappers.TransformReward(make("CBP-v0"), abs), callback=check, **QUICK["ppo"])


def test_a_trained_models_zip_loads_in_the_plain_class():
    model = train("sac", "CBP-v0", **QUICK["sac"])
    model.save("model.zip")
    plain = sb3.SAC.load("model.zip", model.get_env())
    assert weights(plain) == weights(model) and not hasattr(plain, "env_pair")


RECORDED = {
    "Monitor": lambda name: Monitor(make(name)),
    "RecordEpisodeStatistics": lambda name: gym.wrappers.RecordEpisodeStatistics(make(name)),
    "VecMonitor": lambda name: VecMonitor(make_vec_env(name, 2)),
    "SB3's make_vec_env": lambda name: env_util.make_vec_env(lambda: make(name), 2),
    "a vector's": lambda name: gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(name, 2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("recorder", RECORDED)
def test_a_recording_wrapper_does_not_change_what_is_trained(recorder):
    model = train("ppo", RECORDED[recorder]("CBP-Fleet100-v0"), **QUICK["ppo"])
    assert model.cbp_training["machines_in_training"] == 4
    assert weights(model) == weights(train("ppo", "CBP-Fleet100-v0", **QUICK["ppo"]))


def test_a_monitor_with_a_file_inside_a_stack_changes_nothing_and_is_said_to_stay_empty():
    def rescaled(env):
        return gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))

    env = rescaled(Monitor(make("CBP-v0"), "log"))
    header = Path("log.monitor.csv").read_text()
    with pytest.warns(UserWarning, match="Monitor writes none.*log_dir"):
        model = train("ppo", env, **QUICK["ppo"])
    assert weights(model) == weights(train("ppo", rescaled(make("CBP-v0")), **QUICK["ppo"]))
    assert Path("log.monitor.csv").read_text() == header and isinstance(env.env, Monitor)
    env.close()


def built(entries, *arguments):
    """The objects of a list in an rl-zoo3 config."""
    return [pkgutil.resolve_name(name)(*arguments, **options) for entry in entries for name, options in entry.items()]


@pytest.mark.slow
@pytest.mark.parametrize("algo", QUICK)
def test_a_zoo_config_has_its_aids_in_training_alone(algo):
    entry = config(algo)["CBP-v0"]
    rows = env_util.make_vec_env(lambda: make("CBP-v0", **entry.get("env_kwargs", {})), 16)
    [env] = built(entry["vec_env_wrapper"], rows)
    assert_has_no_aids(env)
    experience = Experience()
    options = {"n_steps": 32} if algo == "ppo" else {}
    model = getattr(sb3, algo.upper())("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **options)
    model.learn(2048, [*built(entry["callback"]), sb3.common.callbacks.ConvertCallback(experience)])
    experience.assert_has_aids(algo)
    assert_has_no_aids(model.get_env())


@pytest.mark.parametrize("normalised", [False, True])
def test_the_aids_callback_trains_as_an_env_with_random_starts_does(normalised):
    """This fails if Stable-Baselines3 renames the private attributes that hold its last observations."""

    def trained(env, callback):
        view = LearnerView(make_vec_env(env, 4))
        outer = VecNormalize(view, training=False) if normalised else view
        model = sb3.SAC("MlpPolicy", outer, seed=0, learning_starts=32, policy_kwargs={"net_arch": [8]})
        return weights(model.learn(128, callback))

    assert trained("CBP-v0", TrainingAids(0.5, 0.8)) == trained(make("CBP-v0", random_start=0.8), TrainingAids(0.5))


def test_a_stored_zoo_config_with_a_fixed_scale_still_scales_and_says_so():
    env = LearnerView(make_vec_env("CBP-v0", 1), reward_scale=0.25, reach=1.0)
    with pytest.warns(UserWarning, match="scaled by 0.25.*not the profit"):
        env.reset()
    assert sum(env.step(np.float32([[-1]]))[1] for _ in range(30)) == pytest.approx(-0.25)
    with pytest.warns(UserWarning, match="with random starts.*not the profit"):
        LearnerView(make_vec_env(make("CBP-v0", random_start=0.8), 1), reward_scale=1.0, reach=3.0).reset()
