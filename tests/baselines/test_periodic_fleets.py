"""Small fleets under periodic inspection."""

import gymnasium as gym
import numpy as np
import pytest

from cbp_baselines import FixedRatePolicy, OptimalPolicy, PricePolicy, RulePolicy, evaluate, true_values
from cbp_gym import InputError

FLEETS = [
    {},
    {"base_rates": [3, 0.5], "failure_level": 3, "bonus": 0.3, "wear": [{"power": 0.5}, {"power": 2}]},
    {"base_rates": [2, 1, 1], "failure_level": 2, "n_rates": 3, "demand": 1.8},
]


def periodic(arguments):
    return {"react_to_shocks": False, "n_intervals": 6, **arguments}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PricePolicy falls back")
@pytest.mark.parametrize("arguments", FLEETS)
def test_exact_scores_agree_with_the_real_env_and_the_optimal_policy_is_best(arguments, real_episodes):
    envs = gym.make_vec("CBP-Fleet-v0", 40_000, **periodic(arguments))
    rule = RulePolicy(envs, lambda level, time_left: 1 - level / 12)
    values = []
    for policy in (OptimalPolicy(envs), rule, PricePolicy(envs)):
        returns, last = real_episodes(policy, envs)
        score = evaluate(policy, envs, method="exact")
        assert score.value == pytest.approx(returns.mean(), abs=4 * returns.std() / 200)
        assert score.failure_probability == pytest.approx((last["level"] == envs.failure_level).mean(), abs=0.01)
        values.append(score.value)
    assert values[0] == max(values) <= score.optimum
    assert score.attainable == (pytest.approx(values[0], abs=1e-6) if envs.problem.machines == 2 else None)


def test_held_rates_meet_their_closed_form():
    env = gym.make("CBP-Fleet-v0", **periodic(FLEETS[1]))
    held = evaluate(RulePolicy(env, lambda level, time_left: [0.5, 1]), env)
    assert held.value == pytest.approx(FixedRatePolicy(env, [0.5, 1]).outcome().value, abs=1e-7)


def test_no_action_beats_the_optimums_true_value_at_any_time():
    envs = gym.make_vec("CBP-Fleet-v0", 50, **periodic({"random_start": 1, "failure_level": 4}))
    observations, _ = envs.reset(seed=0)
    observations[::2, -1] = 1 / 3  # A decision time
    truth = true_values(envs, gamma=0.95)
    actions = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    best_tried = truth.q(np.repeat(observations, 2000, axis=0), np.tile(actions, (50, 1))).reshape(50, -1).max(axis=1)
    lead = truth.v(observations) - best_tried
    assert lead.min() >= -truth.error and lead.max() < 0.1


def test_a_large_fleet_is_still_simulated_and_has_no_optimal_policy():
    env = gym.make("CBP-Fleet10-v0", **periodic({}))
    assert evaluate(lambda observations: 0 * observations[:, :10], env, episodes=8).method == "simulation"
    with pytest.raises(InputError, match="a small fleet"):
        OptimalPolicy(env)
