"""The recipes and claims of the guides to other libraries and to offline data. Their classes are read from the page."""

import ast
import json
import re
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch

import cbp_gym
from cbp_agents import make_vec_env, pretrained
from cbp_baselines import evaluate
from cbp_gym.envs.declared import SystemEnv
from cbp_gym.envs.single import FleetEnv, KnownRateEnv

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/guides/libraries.md").read_text("utf-8")
FULL_RATE = np.ones((8, 1), np.float32)


def class_on_page(name):
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M))
    [definition] = [node for node in ast.parse(code).body if getattr(node, "name", None) == name]
    names = {"gym": gym, "np": np, "torch": torch}
    exec(ast.unparse(definition), names)
    return names[name]


def failures_of_single_envs(steps):
    """Whether each step of each row reaches the failure level, shape (steps, rows)."""
    failed = np.zeros((steps, len(FULL_RATE)), bool)
    for row, action in enumerate(FULL_RATE):
        env = gym.make("CBP-Safe-v0")
        env.reset(seed=row)
        for step in range(steps):
            _, _, terminated, _, info = env.step(action)
            failed[step, row] = info["level"] == env.unwrapped.failure_level
            if terminated:
                env.reset()
    assert failed.any()
    return failed


def costs_of(envs, steps):
    envs.reset(seed=0)
    return np.array([envs.step(FULL_RATE)[4]["cost"] for _ in range(steps)])


@pytest.mark.parametrize(
    "options",
    [{"autoreset_mode": "SameStep"}, {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": "SameStep"}}],
    ids=["native", "sync"],
)
def test_same_step_hides_every_failures_cost_and_the_wrapper_puts_it_back(options):
    envs = gym.make_vec("CBP-Safe-v0", len(FULL_RATE), **options)
    assert not costs_of(envs, 80).any()
    assert np.array_equal(costs_of(class_on_page("StepCost")(envs), 80), failures_of_single_envs(80))


def test_stable_baselines3_sees_the_cost_on_the_step_that_fails():
    envs = make_vec_env("CBP-Safe-v0", len(FULL_RATE), seed=0)
    envs.reset()
    costs = [[info["cost"] for info in envs.step(FULL_RATE)[3]] for _ in range(80)]
    assert np.array_equal(costs, failures_of_single_envs(80))


def exported(actor, model):
    """Through a file, for any batch size."""
    example = (torch.zeros(2, *model.observation_space.shape),)
    program = torch.export.export(actor, example, dynamic_shapes=({0: torch.export.Dim("batch")},), strict=False)
    torch.export.save(program, "actor.pt2")
    return torch.export.load("actor.pt2").module()


def traced(actor, model):
    torch.jit.trace(actor, torch.zeros(2, *model.observation_space.shape)).save("actor.pt")
    return torch.jit.load("actor.pt")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`torch.jit")
@pytest.mark.parametrize("export", [exported, traced])
@pytest.mark.parametrize(
    ("algo", "env"), [("sac", "CBP-BangBang-v0"), ("sac", "CBP-v0"), ("ppo", "CBP-v0"), ("ppo", "CBP-Fleet-v0")]
)
def test_an_exported_actor_has_the_models_exact_score(algo, env, export):
    model = pretrained(algo, env)
    score = evaluate(export(class_on_page("Actor")(model), model), env, method="exact")
    assert score.value == pytest.approx(evaluate(model, env, method="exact").value, rel=1e-7)


@pytest.mark.parametrize(
    ("algo", "env"),
    [("ppo", "CBP-Context-v0"), ("ppo", "CBP-FleetMaintenance-v0"), ("sac", "CBP-Fleet-v0")],
    ids=["a wide PPO is not scaled", "switches", "a fleet"],
)
def test_the_actor_plays_the_models_actions(algo, env):
    model = pretrained(algo, env)
    model.observation_space.seed(0)
    observations = np.array([model.observation_space.sample() for _ in range(50)])
    actions = class_on_page("Actor")(model)(torch.as_tensor(observations)).detach().numpy()
    assert actions == pytest.approx(model.predict(observations, deterministic=True)[0].clip(-1, 1), abs=1e-5)


@pytest.mark.slow
def test_sacs_actor_scaled_to_the_envs_range_loses_what_the_page_says():
    model = pretrained("sac", "CBP-BangBang-v0")
    actor = class_on_page("Actor")(model)
    actor.action_range = 1
    loss = 1 - evaluate(actor, "CBP-BangBang-v0").value / evaluate(model, "CBP-BangBang-v0").value
    assert f"loses {loss:.0%} of its profit" in PAGE


@pytest.mark.parametrize("env_class", [KnownRateEnv, FleetEnv, SystemEnv])
@pytest.mark.parametrize("env_config", [{}, {"horizon": 4}])
def test_an_env_class_that_is_called_as_rllib_does_names_the_cause(env_class, env_config):
    with pytest.raises(cbp_gym.InputError, match=r"got a dict.*RLlib.*cbp_gym:CBP-v0"):
        env_class(env_config)


@pytest.fixture
def epymarl_episode(monkeypatch):
    """A stand-in for EPyMARL: it makes the page's key under a time limit, and plays lists of integers."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    key = re.search(r'env_args\.key="(.*?)"', PAGE)[1]

    def run(time_limit, **arguments):
        env = gym.wrappers.TimeLimit(gym.make(key, **arguments), time_limit)
        assert env.unwrapped.n_agents == len(env.action_space) == len(env.observation_space)
        env.reset(seed=3)
        env.reset()
        random = np.random.default_rng(0)
        actions, rewards, terminated = [], [], False
        while not terminated:
            actions.append([int(random.integers(space.n)) for space in env.action_space])
            observations, reward, terminated, truncated, _ = env.step(actions[-1])
            assert observations in env.observation_space
            assert terminated or not truncated
            rewards.append(reward)
        return np.array(actions), rewards

    return run


def rewards_of_gymnasium_env(fleet, actions):
    env = gym.make(fleet, n_rates=11)
    env.reset(seed=3)
    env.reset()
    return [env.step(action)[1] for action in actions]


@pytest.mark.filterwarnings("error")
def test_epymarl_gets_every_reward_of_a_fleet_through_the_adapter(epymarl_episode):
    time_limit = int(re.search(r"time_limit=(\d+)", PAGE)[1])
    assert time_limit == gym.make("CBP-Fleet-v0").unwrapped.problem.most_steps
    actions, rewards = epymarl_episode(time_limit)
    assert rewards == rewards_of_gymnasium_env("CBP-Fleet-v0", actions)
    assert rewards[-1] == min(rewards) < -1  # The maintenance


@pytest.mark.slow
def test_the_adapter_for_epymarl_folds_a_switch_into_the_discrete_action(epymarl_episode):
    fleet = "CBP-FleetMaintenance-v0"
    actions, rewards = epymarl_episode(gym.make(fleet).unwrapped.problem.most_steps, fleet=fleet)
    assert actions.max() == 21 and set((actions % 2).flat) == {0, 1}
    assert rewards == rewards_of_gymnasium_env(fleet, np.hstack([actions // 2, actions % 2]))


def recorded(cbp, *request):
    """Minari's normalised score of the behaviour policy's value, and the metadata."""
    written = cbp("dataset", *request, "--episodes", 2, "--json")
    dataset = minari.load_dataset(written["dataset_id"])
    return minari.get_normalized_score(dataset, written["behaviour_value"]), dataset.storage.metadata


@pytest.mark.slow
@pytest.mark.parametrize(("env", "policy"), [("CBP-v0", "random"), ("CBP-Safe-v0", "optimal")])
def test_minaris_normalised_score_is_the_skill_where_no_cap_is_broken(env, policy, cbp):
    normalised, metadata = recorded(cbp, env, policy)
    assert normalised == pytest.approx(metadata["behaviour_skill"])


@pytest.mark.slow
def test_minaris_normalised_score_leaves_out_the_charge_for_risk_over_a_cap(cbp):
    Path("full_rate.py").write_text("def policy(observations):\n    return 1 + 0 * observations[:, :1]\n")
    normalised, metadata = recorded(cbp, "CBP-Safe-v0", "full_rate:policy")
    page = " ".join(next((ROOT / "docs").rglob("offline.md")).read_text("utf-8").split())
    assert f"normalised score of {normalised:.2f} and a skill of {metadata['behaviour_skill']:.2f}" in page
    assert f"fails {metadata['behaviour_failure_probability']:.0%} of the time" in page


@pytest.mark.slow
def test_a_skill_that_is_undefined_is_stored_as_valid_json(cbp):
    written = cbp("dataset", "CBP-v0", "random", "--set", "base_rate=1e-6", "--episodes", 2, "--json")
    stored = Path(written["root"], written["dataset_id"], "data/metadata.json").read_text("utf-8")
    assert json.loads(stored)["behaviour_skill"] is written["behaviour_skill"] is None
