import contextlib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

import cbp_gym
from cbp_baselines import FixedRatePolicy, evaluate
from cbp_gym import InputError


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("CBP-v0", {"baserate": 2}, "Did you mean 'base_rate'"),
        ("CBP-v0", {"base_rate": -1}, "base_rate must be a positive"),
        ("CBP-v0", {"horizon": np.inf}, "horizon"),
        ("CBP-v0", {"max_rate": np.nan}, "max_rate"),
        ("CBP-v0", {"horizon": "15"}, "horizon"),
        ("CBP-v0", {"failure_level": 2.5}, "whole number"),
        ("CBP-v0", {"failure_level": 10**9}, "5,000"),
        ("CBP-v0", {"n_intervals": 10**9}, "100,000"),
        ("CBP-v0", {"base_rate": 1e12}, "over the limit"),
        ("CBP-v0", {"n_rates": 1}, "n_rates"),
        ("CBP-v0", {"random_start": 2}, "random_start"),
        ("CBP-v0", {"react_to_shocks": "no"}, "true or false"),
        ("CBP-v0", {"corrective_cost": 0.5}, "at least preventive_cost"),
        ("CBP-v0", {"maintenance_cost": [1, 2]}, "must have 11"),
        ("CBP-v0", {"maintenance_cost": [2, 1, 3], "failure_level": 2}, "increasing"),
        ("CBP-v0", {"wear": 2}, "must be a curve"),
        ("CBP-v0", {"wear": {"powr": 2}}, "Did you mean 'power'"),
        ("CBP-v0", {"wear": {"power": -1}}, "wear power"),
        ("CBP-v0", {"wear": {"demand": 1}}, "demand"),
        ("CBP-v0", {"wear": {"scale": 1}}, "no curve"),
        ("CBP-v0", {"wear": lambda rate: rate + 1}, "0 at rate 0"),
        ("CBP-v0", {"wear": lambda rate: 1 / rate}, "ZeroDivisionError"),
        ("CBP-v0", {"revenue": lambda rate: rate * (1 - rate)}, "increasing"),
        ("CBP-v0", {"revenue": {"points": [[0, 1], [1, 2]]}}, "at most 0"),
        ("CBP-v0", {"revenue": {"points": [[0, 0], [0.5, 2]]}}, "cover 0 to max_rate"),
        ("CBP-v0", {"prior_cv": 1}, "CBP-Unknown-v0"),
        ("CBP-Unknown-v0", {"prior_mean": 0}, "prior_mean"),
        ("CBP-Unknown-v0", {"prior_cv": 0}, "prior_cv"),
        ("CBP-Unknown-v0", {"base_rate": 1}, "base_rate.*prior"),
        ("CBP-Fleet-v0", {"base_rates": []}, "base_rates has 0"),
        ("CBP-Fleet-v0", {"wear": [{"power": 2}] * 3}, "wear has 3.*base_rates"),
        ("CBP-Fleet-v0", {"demand": -1}, "demand"),
        ("CBP-Fleet-v0", {"bonus": 2}, "bonus.*penalty.*concave"),
        ("CBP-Fleet-v0", {"revenue": {"power": 1}}, "demand, penalty and bonus"),
    ],
)
def test_a_bad_argument_is_refused_by_name(name, arguments, message):
    for make in (gym.make, gym.make_vec, cbp_gym.make):
        with pytest.raises(InputError, match=message):
            make(name, **arguments)


SHARED = {
    "failure_level": 5,
    "horizon": 9,
    "max_rate": 2,
    "wear": {"power": 1},
    "preventive_cost": 2,
    "corrective_cost": 9,
    "maintenance_cost": list(range(11)),
    "n_intervals": 7,
    "react_to_shocks": False,
    "n_rates": 3,
    "random_start": 1,
}
OWN = {
    "CBP-v0": {"base_rate": 2, "revenue": {"power": 1}, "max_failure_probability": 0.1},
    "CBP-Unknown-v0": {"prior_mean": 2, "prior_cv": 0.5, "observe_base_rate": True, "revenue": {"power": 1}},
    "CBP-Fleet-v0": {"base_rates": [1, 2], "demand": 1, "penalty": 2, "bonus": 0.5},
}


@pytest.mark.parametrize("name", OWN)
def test_every_argument_has_its_effect_in_every_variant(name, play):
    def episodes(**arguments):
        env = gym.make(name, **arguments)
        played = [play(env, seed) for seed in range(12)]
        return [(observations.tobytes(), rewards, list(infos[0])) for observations, rewards, infos in played]

    changes, usual = SHARED | OWN[name], episodes()
    assert set(changes) == set(gym.make(name).unwrapped.problem.defaults())
    assert [key for key, value in changes.items() if episodes(**{key: value}) == usual] == []


@pytest.mark.parametrize(
    "action", [[np.nan], np.float32([np.inf]), np.float32([np.nan]), 0.5, [0.1, 0.2], [[0.1]], ["a"], None]
)
def test_a_bad_action_raises_and_leaves_the_state(action):
    env, twin = gym.make("CBP-v0").unwrapped, gym.make("CBP-v0")
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert env.step([1])[1:] == twin.step([1])[1:]


def test_one_bad_row_leaves_the_whole_batch():
    envs = gym.make_vec("CBP-v0", 3)
    envs.reset(seed=0)
    with pytest.raises(InputError, match="NaN"):
        envs.step(np.float32([[1], [1], [np.nan]]))
    assert envs.step(-np.ones((3, 1)))[4]["time_left"].tolist() == [14.5] * 3


@pytest.mark.parametrize("action", [3, -1, 0.5])
def test_a_discrete_action_must_be_one_of_the_rates(action):
    env = gym.make("CBP-v0", n_rates=3).unwrapped
    env.reset()
    with pytest.raises(InputError, match="0 to 2"):
        env.step(action)


@pytest.mark.parametrize(("action", "rate"), [([1e300], 2), (np.float32([-7]), 0), ([0], 1)])
def test_actions_are_clipped(action, rate):
    env = gym.make("CBP-Base-v0")
    env.reset()
    assert env.step(action)[4]["rate"] == rate


def test_a_step_after_the_end_asks_for_a_reset(play):
    env = gym.make("CBP-v0")
    play(env)
    with pytest.raises(ResetNeeded, match="reset"):
        env.step([0])


@pytest.mark.parametrize("options", [{"levle": 3}, {"timeleft": 2}, {"level": 10}, {"time_left": 16}, {"exposure": 1}])
def test_a_bad_option_is_refused(options):
    with pytest.raises(InputError, match=r"level|time_left|exposure"):
        gym.make("CBP-v0").reset(options=options)


def test_too_many_rows_are_refused():
    with pytest.raises(InputError, match="1,000,000"):
        gym.make_vec("CBP-v0", 10**10)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", OWN)
def test_random_arguments_work_or_are_refused_by_name(name, play, random_machine):
    random, worked = np.random.default_rng(0), 0
    odd = [0, -1, 1e-9, 1e-3, 1, 3, 40, 1e6, 1e300, np.nan, None, "a", [], True]
    for _ in range(120):
        arguments = random_machine(random) | {"failure_level": int(random.integers(1, 6)), "maintenance_cost": None}
        arguments |= {"react_to_shocks": random.random() < 0.8, "random_start": random.choice([0, 0.5])}
        if "revenue" not in OWN[name]:
            del arguments["revenue"]
        key = random.choice(list(SHARED | OWN[name]))
        arguments[key] = odd[random.integers(len(odd))] if random.random() < 0.7 else (SHARED | OWN[name])[key]
        try:
            env = cbp_gym.make(name, **arguments)
        except InputError as error:
            assert any(each in str(error) for each in (key, "horizon", "max_rate"))
            continue
        env.action_space.seed(0)
        observations, rewards, _ = play(env, 0, lambda _, env=env: env.action_space.sample())
        assert np.isfinite(rewards).all()
        assert all(observation in env.observation_space for observation in observations)
        with contextlib.suppress(InputError):
            score = evaluate(FixedRatePolicy(env), env)
            assert score.regret >= -1e-3 * env.unwrapped.problem.money, arguments
            worked += 1
    assert worked > 20
