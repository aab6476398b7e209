import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test

import cbp_gym
from cbp_baselines import advise, best_interval
from cbp_gym import InputError
from cbp_gym.model.scenario import Scenario

MACHINE, FLEET, MARKET, SHOCKS = "CBP-Maintenance-v0", "CBP-FleetMaintenance-v0", "CBP-Market-v0", "CBP-Shocks-v0"
NO_WEAR = {"base_rate": 1e-12}
RUN, RUN_AND_ORDER, STOP, STOP_AND_ORDER = [1, -1], [1, 1], [-1, -1], [-1, 1]


def shown(env, observation):
    return dict(zip(env.unwrapped.observation_names, observation.tolist(), strict=True))


def test_an_order_step_by_step():
    env = gym.make(MACHINE, **NO_WEAR, lead_time=2, repair_time=2, setup_cost=0.25)
    env.reset(seed=0, options={"level": 7})
    seen = []
    for action in [RUN, RUN_AND_ORDER, RUN_AND_ORDER, RUN, RUN_AND_ORDER, RUN_AND_ORDER]:
        observation, reward, _, _, info = env.step(action)
        entries = shown(env, observation)
        seen.append((reward, info["rate"], info["level"], entries["order_open"], entries["wait_left"]))
    assert seen == [
        (1, 1, 7, 0, 0),
        (1, 1, 7, 1, 0.75),  # It runs through the lead time,
        (1, 1, 7, 1, 0.5),  # in which the switch does nothing.
        (0, 0, 7, 1, 0.25),  # It is off for the repair,
        (-3.25, 0, 0, 0, 0),  # pays its level's cost and the set-up, and is new.
        (1, 1, 0, 1, 0.75),  # It can be ordered again at once.
    ]


def test_with_no_wait_the_machine_is_new_as_the_order_is_placed():
    env = gym.make(MACHINE, **NO_WEAR, lead_time=0, setup_cost=2)
    env.reset(seed=0, options={"level": 10})
    _, reward, _, _, info = env.step(RUN_AND_ORDER)
    assert (reward, info["level"], info["rate"]) == (1 - 15 - 2, 0, 1)


def test_a_failure_costs_nothing_and_ends_nothing_until_the_horizon(play):
    _, rewards, _ = play(gym.make(MACHINE), 0, lambda observation: RUN, {"level": 10})
    assert rewards == [0] * 29 + [-15]


@pytest.mark.parametrize(("time_left", "total"), [(3, -15 - 1 - 3), (2, -15), (1, -15)])
def test_an_order_that_would_end_at_the_horizon_or_later_lapses_free(time_left, total, play):
    env = gym.make(MACHINE, lead_time=2, setup_cost=1)
    _, rewards, _ = play(env, 0, lambda observation: STOP_AND_ORDER, {"level": 10, "time_left": time_left})
    assert sum(rewards) == total


def test_machines_that_are_renewed_together_share_one_setup():
    env = gym.make(FLEET, lead_time=0, repair_time=1, demand=0, maintenance_cost=[0, 1, 2, 3, 4, 10])
    env.reset(seed=0, options={"level": [2, 5]})
    _, reward, _, _, info = env.step([-1, -1, 1, 1])
    assert (reward, info["level"].tolist()) == (-(1 + 2 + 10), [0, 0])


def test_a_renewed_machine_does_not_replay_its_first_life():
    envs = gym.make_vec(MACHINE, 4000, lead_time=0, react_to_shocks=False, failure_level=40)
    envs.reset(seed=0)
    lives = np.array([envs.step(np.ones((4000, 2), np.float32))[4]["level"] for _ in range(3)])
    assert lives.mean(axis=1) == pytest.approx(2, abs=0.1)
    assert np.abs(np.corrcoef(lives) - np.eye(3)).max() < 0.06


def test_shocks_add_their_sizes_and_the_level_stops_at_failure():
    envs = gym.make_vec(SHOCKS, 20_000, base_rate=1000)
    for start, expected in [(0, {1: 0.8, 3: 0.15, 8: 0.05}), (18, {19: 0.8, 20: 0.2})]:
        envs.reset(seed=0, options={"level": start})
        levels, counts = np.unique(envs.step(np.ones((20_000, 1), np.float32))[4]["level"], return_counts=True)
        assert dict(zip(levels.tolist(), counts / 20_000, strict=True)) == pytest.approx(expected, abs=0.01)


def test_a_schedule_sets_the_price_and_the_limit_of_each_interval(play):
    env = gym.make(MARKET, **NO_WEAR, prices=[1, -2, 4], rate_limits=[1, 1, 0.5], market_intensities=None)
    assert play(env, 0, 1.0)[1][:5] == [0.5, -1, 1, 0.5, -1]
    assert play(env, 0, 1.0, {"time_left": 14})[1][:2] == [1, 0.5]


def test_a_random_start_keeps_to_the_schedule():
    envs = gym.make_vec(MARKET, 500, market_intensities=None, random_start=1)
    observations, info = envs.reset(seed=0)
    assert (observations[:, 2:6].argmax(axis=1) == np.rint((15 - info["time_left"]) / 0.5) % 4).all()


@pytest.mark.parametrize(
    ("intensities", "expected"),
    [
        ([[0, 1, 0], [2, 0, 1], [0, 2, 0]], [4 / 7, 2 / 7, 1 / 7]),
        ([[-1, 1, 0], [2, -3, 1], [0, 2, -2]], [4 / 7, 2 / 7, 1 / 7]),
        ([[0, 1, 0], [0, 0, 1], [0, 3, 0]], [0, 0.75, 0.25]),
    ],
)
def test_a_market_starts_from_its_stationary_distribution(intensities, expected):
    envs = gym.make_vec(MARKET, 20_000, prices=[1, 2, 3], rate_limits=None, market_intensities=intensities)
    for options in (None, {"level": 3}):
        assert envs.reset(seed=0, options=options)[0][:, 2:5].mean(axis=0) == pytest.approx(expected, abs=0.015)


def test_each_machine_shows_the_released_entries_and_then_its_order():
    env = gym.make(FLEET, prices=[1, 2], market_intensities=[[0, 1], [1, 0]])
    observation, _ = env.reset(seed=0, options={"level": [1, 4], "wait": [0, 1], "market": 1})
    first = {"level_0": -0.6, "inverse_levels_left_0": 0.25, "order_open_0": 0, "wait_left_0": 0}
    second = {"level_1": 0.6, "inverse_levels_left_1": 1, "order_open_1": 1, "wait_left_1": 0.5}
    expected = first | second | {"market_0": 0, "market_1": 1, "time_left": 1, "time_to_decision": 1}
    assert env.unwrapped.observation_names == tuple(expected)
    assert shown(env, observation) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("env_id", "arguments", "message"),
    [
        (MACHINE, {"lead_time": 2.5}, r"lead_time \(2.5\) must be a whole number of intervals.*Use 2 or 3"),
        (FLEET, {"repair_time": 0.3}, "repair_time.*whole number of intervals.*Use 0 or 1"),
        (MACHINE, {"lead_time": -1}, "lead_time"),
        (MARKET, {"prices": [1, 2]}, "rate_limits has 4 entries, and must have 2.*None means no limits"),
        (MARKET, {"prices": [1, 2], "rate_limits": None}, "market_intensities has 4 entries.*None means a schedule"),
        (MARKET, {"market_intensities": [[0, 1]] * 4}, r"market_intensities\[0\] has 2 entries"),
        (MARKET, {"market_intensities": [[0.25] * 4] * 4}, "not probabilities"),
        (MARKET, {"market_intensities": [[0] * 4] * 4}, "no unique stationary distribution.*positive intensity"),
        (SHOCKS, {"shock_sizes": [0.5, 0.4]}, "shock_sizes add up to 0.9.*Divide"),
        (SHOCKS, {"shock_sizes": [1.5, -0.5]}, r"shock_sizes\[1\]"),
        (FLEET, {"base_rates": [1] * 5}, "1,889,568 states.*fewer machines"),
        (FLEET, {"base_rates": [1] * 100}, r"3.37e\+125 states"),
        (FLEET, {"prices": [-1]}, r"prices\[0\]"),
        (MARKET, {"base_rate": 1e9}, "base rate ×"),
        (MARKET, {"market_intensities": (1e9 * (1 - np.eye(4))).tolist()}, "market_intensities × horizon"),
        (FLEET, {"base_rate": 2}, "base_rates"),
        (MACHINE, {"max_failure_probability": 0.1}, "cap on risk"),
        ("CBP-v0", {"lead_time": 1}, "lead_time.*CBP-Maintenance-v0"),
        ("CBP-Fleet-v0", {"setup_cost": 1}, "setup_cost.*CBP-FleetMaintenance-v0"),
        ("CBP-Unknown-v0", {"prices": [1]}, "prices.*CBP-Market-v0"),
        ("CBP-Context-v0", {"shock_sizes": [1]}, "shock_sizes.*CBP-Shocks-v0"),
    ],
)
def test_bad_arguments_are_refused_by_name(env_id, arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make(env_id, **arguments)


def test_a_time_of_whole_intervals_is_taken_despite_rounding():
    assert gym.make(MACHINE, horizon=3, lead_time=0.3).unwrapped.problem.system.lead_intervals == 3


def test_advice_and_the_best_interval_name_the_id_that_they_refuse():
    with pytest.raises(InputError, match=MACHINE):
        advise(MACHINE, level=1, time_left=3)
    with pytest.raises(InputError, match=MARKET):
        best_interval(MARKET)


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (MACHINE, {"lead_time": None, "shock_sizes": [0.5, 0.5]}),
        (MARKET, {"market_intensities": None, "rate_limits": None, "lead_time": 1}),
        (FLEET, {"prices": [1, 2], "market_intensities": [[0, 1], [2, 0]], "wear": [{"power": 2}, {"power": 3}]}),
    ],
)
def test_a_scenario_file_and_a_pickle_keep_every_argument(env_id, arguments):
    problem = gym.make(env_id, **arguments).unwrapped.problem
    Path("plant.toml").write_text(Scenario(env_id, arguments).to_toml())
    assert cbp_gym.make("plant.toml").unwrapped.problem == problem
    assert pickle.loads(pickle.dumps(problem)) == problem


@pytest.mark.parametrize("arguments", [{}, {"n_rates": 3}, {"lead_time": None}, {"prices": [1, 2]}])
def test_each_agent_has_its_own_rate_and_switch(arguments):
    team = cbp_gym.parallel_env(FLEET, **arguments)
    parallel_api_test(team)
    whole = gym.make(FLEET, **arguments)
    whole.action_space.seed(0)
    team.reset(seed=3)
    whole.reset(seed=3)
    while team.agents:
        action = whole.action_space.sample()
        observations, rewards, _, _, infos = team.step({"machine_0": action[0::2], "machine_1": action[1::2]})
        observation, reward, _, _, info = whole.step(action)
        stride = whole.unwrapped.problem.layout.stride
        assert (observations["machine_0"] == observation).all()
        assert (observations["machine_1"][:stride] == observation[stride : 2 * stride]).all()
        assert (rewards["machine_1"], infos["machine_1"]["level"]) == (reward, info["level"][1])
