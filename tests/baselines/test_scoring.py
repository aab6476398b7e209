import json

import gymnasium as gym
import numpy as np
import pytest
from scipy import linalg

from cbp_agents import pretrained
from cbp_baselines import FixedRatePolicy, OptimalPolicy, OraclePolicy, RulePolicy, evaluate, regret_map
from cbp_baselines.engine.backward import policy_values
from cbp_baselines.scoring.exact import extrapolation
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_gym import InputError, make

ID = "CBP-v0"
LINEAR_RULE = 10.4873864


def slow_down(observations):
    """The rate 1 − level/10, on raw observations."""
    return -observations[:, :1]


@pytest.mark.slow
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
    found, simulated = evaluate(build(env), env), evaluate(build(env), env, method="simulation")
    assert (found.method, found.value) == ("exact", pytest.approx(value, abs=within))
    assert simulated.value == pytest.approx(found.value, abs=4 * simulated.error)
    assert simulated.failure_probability == pytest.approx(found.failure_probability, abs=0.01)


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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("cost", [1e4, 1e5, 1e7])
@pytest.mark.parametrize("name", [ID, "CBP-Unknown-v0", "CBP-Fleet-v0"])
def test_the_standard_error_covers_a_failure_that_no_plain_episode_meets(name, cost):
    env = make(name, corrective_cost=cost)
    policy = FixedRatePolicy(env)
    truth = evaluate(policy, env)
    for seed in range(3):
        score = evaluate(policy, env, method="simulation", episodes=2000, seed=seed)
        assert score.value == pytest.approx(truth.value, abs=4 * score.error)
        assert score.error < 0.02 * abs(truth.value)
        assert score.failure_probability == pytest.approx(truth.failure_probability, rel=0.6)


def test_a_rule_with_the_grids_own_period_is_not_taken_for_a_constant(real_episodes):
    env = make(ID, horizon=960, base_rate=1 / 64)
    policy = RulePolicy(env, lambda _, time_left: np.where((time_left + 0.25) % 1 < 0.5, 1, 0.3))
    returns = real_episodes(policy, gym.make_vec(ID, 50_000, horizon=960, base_rate=1 / 64))[0]
    assert evaluate(policy, env, episodes=100).method == "simulation"
    score = evaluate(policy, env, method="exact")
    assert score.value == pytest.approx(returns.mean(), abs=score.error)
    assert score.error < 0.1 * score.value


def test_the_error_holds_for_a_pulse_between_two_nodes():
    def pulse(start, end):
        return RulePolicy(ID, lambda _, time_left: np.where((start < time_left) & (time_left < end), 0, 0.625))

    # A narrow pulse costs in proportion to its width, and the wider one spans nodes.
    steady, narrow, wide = (evaluate(pulse(7.305 - half, 7.305 + half), ID) for half in (0, 0.002, 0.04))
    loss = (steady.value - wide.value) / 20
    assert abs(loss) > 100 * steady.error
    assert narrow.value == pytest.approx(steady.value - loss, abs=narrow.error + wide.error / 20)


@pytest.mark.parametrize("name", [ID, "CBP-FleetAsym-v0"])
def test_the_backward_recursion_meets_the_forward_one(name):
    policy = RulePolicy(name, lambda level, time_left: (1 - level / 11) / (1 + time_left / 30))
    outcome, occupancies = extrapolation.follow(AdaptedPolicy(policy, policy.problem))
    start_value = sum(
        weight * policy_values(policy.problem, occupancy.policy)[0, 0, -1] for weight, occupancy in occupancies
    )
    assert start_value == pytest.approx(outcome.value, abs=1e-10)


def test_a_rate_below_float32_is_scored_as_it_is_played(real_episodes):
    arguments = {"base_rate": 10, "wear": {"power": 0.1}, "revenue": {"power": 0.05}}
    policy = FixedRatePolicy(make(ID, **arguments))
    with pytest.warns(UserWarning, match="float32"):
        score = evaluate(policy, make(ID, **arguments))
    assert score.value == pytest.approx(real_episodes(policy, gym.make_vec(ID, 4, **arguments))[0].mean())


@pytest.mark.parametrize(("intervals", "attainable"), [(30, 11.52470), (2, 11.42074)])
def test_coarse_stepping_is_not_blamed_on_the_agent(intervals, attainable):
    env = make(ID, n_intervals=intervals)
    score = evaluate(FixedRatePolicy(env), env)
    assert score.attainable == pytest.approx(attainable, abs=2e-5)
    assert score.attainable_gap == pytest.approx(100 * (1 - 10.44871 / attainable), abs=1e-3)
    assert evaluate(FixedRatePolicy("CBP-Fleet-v0"), "CBP-Fleet-v0").attainable is None


def test_an_oracle_for_another_prior_is_shown_the_true_rate_or_refused():
    env, stranger = make("CBP-Unknown-v0", prior_mean=4), OraclePolicy("CBP-Unknown-v0")
    own, other = (evaluate(policy, env, episodes=500) for policy in (OraclePolicy(env), stranger))
    assert other.value == pytest.approx(own.value, abs=1e-3)
    with pytest.raises(InputError, match="prior_mean"):
        evaluate(stranger, make("CBP-Unknown-v0", prior_mean=4, observe_base_rate=True))


def test_the_regret_map_sums_to_the_regret_of_a_rare_failure():
    env = make(ID, corrective_cost=1e5)
    policy, options = FixedRatePolicy(env), {"method": "simulation", "episodes": 500}
    assert regret_map(policy, env, **options).total == pytest.approx(evaluate(policy, env, **options).regret, abs=1e-6)


@pytest.mark.slow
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
