import json
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from cbp_agents import load, make_vec_env, pretrained, save, train
from cbp_agents.catalogue import learner_of
from cbp_baselines import evaluate
from cbp_gym import InputError, make
from cbp_gym.envs.unwrapping import problem_of

QUICK = {"ppo": {"steps": 512, "n_envs": 16}, "sac": {"steps": 256, "n_envs": 16, "learning_starts": 64}}


def actions(model):
    observations = np.random.default_rng(0).uniform(-1, 1, (8, *model.observation_space.shape)).astype(np.float32)
    return model.predict(observations, deterministic=True)[0].tolist()


@pytest.mark.parametrize("arguments", [{}, {"n_rates": 3, "random_start": 0.5}])
@pytest.mark.parametrize("name", ["CBP-v0", "CBP-Unknown-v0", "CBP-Fleet-v0"])
def test_the_adapter_equals_dummy_vec_env(name, arguments):
    ours, dummy = make_vec_env(make(name, **arguments), 4, seed=9), DummyVecEnv([lambda: make(name, **arguments)] * 4)
    dummy.seed(9)
    for each in (ours, dummy):
        each.set_options([{"time_left": 2}, {}, {}, {"time_left": 5}])
    ours.action_space.seed(0)
    returned = [(ours.reset(), dummy.reset())]
    for _ in range(130):
        chosen = np.array([ours.action_space.sample() for _ in range(4)])
        returned += [
            ((*each[:3], *each[3]), (*other[:3], *other[3]))
            for each, other in [(ours.step(chosen), dummy.step(chosen))]
        ]
    assert all(data_equivalence(*pair, exact=True) for pair in returned)
    assert data_equivalence(tuple(ours.reset_infos), tuple(dummy.reset_infos), exact=True)


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "steps"), [("ppo", 800_000), ("sac", 150_000)])
def test_a_short_training_clearly_beats_the_fixed_rate(algo, steps):
    assert evaluate(train(algo, "CBP-v0", steps=steps), "CBP-v0").skill > 0.6


@pytest.mark.parametrize("algo", QUICK)
def test_a_seed_gives_one_model_and_leaves_the_env_alone(algo):
    env, threads = make("CBP-v0"), torch.get_num_threads()
    env.reset(seed=0)
    first, again, other = (actions(train(algo, env, seed=seed, **QUICK[algo])) for seed in (3, 3, 4))
    assert first == again != other
    assert env.step([-1])[4]["time_left"] == 14.5 and torch.get_num_threads() == threads


def test_neighbouring_seeds_share_no_episode():
    models = [train("ppo", "CBP-v0", seed=seed, **QUICK["ppo"]) for seed in (0, 1)]
    seeds = [set(model.env_pair.for_training.unwrapped._batch.counts[0]) for model in models]
    assert len(seeds[0] | seeds[1]) == 32


def test_training_writes_tensorboard_logs():
    train("ppo", "CBP-v0", log_dir="logs", **QUICK["ppo"] | {"steps": 2048})
    assert b"rollout/ep_rew_mean" in next(Path("logs").rglob("events.*")).read_bytes()


def test_wrappers_are_honoured_or_refused():
    env = gym.wrappers.TransformObservation(make("CBP-v0"), lambda seen: seen[:2], gym.spaces.Box(-1, 1, (2,)))
    model = train("ppo", env, **QUICK["ppo"])
    assert model.observation_space.shape == (2,) and evaluate(model, env).method == "exact"
    for wrapped in (gym.wrappers.NormalizeObservation(make("CBP-v0")), VecNormalize(make_vec_env("CBP-v0", 2))):
        with pytest.raises(InputError, match=type(wrapped).__name__):
            train("ppo", wrapped)


@pytest.mark.parametrize(
    ("algo", "arguments", "options", "message"),
    [
        ("ppp", {}, {}, "Did you mean 'ppo'"),
        ("ppo", {}, {"step": 1}, "Did you mean 'steps'"),
        ("sac", {"n_rates": 3}, {}, "n_rates"),
    ],
)
def test_a_bad_request_is_refused(algo, arguments, options, message):
    with pytest.raises(InputError, match=message):
        train(algo, make("CBP-v0", **arguments), **options)


USERS_OPTIONS = {
    "an action wrapper": ("sac", "CBP-v0", {}, lambda model: model.action_space == gym.spaces.Box(0, 1, (1,))),
    "an optimiser": (
        "ppo",
        "CBP-v0",
        {"policy_kwargs": {"optimizer_class": torch.optim.RMSprop}},
        lambda model: type(model.policy.optimizer) is torch.optim.RMSprop,
    ),
    "PPO with gSDE": ("ppo", "CBP-Fleet-v0", {"use_sde": True}, lambda model: model.policy.use_sde),
    "SAC with gSDE": ("sac", "CBP-Fleet-v0", {"use_sde": True}, lambda model: model.actor.use_sde),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", USERS_OPTIONS)
def test_a_users_option_takes_effect_and_the_score_is_what_the_model_earns(case, real_episodes):
    algo, name, options, took_effect = USERS_OPTIONS[case]
    env, envs = make(name), gym.make_vec(name, 20_000)
    if case == "an action wrapper":
        env = gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))
        envs = gym.wrappers.vector.RescaleAction(envs, np.float32(0), np.float32(1))
    model = train(algo, env, **QUICK[algo], **options)
    assert took_effect(model)
    steady = SimpleNamespace(predict=lambda seen, state: model.predict(seen, deterministic=True))
    returns = real_episodes(steady, envs)[0]
    assert evaluate(model, env).value == pytest.approx(returns.mean(), abs=4 * returns.std() / returns.size**0.5)


def test_unbounded_actions_are_refused():
    with pytest.raises(InputError, match="ClipAction"):
        train("ppo", gym.wrappers.ClipAction(make("CBP-v0")))


@pytest.mark.slow
def test_a_reloaded_agent_acts_identically_in_a_new_process_without_pickle(python):
    envs = ["CBP-v0", "CBP-Unknown-v0", "CBP-Fleet10-v0"]
    models = [train(algo, env, **QUICK[algo]) for algo in QUICK for env in envs]
    models += [train("ppo", make(env, n_rates=3), **QUICK["ppo"]) for env in envs]
    for number, model in enumerate(models):
        save(model, str(number))
    printed = python(
        "import pickle, numpy as np\nfrom cbp_agents import load\npickle.load = pickle.loads = None\n"
        f"for model in map(load, map(str, range({len(models)}))):\n"
        "    seen = np.random.default_rng(0).uniform(-1, 1, (8, *model.observation_space.shape)).astype(np.float32)\n"
        "    print(model.predict(seen, deterministic=True)[0].tolist())"
    )
    assert list(map(json.loads, printed.splitlines())) == list(map(actions, models))


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("*.npz", lambda content: content[:-9], "damaged.*missing or changed"),
        ("*.json", lambda content: content[:50], "damaged.*not JSON"),
        ("*.json", lambda content: content.replace(b'"algo"', b'"other"'), "damaged.*algo"),
        ("*.json", lambda content: content.replace(b"[64, 64]", b"[8]"), "damaged"),
        ("*.json", lambda content: content.replace(b'"format_version": 1', b'"format_version": 2'), "format_version 2"),
    ],
)
def test_a_damaged_agent_is_named(pattern, damage, message):
    save(pretrained("ppo", "CBP-v0"), "agent")
    path = next(Path("agent").glob(pattern))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        load("agent")


def test_an_interrupted_save_keeps_the_earlier_agent(monkeypatch):
    earlier, later, replace = pretrained("ppo", "CBP-v0"), pretrained("sac", "CBP-v0"), Path.replace
    save(earlier, "agent")

    def interrupted(self, target):
        if target.name == "agent.json":
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", interrupted)
        save(later, "agent")
    assert actions(load("agent")) == actions(earlier)
    save(later, "agent")
    assert actions(load("agent")) == actions(later) and len(list(Path("agent").iterdir())) == 2


def test_a_stored_agent_of_format_1_acts_as_it_did():
    model = load(Path(__file__).parents[1] / "data" / "agent_format_1")
    assert model.predict(np.float32([0.2, -0.4, 0.25]), deterministic=True)[0] == pytest.approx([0.0516139], abs=1e-6)


def test_an_agent_on_other_arguments_gets_a_notice_and_on_other_spaces_a_refusal():
    with pytest.warns(UserWarning, match="base_rate was 1.0 and is 4.0"):
        evaluate(pretrained("ppo", "CBP-v0"), make("CBP-v0", base_rate=4))
    with pytest.raises(InputError, match="observation_space"):
        evaluate(pretrained("ppo", "CBP-v0"), "CBP-Unknown-v0")


@pytest.mark.parametrize(
    ("arguments", "like"),
    [
        ({"revenue": {"demand": 0.5}, "wear": {"power": 1}}, "CBP-v0"),
        ({"revenue": {"power": 3, "scale": 7}, "max_rate": 5}, "CBP-BangBang-v0"),
        ({"revenue": {"power": 2, "scale": 7}}, "CBP-Base-v0"),
    ],
)
def test_the_curves_choose_the_settings_of_one_machine(arguments, like):
    problem = problem_of(gym.make("CBP-v0", **arguments))
    for learner in map(learner_of, ("ppo", "sac")):
        assert learner.tuned(problem) == learner.tuned(problem_of(like))
