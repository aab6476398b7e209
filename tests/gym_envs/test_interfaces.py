import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import cbp_gym

VARIANTS = ["CBP-v0", "CBP-Unknown-v0", "CBP-FleetAsym-v0"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_rates", [None, 4])
def test_both_checkers_pass_without_a_warning(env_id, n_rates):
    arguments = {"n_rates": n_rates} if n_rates else {}
    check_env(gym.make(env_id, **arguments).unwrapped)
    sb3_check_env(gym.make(env_id, **arguments))


def test_whole_episodes_keep_their_types_and_spaces(env_id, play):
    env = gym.make(env_id)
    observations, rewards, infos = play(env, seed=0, action=lambda _: env.action_space.sample())
    assert all(observation in env.observation_space for observation in observations)
    assert {type(reward) for reward in rewards} == {float}
    assert len({tuple((key, type(value)) for key, value in info.items()) for info in infos}) == 1


def test_observation_names_match_length_and_order():
    def named(name, options, **arguments):
        env = gym.make(name, **arguments)
        return dict(zip(env.unwrapped.observation_names, env.reset(options=options)[0], strict=True))

    single = {"level": 0.2, "time_left": -0.6, "inverse_levels_left": 0.25}
    assert named("CBP-v0", {"level": 6, "time_left": 3}) == pytest.approx(single)
    start = {"level": 6, "time_left": 3, "exposure": 2.5, "base_rate": 3}
    belief = {"exposure": 1 / 6, "posterior_mean": 2 / 3, "base_rate": 0.75}
    assert named("CBP-Unknown-v0", start, observe_base_rate=True) == pytest.approx(single | belief)
    fleet = named("CBP-FleetAsym-v0", {"level": [6, 10]})
    assert list(fleet)[3:] == ["level_1", "inverse_levels_left_1", "base_rate_1", "time_left"]
    assert list(fleet.values()) == pytest.approx([0.2, 0.25, 1, 1, 1, 1 / 3, 1])


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("arguments", [{}, {"n_rates": 3, "random_start": 0.5, "react_to_shocks": False}])
def test_the_vector_env_equals_sync_vector_env(name, mode, arguments):
    native = gym.make_vec(name, 5, autoreset_mode=mode.value, **arguments)
    sync = gym.make_vec(name, 5, "sync", vector_kwargs={"autoreset_mode": mode}, **arguments)
    assert native.metadata["autoreset_mode"] is mode
    assert data_equivalence(native.reset(seed=4), sync.reset(seed=4), exact=True)
    native.action_space.seed(0)
    for _ in range(160):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), sync.step(actions)
        assert data_equivalence(ours, theirs, exact=True)
        if mode is AutoresetMode.DISABLED and ours[2].any():
            assert data_equivalence(
                *(each.reset(options={"reset_mask": ours[2]}) for each in (native, sync)), exact=True
            )


@pytest.mark.parametrize("rows", [1, 64, 1000])
@pytest.mark.parametrize("name", VARIANTS)
def test_a_row_is_the_single_env_whatever_the_batch_size(name, rows, play):
    envs, env = gym.make_vec(name, rows), gym.make(name)
    expected = np.concatenate([play(env, seed)[0] for seed in (2**64 - 2 + rows, None, None)])
    seen = [envs.reset(seed=2**64 - 1)[0]]
    seen += [envs.step(np.full(envs.action_space.shape, 0.6))[0] for _ in expected[1:]]
    assert np.array_equal(np.array(seen)[:, -1], expected)


def test_paths_differ_across_rows_and_episodes(play):
    env = gym.make("CBP-v0")
    paths = [play(env, seed)[0].tobytes() for seed in (0, None, None, 1, None, 2)]
    assert len(set(paths)) == 6


@pytest.mark.slow
def test_seeds_replay_across_processes(python, play):
    printed = python(
        "import gymnasium as gym\nenv = gym.make('cbp_gym:CBP-v0', n_intervals=1)\n"
        "for seed in (0, 2**64 - 1):\n    env.reset(seed=seed)\n    print(env.step([1.0])[1])"
    )
    assert list(map(float, printed.split())) == [
        play(gym.make("CBP-v0", n_intervals=1), s, 1)[1][0] for s in (0, 2**64 - 1)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("context", ["spawn", "forkserver"])
def test_workers_find_the_id_and_step(context, python):
    printed = python(
        "import gymnasium as gym\ndef make():\n    return gym.make('cbp_gym:CBP-v0')\nif __name__ == '__main__':\n"
        f"    envs = gym.vector.AsyncVectorEnv([make, make], context='{context}')\n"
        "    envs.reset(seed=0)\n    print(envs.step([[-1.0], [-1.0]])[4]['time_left'])\n"
        "    from cbp_baselines import solve\n    print(round(solve(envs).value, 3))\n    envs.close()"
    )
    assert printed == "[14.5 14.5]\n11.526\n"


def test_a_seed_list_may_hold_none():
    envs = gym.make_vec("CBP-Unknown-v0", 2, observe_base_rate=True)
    first, again = envs.reset(seed=[5, 6])[0], envs.reset(seed=[5, None])[0]
    assert (first == again).all(axis=1).tolist() == [True, False]


def test_a_reset_in_mid_episode_restores_the_horizon():
    envs = gym.make_vec("CBP-v0", 2)
    envs.reset(seed=0)
    envs.step(-np.ones((2, 1)))
    options = {"reset_mask": np.array([True, False])}
    assert envs.reset(options=options)[0][:, 1] == pytest.approx([1, 14 / 15])
    assert "reset_mask" in options
    assert envs.reset()[1]["time_left"].tolist() == [15, 15]


@pytest.mark.parametrize(("limit", "steps", "flags"), [(None, 30, (True, False)), (5, 5, (False, True))])
def test_termination_and_time_out_stay_apart(limit, steps, flags):
    env = gym.make("CBP-v0", max_episode_steps=limit)
    env.reset()
    assert [env.step([-1])[2:4] for _ in range(steps)] == [(False, False)] * (steps - 1) + [flags]


@pytest.mark.parametrize("make", [gym.make, lambda name: gym.make_vec(name, 3)])
@pytest.mark.parametrize("name", VARIANTS)
def test_what_a_step_returned_stays_unchanged(name, make):
    env = make(name)
    returned = [env.reset(seed=0), env.step(env.action_space.sample())]
    kept = copy.deepcopy(returned)
    for _ in range(8):
        env.step(env.action_space.sample())
    assert data_equivalence(tuple(returned), tuple(kept), exact=True)


@pytest.mark.slow
def test_the_env_steps_with_no_writable_cache(python):
    printed = python(
        "from numba.core import caching\n"
        "def refuse(self):\n    raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "import gymnasium as gym\nenv = gym.make('cbp_gym:CBP-v0')\nenv.reset()\n"
        "from cbp_gym.dynamics import kernel\n"
        "print(env.step([-1])[4]['time_left'], type(kernel.advance._cache).__name__)"
    )
    assert printed == "14.5 NullCache\n"


@pytest.mark.slow
def test_specs_round_trip_to_the_same_trajectory(env_id, play):
    for env in (gym.make(env_id), cbp_gym.make(env_id, horizon=np.float32(7.5), wear=lambda rate: rate**1.5)):
        again = gym.make(EnvSpec.from_json(env.spec.to_json()))
        assert play(env, 3)[1] == play(again, 3)[1]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, lambda name: gym.make_vec(name, 3)])
@pytest.mark.parametrize("name", VARIANTS)
def test_a_copy_continues_identically(name, make, duplicate):
    env = make(name)
    env.reset(seed=0)
    action = np.full(env.action_space.shape, 0.3, np.float32)
    env.step(action)
    twin = duplicate(env)
    assert all(data_equivalence(env.step(action), twin.step(action), exact=True) for _ in range(12))


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_rendering_shows_the_episode_so_far(name):
    env, envs = gym.make(name, render_mode="rgb_array"), gym.make_vec(name, 2, render_mode="rgb_array")
    env.reset(seed=0), envs.reset(seed=0)
    first = env.render()
    env.step(np.ones(env.action_space.shape)), envs.step(np.ones(envs.action_space.shape))
    assert (first.shape, first.dtype, len(envs.render())) == ((480, 640, 3), np.uint8, 2)
    assert not np.array_equal(first, env.render())
    assert np.array_equal(envs.render()[0], env.render())
    env.close(), env.close()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("arguments", [{}, {"n_rates": 3}, {"base_rates": [1, 2, 3]}])
def test_pettingzoo_tests_pass(arguments):
    parallel_api_test(cbp_gym.parallel_env("CBP-Fleet-v0", **arguments), num_cycles=200)
    parallel_seed_test(lambda: cbp_gym.parallel_env("CBP-Fleet-v0", **arguments))


def test_pettingzoo_episodes_equal_gymnasiums(play):
    observations, rewards, _ = play(gym.make("CBP-FleetAsym-v0"), 2, lambda _: np.array([1, 0.2], np.float32))
    env = cbp_gym.parallel_env("CBP-FleetAsym-v0")
    env.reset(seed=2)
    for observation, reward in zip(observations[1:], rewards, strict=True):
        assert env.agents == ["machine_0", "machine_1"]
        seen, paid, *_ = env.step({"machine_1": [0.2], "machine_0": [1]})
        assert np.array_equal(env.state(), observation)
        assert np.array_equal(seen["machine_1"], observation[[3, 4, 5, 0, 1, 2, 6]])
        assert paid == {"machine_0": reward, "machine_1": reward}
    assert env.agents == []


@pytest.mark.parametrize("rows", [1, 16, 2000])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_writing_to_what_a_step_returned_changes_nothing_else(rows, mode):
    def arrays_of(step):
        *arrays, info = step
        return [*arrays, *(value for key, value in info.items() if "final" not in key)]

    envs, twin = (gym.make_vec("CBP-v0", rows, autoreset_mode=mode) for _ in range(2))
    envs.reset(seed=0), twin.reset(seed=0)
    actions = np.full((rows, 1), 0.5, np.float32)
    kept = []
    for _ in range(150):
        for ours, theirs in zip(arrays_of(envs.step(actions)), arrays_of(twin.step(actions)), strict=True):
            assert np.array_equal(ours, theirs)
            ours[...] = np.logical_not(ours)
            kept.append((ours, ours.copy()))
    assert all(np.array_equal(array, as_written) for array, as_written in kept)


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        lambda actions: np.repeat(actions, 2, axis=0)[::2],
        lambda actions: np.frombuffer(actions.tobytes(), np.float32).reshape(actions.shape),
        lambda actions: actions.astype(">f4"),
        lambda actions: actions.astype(float),
        np.ndarray.tolist,
    ],
)
@pytest.mark.parametrize("rows", [1, 5])
def test_the_layout_of_the_actions_in_memory_plays_no_part(disguise, rows):
    envs, twin = (gym.make_vec("CBP-FleetAsym-v0", rows) for _ in range(2))
    envs.reset(seed=0), twin.reset(seed=0)
    actions = np.linspace(-1, 1, 2 * rows, dtype=np.float32).reshape(rows, 2)
    assert data_equivalence(envs.step(disguise(actions)), twin.step(actions), exact=True)


def test_a_vector_env_that_arrives_read_only_continues_identically():
    envs = gym.make_vec("CBP-v0", 3)
    envs.reset(seed=0)
    buffers = []
    pickled = pickle.dumps(envs, protocol=5, buffer_callback=buffers.append)
    twin = pickle.loads(pickled, buffers=[bytes(buffer) for buffer in buffers])
    actions = np.ones((3, 1), np.float32)
    assert data_equivalence(twin.step(actions), envs.step(actions), exact=True)
