import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from scipy import linalg
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from cbp_agents import make_vec_env, pretrained
from cbp_baselines import FixedRatePolicy, OptimalPolicy, RulePolicy, evaluate, regret_map
from cbp_gym import InputError, make

ID = "CBP-v0"
LINEAR_RULE = 10.4873864


def slow_down(observations):
    """The rate 1 − level/10, on raw observations."""
    return -observations[:, :1]


@pytest.mark.parametrize(
    ("name", "arguments", "build", "value", "within"),
    [
        (ID, {}, lambda env: FixedRatePolicy(env, 0.6), 10.3418667, 1e-6),
        (ID, {}, lambda env: RulePolicy(env, lambda level, time_left: 0.6), 10.3418667, 1e-6),
        (ID, {}, lambda env: RulePolicy(env, lambda level, time_left: 1 - level / 10), LINEAR_RULE, 1e-6),
        (ID, {"random_start": 1}, lambda env: slow_down, LINEAR_RULE, 1e-6),
        (ID, {}, OptimalPolicy, 11.5247, 1e-4),
        (ID, {"react_to_shocks": False}, OptimalPolicy, 11.38917, 1e-4),
        ("CBP-BangBang-v0", {"react_to_shocks": False}, OptimalPolicy, 7.31872, 1e-4),
    ],
)
def test_reference_values(name, arguments, build, value, within):
    env = make(name, **arguments)
    exact, simulated = evaluate(build(env), env), evaluate(build(env), env, method="simulation")
    assert (exact.method, exact.value) == ("exact", pytest.approx(value, abs=within))
    assert simulated.value == pytest.approx(exact.value, abs=4 * simulated.error)
    assert simulated.failure_probability == pytest.approx(exact.failure_probability, abs=0.01)


def generator(rates, base_rate):
    """Of the level and, in the last column, the revenue."""
    matrix, rates = np.zeros((12, 12)), np.append(rates, 0)
    matrix[:11, :11] = base_rate * (np.diag(rates[:-1] ** 2, 1) - np.diag(rates**2))
    matrix[:11, 11] = np.sqrt(rates)
    return matrix


@pytest.mark.parametrize("base_rate", [0.3, 2, 40, 1000])
def test_a_rule_of_the_level_earns_its_matrix_exponential(base_rate):
    env, rates = make(ID, base_rate=base_rate), np.random.default_rng(0).integers(1, 64, 10) / 64
    *levels, revenue = linalg.expm(15 * generator(rates, base_rate))[0]
    score = evaluate(RulePolicy(env, lambda level, _: rates[level]), env)
    assert score.value == pytest.approx(revenue - 1 - 4 * levels[10], abs=score.error)
    assert [score.revenue, score.failure_probability] == pytest.approx([revenue, levels[10]], abs=1e-5)


@pytest.mark.parametrize("switch", [7.3, 3.11, 9.87])
def test_the_error_holds_for_a_rule_that_jumps_in_time(switch):
    # Until the next decision time, the first shock after the switch brings the new rate in.
    before, after = (generator(np.full(10, rate), 1) for rate in (0.875, 0.25))
    shocks = np.zeros((12, 12))
    shocks[:11, :11] = np.triu(before[:11, :11], 1)
    either = linalg.expm(switch % 0.5 * np.block([[before - shocks, shocks], [np.zeros((12, 12)), after]]))[:12]
    chain = (
        linalg.expm((15 - switch) * before)
        @ (either[:, :12] + either[:, 12:])
        @ linalg.expm(switch // 0.5 * 0.5 * after)
    )
    score = evaluate(RulePolicy(ID, lambda _, time_left: np.where(time_left > switch, 0.875, 0.25)), ID)
    assert abs(score.value - (chain[0, 11] - 1 - 4 * chain[0, 10])) < score.error < 1e-3


def test_the_optimal_policy_earns_its_score_in_the_real_env(real_episodes):
    returns, score = real_episodes(OptimalPolicy(ID), gym.make_vec(ID, 200_000))[0], evaluate(OptimalPolicy(ID), ID)
    assert 0 < score.gap <= 0.02
    assert returns.mean() == pytest.approx(score.value, abs=3 * returns.std() / returns.size**0.5)


@pytest.mark.parametrize("build", [OptimalPolicy, lambda env: pretrained("ppo", env)])
def test_simulation_has_a_tenth_of_the_plain_noise(build, real_episodes):
    policy = build(ID)
    steady = type("Steady", (), {"predict": lambda _, seen, state: policy.predict(seen, deterministic=True)})()
    returns = real_episodes(steady, gym.make_vec(ID, 5000))[0]
    assert evaluate(policy, ID, method="simulation", episodes=5000).error < 0.1 * returns.std() / 5000**0.5


@pytest.mark.parametrize(
    "arguments", [{"n_intervals": 1}, {"n_intervals": 3, "react_to_shocks": False}, {"base_rate": 300}]
)
def test_the_standard_error_is_honest(arguments):
    env = make(ID, **arguments)
    policy = RulePolicy(env, lambda level, time_left: (1 - level / 10) / (1 + time_left / 20))
    truth, scores = (
        evaluate(policy, env).value,
        [evaluate(policy, env, method="simulation", episodes=500, seed=s) for s in range(60)],
    )
    misses = np.array([(score.value - truth) / score.error for score in scores])
    assert abs(misses.mean()) < 0.45 and 0.7 < misses.std() < 1.3


def test_a_policy_with_noise_or_memory_is_simulated():
    random = np.random.default_rng(0)

    class Counting:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return slow_down(observation), 1 if state is None else state + 1

    for policy in (lambda seen: slow_down(seen) + random.normal(0, 0.01, (len(seen), 1)), Counting()):
        score = evaluate(policy, ID)
        assert (score.method, score.value) == ("simulation", pytest.approx(LINEAR_RULE, abs=0.03))
        with pytest.raises(InputError, match="memory or noise"):
            evaluate(policy, ID, method="exact")


def test_gap_and_skill_are_null_without_a_denominator():
    env = make(ID, revenue={"points": [[0, 0], [1, 0]]}, preventive_cost=0)
    document = json.loads(json.dumps(evaluate(OptimalPolicy(env), env).to_dict(), allow_nan=False))
    assert (document["gap"], document["skill"], document["value"]) == (None, None, 0)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda seen: seen[:, 0], "shape"),
        (lambda seen: np.full((len(seen), 1), np.nan), "NaN"),
        (RulePolicy(ID, lambda level, _: np.ones(3)), "shape"),
        (RulePolicy(make(ID, horizon=3), lambda level, _: 1), "horizon"),
        (OptimalPolicy, "A policy is"),
    ],
)
def test_a_bad_policy_is_refused(policy, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, ID)


def doubled(env):
    return wrappers.TransformObservation(env, lambda seen: 2 * seen, gym.spaces.Box(-2, 2, (3,)))


@pytest.mark.parametrize(
    ("wrap", "policy"),
    [
        (doubled, lambda seen: slow_down(seen / 2)),
        (lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)), lambda seen: (1 + slow_down(seen)) / 2),
        (lambda env: wrappers.NormalizeReward(Monitor(wrappers.TransformReward(env, abs))), slow_down),
        (lambda env: DummyVecEnv([lambda: doubled(Monitor(env))]), lambda seen: slow_down(seen / 2)),
        (
            lambda env: wrappers.vector.RescaleAction(gym.make_vec(ID, 7), np.float32(0), np.float32(1)),
            lambda seen: (1 + slow_down(seen)) / 2,
        ),
        (doubled, RulePolicy(ID, lambda level, _: 1 - level / 10)),
    ],
)
def test_scoring_stays_exact_through_wrappers_that_map(wrap, policy):
    score = evaluate(policy, wrap(make(ID)))
    assert (score.method, score.value) == ("exact", pytest.approx(LINEAR_RULE, abs=1e-5))


@pytest.mark.parametrize(
    "build",
    [
        lambda: wrappers.NormalizeObservation(make(ID)),
        lambda: wrappers.vector.NormalizeObservation(gym.make_vec(ID, 64)),
        lambda: VecNormalize(make_vec_env(ID, 4)),
    ],
)
def test_normalisation_is_frozen_and_the_env_is_untouched(build):
    env = build()
    env.reset()
    for _ in range(6):
        env.step(np.full((4, 1) if isinstance(env, VecNormalize) else env.action_space.shape, 0.2, np.float32))
    env.obs_rms.mean[:], env.obs_rms.var[:], count = 0.3, 0.25, env.obs_rms.count
    assert evaluate(lambda seen: slow_down(seen * 0.5 + 0.3), env).value == pytest.approx(LINEAR_RULE, abs=1e-5)
    assert env.obs_rms.count == count


class RarelyBlind(gym.ObservationWrapper):
    def observation(self, observation):
        return observation * (self.np_random.random() > 1e-6)


class Peeking(gym.ObservationWrapper):
    def observation(self, observation):
        return observation * self.unwrapped._batch.time_left[0]


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: wrappers.FrameStackObservation(make(ID), 2), "FrameStackObservation"),
        (lambda: wrappers.DelayObservation(make(ID), 2), "DelayObservation"),
        (lambda: wrappers.StickyAction(make(ID), 0.02), "StickyAction"),
        (lambda: gym.make(ID, max_episode_steps=5), "TimeLimit"),
        (lambda: VecFrameStack(make_vec_env(ID, 2), 2), "VecFrameStack"),
        (lambda: RarelyBlind(make(ID)), "RarelyBlind"),
        (lambda: Peeking(make(ID)), "Peeking"),
    ],
)
def test_any_other_wrapper_is_refused_by_name(build, name):
    with pytest.raises(InputError, match=name):
        evaluate(slow_down, build())


def test_a_model_is_never_scored_without_its_wrappers():
    for env, message in ((VecNormalize(make_vec_env(ID, 2)), "VecNormalize"), (doubled(make(ID)), "observation_space")):
        model = PPO("MlpPolicy", env)
        assert evaluate(model, model.get_env()).method == "exact"
        with pytest.raises(InputError, match=message):
            evaluate(model, ID)


@pytest.mark.parametrize("method", ["auto", "simulation"])
@pytest.mark.parametrize(("name", "react"), [(ID, True), (ID, False), ("CBP-Unknown-v0", True)])
def test_the_regret_map_sums_to_the_regret(name, react, method):
    env = make(name, react_to_shocks=react)
    policy = RulePolicy(env, lambda level, _: 1 - level / 14)
    found = regret_map(policy, env, method=method, episodes=2000)
    assert found.regret.shape == (10, 30)
    assert found.total == pytest.approx(evaluate(policy, env, method=method, episodes=2000).regret, abs=1e-9)


@pytest.mark.parametrize(("method", "change"), [("exact", 0.3), ("exact", -0.3), ("simulation", 0.3)])
def test_the_regret_map_finds_a_planted_fault(method, change):
    best = OptimalPolicy(ID)

    def faulty(seen):
        return best.predict(seen)[0] + 2 * change * np.isclose(seen[:, :1], -0.2)

    found = regret_map(faulty, ID, method=method)
    assert found.regret[4].sum() > 0.95 * found.total
    assert found.excess_rate[[3, 4], 10] == pytest.approx([0, change], abs=1e-3)
