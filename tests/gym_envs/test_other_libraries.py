"""What TorchRL, skrl, Tianshou, SuperSuit and d3rlpy rely on. `scripts/examples` runs the libraries themselves."""

import json
import pickle

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, VectorEnv
from pettingzoo import ParallelEnv

import cbp_gym


def test_torchrl_is_refused_its_frameskip_in_the_words_that_make_it_try_without(env_id):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(env_id, frameskip=1)


def test_torchrl_reads_the_autoreset_mode_as_an_enum_and_tells_a_batch_by_num_envs():
    envs = gym.make_vec("CBP-v0", 3, autoreset_mode="SameStep")
    assert envs.autoreset_mode is AutoresetMode.SAME_STEP
    assert envs.unwrapped.num_envs == 3
    assert not hasattr(gym.make("CBP-v0").unwrapped, "num_envs")


def test_torchrl_reads_a_dtype_from_each_info_of_a_vector_env(env_id):
    _, info = gym.make_vec(env_id, 3, autoreset_mode="Disabled").reset(seed=0)
    assert {value.dtype.kind for value in info.values()} <= set("bif")


def test_torchrl_resets_the_rows_that_ended_by_a_mask():
    envs = gym.make_vec("CBP-v0", 2, autoreset_mode="Disabled")
    new, _ = envs.reset(seed=0)
    stepped, *_ = envs.step(np.zeros((2, 1), np.float32))
    observations, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert np.array_equal(observations, [new[0], stepped[1]])


def test_skrl_finds_an_envs_kind_among_its_direct_bases(env_id):
    assert gym.Env in type(gym.make(env_id).unwrapped).__bases__
    assert VectorEnv in type(gym.make_vec(env_id, 2)).__bases__


def test_skrl_finds_pettingzoo_among_the_direct_bases_and_a_state_for_its_critic():
    fleet = cbp_gym.parallel_env("CBP-Fleet-v0")
    fleet.reset(seed=0)
    assert ParallelEnv in type(fleet).__bases__
    assert fleet.state() in fleet.state_space


def test_skrl_renders_a_vector_env_through_call():
    envs = gym.make_vec("CBP-v0", 2, render_mode="rgb_array")
    envs.reset(seed=0)
    assert np.shape(envs.call("render")) == (2, 480, 640, 3)


def test_tianshou_reads_and_sets_attributes_on_the_unwrapped_env():
    env = gym.make("CBP-v0")
    for name in ("action_space", "observation_space", "metadata"):
        assert getattr(env.unwrapped, name) == getattr(env, name)
    assert env.unwrapped.spec.id == "CBP-v0"
    env.unwrapped.base_rate = 2
    assert env.unwrapped.problem == gym.make("CBP-v0", base_rate=2).unwrapped.problem


def test_tianshou_seeds_by_one_reset_and_then_resets_without_a_seed(play):
    def second_episode(seed):
        env = gym.make("CBP-v0")
        assert not hasattr(env, "seed")  # Tianshou would call that instead.
        env.reset(seed=seed)
        return play(env)[1]

    assert second_episode(0) == second_episode(0) != second_episode(1)


def test_tianshou_stores_infos_in_arrays_that_the_first_one_shapes(env_id, play):
    _, _, infos = play(gym.make(env_id), seed=0)
    layouts = [{key: (np.shape(value), np.asarray(value).dtype) for key, value in info.items()} for info in infos]
    assert all(layout == layouts[0] for layout in layouts)


def play_fleet(fleet):
    """The result of each step of an episode at full rate, from a reset with no seed."""
    fleet.reset()
    steps = []
    while fleet.agents:
        steps.append(fleet.step(dict.fromkeys(fleet.agents, np.ones(1, np.float32))))
    return steps


@pytest.mark.parametrize("n_rates", [None, 3])
def test_supersuit_finds_one_space_for_all_agents_and_a_render_mode(n_rates):
    fleet = cbp_gym.parallel_env("CBP-FleetAsym-v0", n_rates=n_rates, render_mode="rgb_array")
    first, second = fleet.possible_agents
    assert fleet.observation_space(first) == fleet.observation_space(second)
    assert fleet.action_space(first) == fleet.action_space(second)
    assert fleet.unwrapped.render_mode == "rgb_array"
    assert fleet.unwrapped.render_mode in fleet.metadata["render_modes"]


def test_supersuits_pickled_copies_of_a_fleet_that_was_never_reset_play_different_episodes():
    pickled = cloudpickle.dumps(cbp_gym.parallel_env("CBP-Fleet-v0"))
    episodes = [play_fleet(pickle.loads(pickled)) for _ in range(4)]
    rewards = {tuple(reward["machine_0"] for _, reward, *_ in episode) for episode in episodes}
    assert len(rewards) == 4


def test_supersuit_keeps_a_row_for_each_agent_until_all_end_together():
    fleet = cbp_gym.parallel_env("CBP-Fleet-v0", base_rates=[100, 0.01])
    steps = play_fleet(fleet)
    assert all(list(by_agent) == fleet.possible_agents for step in steps for by_agent in step)
    *running, last = [list(terminated.values()) for _, _, terminated, _, _ in steps]
    assert not np.any(running)
    assert all(last)
    infos = steps[-2][-1]
    assert infos["machine_0"]["level"] == 10  # It has failed, and stayed.
    assert infos["machine_0"] is not infos["machine_1"]  # SuperSuit writes each agent's last observation there.


@pytest.mark.parametrize("behaviour", [["random"], ["fixed-rate", "--noise", 1]])
def test_d3rlpy_gets_plain_arrays_of_whole_episodes(cbp, behaviour):
    cbp("dataset", "CBP-v0", *behaviour, "--episodes", 5, "--npz", "data.npz")
    with np.load("data.npz", allow_pickle=False) as archive:
        arrays = dict(archive)
    steps = len(arrays["rewards"])
    expected = {
        "observations": ((steps, 3), np.float32),
        "clipped_actions": ((steps, 1), np.float32),
        "rewards": ((steps,), np.float64),
        "terminals": ((steps,), bool),
        "timeouts": ((steps,), bool),
    }
    assert {name: (arrays[name].shape, arrays[name].dtype) for name in expected} == expected
    assert np.abs(arrays["clipped_actions"]).max() <= 1
    # d3rlpy cuts the arrays into episodes at the terminals, and takes the next line for the next observation.
    is_last = np.diff(arrays["episode"], append=5) == 1
    assert np.array_equal(arrays["terminals"], is_last)
    assert not arrays["timeouts"].any()
    assert np.array_equal(arrays["next_observations"][~is_last], arrays["observations"][1:][~is_last[:-1]])
    # Its policy is scored on the env that the archive names.
    env = cbp_gym.make(arrays["env_id"].item(), **json.loads(arrays["env_arguments"].item()))
    assert env.unwrapped.problem == gym.make("CBP-v0").unwrapped.problem
    assert arrays["behaviour_value"] < arrays["fixed_rate_value"] < arrays["optimum"]
