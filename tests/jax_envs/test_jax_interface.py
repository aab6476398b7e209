"""gymnax's interface, and bad input. `scripts/examples gymnax` tries gymnax's own wrappers."""

import copy
import pickle
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbp_gym.jax
from cbp_gym import InputError
from cbp_gym.jax import make
from cbp_gym.registry import register_id

KEY = jax.random.key(0)
STOP = [-1.0]


def test_an_ending_gives_the_next_episodes_start_and_the_last_ones_info(trajectory):
    env, params = make("CBP-v0", n_intervals=3)
    observations, states, rewards, terminated, truncated, info = trajectory(env, params, STOP, 4)
    assert (terminated.tolist(), truncated.any()) == ([False, False, True, False], False)
    assert rewards.tolist() == [0, 0, -1, 0]
    assert states.time.tolist() == [1, 2, 0, 1]
    assert info["time_left"].tolist() == [10, 5, 0, 10]
    assert info["discount"].tolist() == [1, 1, 0, 1]
    assert observations[2] == pytest.approx([-1, 1, 0.1])
    assert info["final_observation"][2] == pytest.approx([-1, -1, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["CBP-Safe-v0", "CBP-Shocks-v0"])
def test_without_resets_an_ended_episode_stands_still(env_id):
    env, params = make(env_id, n_intervals=1, react_to_shocks=False, base_rate=100)
    observation, ended, reward, terminated, _ = env.step_env(KEY, env.reset(KEY)[1], [1], params)
    assert terminated and env.is_terminal(ended, params) and reward < 0
    again, state, reward, terminated, info = env.step_env(KEY, ended, [1], params)
    assert (reward, terminated, info["rate"], info.get("cost", 0)) == (0, True, 0, 0)
    assert jax.tree.all(jax.tree.map(np.array_equal, state, ended))
    assert np.array_equal(again, observation) and np.allclose(env.get_obs(state, params), observation)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "n_rates", "count"),
    [("CBP-v0", None, 1), ("CBP-v0", 5, 5), ("CBP-Fleet-v0", 3, 2), ("Kilns-v0", None, 4), ("Kilns-v0", 3, 4)],
)
def test_the_spaces_are_the_numpy_envs(env_id, n_rates, count):
    env, params = make(env_id, n_rates=n_rates)
    twin = cbp_gym.make(env_id, n_rates=n_rates)
    space = env.action_space(params)
    actions = np.asarray(jax.vmap(space.sample)(jax.random.split(KEY, 200)))
    assert (env.name, env.num_actions, type(space).__name__) == (env_id, count, type(twin.action_space).__name__)
    assert all(twin.action_space.contains(action) for action in actions)
    assert actions.max() > (n_rates or 2) - 1.1
    assert space.contains(actions[0]) and not space.contains(actions[0] + 9) and not space.contains(actions[:3])
    assert env.observation_space(params).contains(twin.reset(seed=0)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "n_rates", "good", "bad"),
    [
        ("CBP-v0", None, [0.0], [[np.nan], [np.inf]]),
        ("CBP-v0", 3, 2, [-1, 3, 0.5, np.nan]),
        ("Kilns-v0", 3, [2, 2, 1, 1], [[0, 0, 2, 0], [0, 3, 0, 0]]),
    ],
)
def test_a_bad_action_raises_or_if_traced_ends_the_episode_with_nan(env_id, n_rates, good, bad):
    env, _ = make(env_id, n_rates=n_rates)
    _, state = env.reset(KEY)
    for action in bad:
        with pytest.raises(InputError, match="The action"):
            env.step(KEY, state, action)
    _, _, rewards, terminated, _, _ = jax.vmap(lambda action: env.step(KEY, state, action))(jnp.array([good, *bad]))
    assert np.isnan(rewards).tolist() == terminated.tolist() == [False] + [True] * len(bad)


@pytest.mark.parametrize("action", [0.0, [0.0], [[0.0, 0.0]], [0.0, 0.0, 0.0]])
@pytest.mark.parametrize("wrap", [jax.jit, lambda step: step], ids=["traced", "plain"])
def test_an_action_of_another_shape_is_refused(wrap, action):
    env, _ = make("CBP-Fleet-v0")
    with pytest.raises(InputError, match=r"must have shape \(2,\)"):
        wrap(env.step)(KEY, env.reset(KEY)[1], jnp.array(action))


def test_a_step_limit_truncates(trajectory):
    env, params = make("CBP-v0")
    _, states, _, terminated, truncated, _ = trajectory(env, params.replace(max_steps_in_episode=2), STOP, 4)
    assert (truncated.tolist(), states.time.tolist()) == ([False, True] * 2, [1, 0] * 2)
    assert not terminated.any()


def test_params_of_other_arguments_can_be_stacked_and_mapped_over():
    env, _ = make("CBP-v0")
    each = [make("CBP-v0", horizon=horizon, base_rate=1e-9, revenue={"power": horizon / 6})[1] for horizon in (6, 12)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    rewards = jax.vmap(lambda params: env.step(KEY, env.reset(KEY, params)[1], [0], params)[2])(stacked)
    np.testing.assert_allclose(rewards, [0.2 * 0.5, 0.4 * 0.5**2], rtol=1e-6)


def test_params_that_cannot_be_honoured_are_refused():
    env, params = make("CBP-v0")
    with pytest.raises(InputError, match=r"cannot change base_rate.*cbp_gym\.jax\.make"):
        params.replace(base_rate=2)
    with pytest.raises(InputError, match="max_steps_in_episode must be"):
        params.replace(max_steps_in_episode=0)
    with pytest.raises(InputError, match="n_rates = 3, and this env has None"):
        env.reset(KEY, make("CBP-v0", n_rates=3)[1])
    with pytest.raises(InputError, match="observation_names"):
        env.step(KEY, env.reset(KEY)[1], STOP, make("CBP-Unknown-v0")[1])
    with pytest.raises(InputError, match="not a dict"):
        env.reset(KEY, {"base_rate": 2})


@pytest.mark.slow
def test_a_scenario_file_and_copies_of_an_env_keep_its_arguments():
    Path("short.toml").write_text('format_version = 1\nid = "CBP-v0"\nhorizon = 6\n')
    env, _ = make("short.toml", n_intervals=3)
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert twin.step(KEY, twin.reset(KEY)[1], STOP)[5]["time_left"] == 4


def jump_at(rate):
    return {"points": [[0, 0], [rate, 0.1], [rate + 1e-12, 1], [1, 1]]}


@pytest.mark.parametrize(
    ("env_id", "arguments", "message"),
    [
        ("CBP-Memory-v0", {}, "CBP-Memory-v0 hides the level.*Use cbp_gym.make"),
        ("CBP-Context-v0", {}, "CBP-Context-v0 draws one of its contexts.*Use cbp_gym.make"),
        ("CBP-Noisy-v0", {}, "reading_noise hides the level of CBP-Noisy-v0.*set reading_noise to None"),
        ("CBP-Shocks-v0", {"reading_noise": 1, "n_rates": 3, "react_to_shocks": False}, "reading_noise hides"),
        ("CBP-v0", {"render_mode": "rgb_array"}, "render_mode is not an argument"),
        ("CBP-v0", {"horizn": 3}, "Did you mean 'horizon'"),
        ("CBP-v0", {"horizon": -1}, "horizon must be a positive"),
        ("CBP-v9", {}, "Unknown id"),
        ("CBP-v0", {"revenue": {"power": 1, "scale": 1e-60}}, "revenue over the horizon.*other units"),
        ("CBP-v0", {"revenue": {"power": 1, "scale": 1e30}, "horizon": 1e8}, "revenue over the horizon"),
        ("CBP-v0", {"wear": jump_at(0.7), "n_rates": 11}, "wear jumps at the rate 0.7"),
        ("CBP-Market-v0", {"revenue": jump_at(0.8)}, "revenue jumps at the rate 0.8"),
        ("Kilns-v0", {"gust": 1e6}, "jumps.*Raise n_intervals"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(env_id, arguments, message):
    with pytest.raises(InputError, match=message):
        make(env_id, **arguments)


def test_an_id_with_its_own_env_class_is_refused():
    register_id("Own-v0", f"{__name__}:OwnEnv", f"{__name__}:OwnVectorEnv")
    with pytest.raises(InputError, match="Own-v0 has an env class of its own"):
        make("Own-v0")


@pytest.mark.parametrize(("key", "value"), [("discount", 0.5), ("serial_number", 2**31)])
def test_an_info_that_would_be_lost_is_refused(kilns, key, value):
    @dataclass(frozen=True)
    class Talkative(kilns):
        def info(self, state):
            return {key: value}

    cbp_gym.register("Talkative-v0", Talkative, revenue={"demand": 1})
    with pytest.raises(InputError, match=key):
        make("Talkative-v0")


@pytest.mark.slow
def test_a_rate_limit_of_minus_zero_stops_a_machine(kilns, trajectory):
    @dataclass(frozen=True)
    class Stopped(kilns):
        def rate_limit(self, state, machine):
            return -0.0

    cbp_gym.register("Stopped-v0", Stopped, gust=0, n_intervals=3, wear={"power": 1}, revenue={"demand": 1})
    assert trajectory(*make("Stopped-v0"), [1, 1, 0, 0], 3)[5]["time_left"].tolist() == [10, 5, 0]


@pytest.mark.slow
def test_in_64_bit_mode_it_plays_the_same_32_bit_episodes(trajectory):
    def play():
        unknown = make("CBP-Unknown-v0", random_start=0.5, react_to_shocks=False)
        declared = make("Kilns-v0", random_start=0.5)
        return jax.tree.leaves([trajectory(*unknown, [0.5], 40), trajectory(*declared, [0.5, 1, 1, 0], 40)])

    usual = play()
    jax.config.update("jax_enable_x64", True)
    try:
        wide = play()
    finally:
        jax.config.update("jax_enable_x64", False)
    for ours, theirs in zip(wide, usual, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6, strict=True)


def test_without_jax_the_extra_is_named(python):
    script = (
        "import sys\n"
        "sys.modules['jax'] = None\n"
        "import cbp_gym\n"
        "try:\n"
        "    import cbp_gym.jax\n"
        "except ImportError as error:\n"
        "    print(error)\n"
    )
    assert 'pip install ".[jax]"' in python(script)
