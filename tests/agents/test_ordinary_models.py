from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cbp_agents import load, make_vec_env, pretrained, save, train
from cbp_baselines import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:Training and eval env are not of the same type")
LARGE_FLEET = {"base_rates": [1.5, 0.5] * 6, "demand": 9, "failure_level": 3, "n_intervals": 4}
SHORT = {"ppo": {}, "sac": {"learning_starts": 64, "batch_size": 16}, "recurrent-ppo": {"n_steps": 8}}


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach().clone()


def actions(model, env):
    return model.predict(env.reset(seed=0)[0], deterministic=True)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "env_id"),
    [("ppo", "CBP-v0"), ("sac", "CBP-v0"), ("ppo", "CBP-Context-v0"), ("recurrent-ppo", "CBP-Memory-v0")],
)
@pytest.mark.parametrize("rows", [1, 3])
def test_a_model_takes_its_own_env_back_and_learns_on_it(algo, env_id, rows):
    model = train(algo, env_id, steps=128, n_envs=8, **SHORT[algo])
    before = weights(model)
    model.set_env(gym.make(env_id) if rows == 1 else make_vec_env(env_id, rows))
    assert torch.equal(weights(model), before)
    model.learn(256, reset_num_timesteps=False)
    assert not torch.equal(weights(model), before)
    assert model.get_env().num_envs == rows and model.cbp_training["steps"] == model.num_timesteps >= 384


@pytest.mark.parametrize("env_id", ["CBP-v0", "CBP-BangBang-v0", "CBP-Fleet-v0"])
def test_the_librarys_own_class_loads_a_zip_with_the_plain_env(env_id):
    model, env = pretrained("sac", env_id), gym.make(env_id)
    model.set_env(env)
    model.save("agent.zip")
    assert np.array_equal(actions(sb3.SAC.load("agent.zip", env=env), env), actions(model, env))


def test_an_env_with_other_spaces_is_refused_and_leaves_the_model_as_it_was():
    model = train("sac", "CBP-v0", steps=8, n_envs=8)
    with pytest.raises(ValueError, match="Action spaces do not match"):
        model.set_env(gym.wrappers.RescaleAction(gym.make("CBP-v0"), np.float32(0), np.float32(1)))
    assert model.n_envs == model.replay_buffer.n_envs == 8


@pytest.mark.filterwarnings("error:This model learned")
@pytest.mark.parametrize(("env_id", "arguments"), [("CBP-v0", {}), ("CBP-Fleet-v0", LARGE_FLEET)])
def test_learning_on_continues_the_log_and_the_step_count(env_id, arguments):
    model = train("ppo", gym.make(env_id, **arguments), steps=128, n_envs=8, log_dir="logs")
    before = weights(model)
    assert model.learn(128, reset_num_timesteps=False) is model
    assert not torch.equal(weights(model), before)
    [folder] = Path("logs").iterdir()
    assert [event.step for event in EventAccumulator(str(folder)).Reload().Scalars("time/fps")] == [64, 128, 192, 256]
    model.learn(64)
    save(model, "agent")
    assert (load("agent").num_timesteps, load("agent").cbp_training["steps"]) == (64, 320)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_callbacks_evaluate_and_save_a_model_of_the_whole_fleet(algo):
    class Saving(BaseCallback):
        def _on_step(self):
            return True

        def _on_training_end(self):
            save(self.model, "last")
            self.score = evaluate(self.model, env, episodes=8)

    env = gym.make("CBP-Fleet-v0", **LARGE_FLEET)
    evaluation = EvalCallback(Monitor(env), eval_freq=8, n_eval_episodes=1, best_model_save_path="best", verbose=0)
    callbacks = [evaluation, CheckpointCallback(16, "checkpoints"), Saving()]
    model = train(algo, env, steps=128, n_envs=8, callback=callbacks, **SHORT[algo])
    assert np.isfinite(evaluation.last_mean_reward) and callbacks[-1].score == evaluate(model, env, episodes=8)
    assert torch.equal(weights(model), weights(train(algo, env, steps=128, n_envs=8, **SHORT[algo])))
    assert np.array_equal(actions(load("last"), env), actions(model, env))
    for path in ("best/best_model.zip", "checkpoints/rl_model_128_steps.zip"):
        restored = getattr(sb3, algo.upper()).load(path, env=env)
        assert restored.num_timesteps > 0 and np.isfinite(evaluate(restored, env, episodes=8).value)


def test_a_large_fleets_model_learns_on_as_its_user_has_set_it():
    model = train("ppo", gym.make("CBP-Fleet-v0", **LARGE_FLEET), steps=128, n_envs=8)
    assert (model.n_steps, model.batch_size, model._n_updates) == (64, 64, 2)
    before = weights(model)
    model.lr_schedule = lambda _: 0.0
    model.learning_rate = 0.0
    model.learn(128)
    assert torch.equal(weights(model), before)

    model.get_env().set_attr("demand", 3)
    with pytest.warns(UserWarning, match="can undo it"):
        model.learn(64)
    assert model.env_pair.for_training.get_attr("demand") == [3]
    model.set_env(gym.make("CBP-Fleet-v0", **LARGE_FLEET))
    with pytest.warns(UserWarning, match="can undo it"):
        model.learn(64)
