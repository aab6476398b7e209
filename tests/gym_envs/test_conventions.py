"""What Gymnasium's own envs do, and the ways in which Python may load a package."""

import copy
import pickle
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import cbp_gym
from cbp_agents import make_vec_env
from cbp_gym import InputError

ROOT = Path(__file__).parents[2]
MAKERS = {
    "single": lambda **options: gym.make("CBP-Fleet-v0", **options),
    "vector": lambda **options: gym.make_vec("CBP-Fleet-v0", 2, **options),
    "parallel": lambda **options: cbp_gym.parallel_env("CBP-Fleet-v0", **options),
}
each_interface = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def episode(env, **reset):
    """The times of its first steps, flat out."""
    env.reset(**reset)
    if hasattr(env, "agents"):
        return tuple(env.step(dict.fromkeys(env.agents, (1.0,)))[4]["machine_0"]["time_left"] for _ in range(9))
    return tuple(np.sum(env.step(np.ones(env.action_space.shape))[4]["time_left"]) for _ in range(9))


@each_interface
def test_copies_of_an_unseeded_env_differ_and_those_of_a_seeded_one_agree(make):
    env = make()
    copies = [copy.deepcopy(env), copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    assert len(set(map(episode, copies))) == 4
    env.reset(seed=1)
    assert episode(copy.deepcopy(env)) == episode(env)


@each_interface
@pytest.mark.parametrize("is_read_first", [False, True])
def test_np_random_seed_replays_unseeded_episodes(make, is_read_first):
    env = make()
    seed = env.np_random_seed if is_read_first else None
    played = [episode(env), episode(env)]
    assert played[0] != played[1]
    assert [episode(env, seed=seed or env.np_random_seed), episode(env)] == played


@each_interface
def test_a_generator_that_is_set_decides_the_episodes(make):
    def episodes(env, seed):
        env.np_random = np.random.default_rng(seed)
        return [episode(env), episode(env)]

    used = make()
    episode(used, seed=3)
    played = episodes(make(), 5)
    assert played == episodes(used, 5) == episodes(used, 5) != episodes(used, 6)
    assert played[0] != played[1]


def test_an_env_that_is_posed_anew_goes_on_to_its_next_episode():
    env, posed = MAKERS["single"](), MAKERS["single"]().unwrapped
    assert episode(env, seed=4) == episode(posed, seed=4)
    for _ in range(2):
        posed.pose(posed.problem)
        assert episode(posed) == episode(env)


def test_listed_seeds_outlast_a_generator_and_a_row_without_one_is_fresh():
    envs, other = MAKERS["vector"](), MAKERS["vector"]()
    envs.np_random = np.random.default_rng(0)
    assert [episode(envs, seed=[7, 9]), episode(envs)] == [episode(other, seed=[7, 9]), episode(other)]
    unseeded = MAKERS["vector"]()
    assert episode(copy.deepcopy(unseeded), seed=[7, None]) != episode(unseeded, seed=[7, None])


def test_rows_are_reached_as_in_a_sync_vector_env():
    found = []
    for mode in ("sync", "vector_entry_point"):
        envs = gym.make_vec("CBP-v0", 3, vectorization_mode=mode, render_mode="rgb_array")
        envs.set_attr("base_rate", 4)
        envs.set_attr("wear", [{"power": 1}] * 3)
        envs.set_attr("label", ["a", "b", "c"])
        returned = envs.call("set_arguments", corrective_cost=7)
        played = episode(envs, seed=[5, 9, 7])
        names = ["base_rate", "label", "problem", "np_random_seed", "action_space", "observation_names", "render_mode"]
        found.append([returned, played, np.shape(envs.call("render")), *map(envs.get_attr, names)])
        with pytest.raises(AttributeError):
            envs.get_attr("missing")
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (("set_attr", "base_rate", [1, 2]), "cannot differ in base_rate"),
        (("set_attr", "base_rate", [1, 1, 1]), "each of 2 rows"),
        (("set_attr", "horizon", 3), "cannot change horizon"),
        (("set_attr", "render_mode", None), "Cannot set render_mode"),
        (("call", "reset"), "Cannot call reset"),
    ],
)
def test_what_rows_cannot_do_alone_is_refused(request_, cause):
    envs = gym.make_vec("CBP-v0", 2)
    with pytest.raises(InputError, match=cause):
        getattr(envs, request_[0])(*request_[1:])
    assert envs.problem == gym.make("CBP-v0").unwrapped.problem


@pytest.mark.filterwarnings("ignore:.*render_mode")
@pytest.mark.parametrize(
    ("interface", "mode"),
    [
        ("vector", "human"),
        ("vector", "rgb_array_list"),
        ("vector", "ansi"),
        ("parallel", "human"),
        ("parallel", "ansi"),
    ],
)
def test_a_render_mode_that_an_interface_lacks_is_refused_by_name(interface, mode):
    with pytest.raises(InputError, match=f"render_mode '{mode}'"):
        MAKERS[interface](render_mode=mode)


def test_the_parallel_env_lists_the_frames_since_the_last_call():
    env = MAKERS["parallel"](render_mode="rgb_array_list")
    env.reset()
    env.step(dict.fromkeys(env.agents, (1.0,)))
    assert (np.shape(env.render()), env.render()) == ((2, 480, 640, 3), [])


@pytest.mark.parametrize("mode", ["rgb_array", "rgb_array_list"])
@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.ClipAction])
def test_the_sb3_adapter_draws_an_env_that_can_be_drawn(mode, wrap):
    envs = make_vec_env(wrap(gym.make("CBP-v0", render_mode=mode)), 2)
    envs.reset()
    assert np.shape(envs.get_images()) == (2, 480, 640, 3)


PLAY = """
import warnings, gymnasium as gym, numpy as np, cbp_gym
warnings.simplefilter("error")
for env_id in ("CBP-v0", "CBP-Unknown-v0", "CBP-Fleet-v0", "CBP-Context-v0", "CBP-Memory-v0", "CBP-Safe-v0"):
    envs = gym.make_vec(env_id, 3, random_start=0.5 * (env_id != "CBP-Memory-v0"))
    envs.reset(seed=2**64 - 2)
    envs.action_space.seed(0)
    print(f"{sum(envs.step(1.5 * envs.action_space.sample())[1].sum() for _ in range(80)):.9f}")
env = gym.make("CBP-v0", react_to_shocks=False)
env.reset(seed=0)
print(f"{env.step([0.5])[1]:.9f}")
"""


@pytest.mark.slow
def test_the_same_episodes_are_played_without_the_compiler(python):
    assert python(PLAY, NUMBA_DISABLE_JIT="1") == python(PLAY)


@pytest.mark.slow
def test_the_packages_and_their_files_load_from_a_zip(python):
    with zipfile.ZipFile("app.zip", "w") as archive:
        for package in ("cbp_gym", "baselines/cbp_baselines", "agents/cbp_agents", "scripts/cbp_cli"):
            for path in (ROOT / package).rglob("*"):
                if "__pycache__" not in path.parts:
                    archive.write(path, path.relative_to((ROOT / package).parent))
    code = """
import cbp_agents, cbp_cli, cbp_gym
from cbp_baselines.report.pages import render_page
env = cbp_gym.make("CBP-v0")
action = cbp_agents.pretrained("ppo", "CBP-v0").predict(env.reset(seed=0)[0])[0]
print("app.zip" in cbp_gym.__file__, env.step(action)[1] >= 0, "<h1>Title" in render_page("Title", "", []))
print(len(cbp_agents.compare({"ppo": "ppo"}, seeds=1).runs))
cbp_cli.app(["examples", "--out", "examples"])
"""
    variables = {"PYTHONPATH": str(Path("app.zip").resolve()), "NUMBA_DISABLE_JIT": "1"}
    assert python(code, **variables).startswith("True True True\n1\n")
    assert Path("examples/pump.toml").exists()
