import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from cbp_agents import pretrained
from cbp_baselines import CertaintyEquivalentPolicy, FixedRatePolicy, OraclePolicy, evaluate, solve, true_values
from cbp_gym import InputError, make

UNKNOWN = "CBP-Unknown-v0"
EPISODES = 40_000


def falling(width):
    return lambda observations: np.repeat(0.2 - 0.7 * observations[:, :1], width, axis=1)


def some_steps(env, rows=12):
    envs = gym.make_vec(env.spec, rows, random_start=0.9)
    envs.action_space.seed(0)
    envs.reset(seed=0)
    return envs.step(envs.action_space.sample())[0], envs.action_space.sample()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "arguments", "has_policy", "gamma"),
    [
        ("CBP-v0", {}, True, 1),
        ("CBP-v0", {}, False, 0.95),
        ("CBP-v0", {"react_to_shocks": False, "n_intervals": 6}, True, 0.9),
        ("CBP-Fleet-v0", {"failure_level": 3, "n_intervals": 6}, True, 1),
        ("CBP-Context-v0", {"n_contexts": 3}, False, 1),
        ("CBP-Market-v0", {"lead_time": 3, "n_intervals": 5, "failure_level": 4}, True, 0.97),
    ],
)
def test_simulated_values_and_visits_are_the_exact_ones(env_id, arguments, has_policy, gamma):
    env = gym.make(env_id, **arguments)
    policy = falling(env.action_space.shape[0]) if has_policy else None
    exact = true_values(env, policy, gamma=gamma)
    simulated = true_values(env, policy, gamma=gamma, method="simulation", episodes=1000)
    observations, actions = some_steps(env)
    v, q = simulated.v(observations), simulated.q(observations, actions)
    assert (exact.method, simulated.method) == ("exact", "simulation")
    assert v == pytest.approx(exact.v(observations), abs=4 * simulated.error + exact.error)
    assert q == pytest.approx(exact.q(observations, actions), abs=4 * simulated.error + exact.error)
    assert simulated.error < 0.2

    (seen, weights), (exactly_seen, exact_weights) = simulated.visits(), exact.visits()
    assert weights.sum() == pytest.approx(exact_weights.sum(), rel=0.02)
    assert weights @ seen[:, 0] / weights.sum() == pytest.approx(
        exact_weights @ exactly_seen[:, 0] / weights.sum(), abs=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize("start", [{}, {"level": 6, "time_left": 7.3, "exposure": 2.5}])
def test_on_the_unknown_rate_they_are_the_real_envs(start):
    model = pretrained("ppo", UNKNOWN)
    truth = true_values(UNKNOWN, model, gamma=0.98)
    envs = gym.make_vec(UNKNOWN, EPISODES)
    for first_action in (None, np.ones((EPISODES, 1), np.float32)):
        first, _ = envs.reset(seed=0, options=start)
        actions = model.predict(first, deterministic=True)[0] if first_action is None else first_action
        returns, discounts = np.zeros(EPISODES), np.ones(EPISODES)
        while discounts.any():
            observations, rewards, terminated, _, _ = envs.step(actions)
            returns += discounts * rewards
            discounts *= 0.98 * ~terminated
            actions = model.predict(observations, deterministic=True)[0]
        found = truth.v(first[:1]) if first_action is None else truth.q(first[:1], first_action[:1])
        assert found[0] == pytest.approx(returns.mean(), abs=4 * np.hypot(truth.error, returns.std() / EPISODES**0.5))
    assert truth.error < 0.05


def test_with_no_policy_they_are_the_bayes_optimums_and_the_oracles_are_its_mean():
    new = make(UNKNOWN).reset()[0][None]
    truth = true_values(UNKNOWN)
    assert truth.v(new)[0] == pytest.approx(solve(UNKNOWN).value, abs=4 * truth.error + 0.01)
    oracle = true_values(UNKNOWN, OraclePolicy(UNKNOWN), episodes=4000)
    assert oracle.v(new)[0] == pytest.approx(
        solve(make(UNKNOWN, observe_base_rate=True)).value, abs=4 * oracle.error + 0.01
    )
    with pytest.warns(UserWarning, match="only for gamma=1"):
        true_values(UNKNOWN, gamma=0.9, episodes=2)


@pytest.mark.slow
def test_a_large_fleet_is_simulated():
    env = make("CBP-Fleet10-v0")
    truth = true_values(env, FixedRatePolicy(env))
    assert truth.v([env.reset()[0]])[0] == pytest.approx(FixedRatePolicy(env).outcome().value, abs=4 * truth.error)
    with pytest.raises(InputError, match="true_values needs a policy here"):
        true_values("CBP-Fleet100-v0")


@pytest.mark.slow
def test_noise_that_no_quadrature_can_read_is_simulated():
    def coin(observations):
        return np.random.choice([-1.0, 0.5], (len(observations), 1))  # noqa: NPY002

    truth = true_values("CBP-v0", coin, episodes=2000)
    score = evaluate(coin, "CBP-v0")
    assert truth.v([[-1, 1, 0.1]])[0] == pytest.approx(score.value, abs=4 * np.hypot(truth.error, score.error))
    assert truth.v([[-1, 1, 0.1]]) == truth.v([[-1, 1, 0.1]])


def test_an_answer_depends_on_its_state_and_the_seed_alone():
    observations, _ = some_steps(gym.make(UNKNOWN))
    policy = falling(1)
    truth, other = (true_values(UNKNOWN, policy, episodes=50, seed=seed) for seed in (0, 1))
    values = truth.v(observations)
    assert truth.v(observations[:4:-1]) == pytest.approx(values[:4:-1], abs=1e-12)
    assert truth.q(observations, policy(observations)) == pytest.approx(values, abs=1e-12)
    assert other.v(observations) != pytest.approx(values, abs=1e-6)


def test_the_standard_error_is_that_of_the_answers():
    policy = falling(1)
    truths = [true_values(make(UNKNOWN, n_intervals=3), policy, episodes=200, seed=seed) for seed in range(12)]
    new = make(UNKNOWN).reset()[0][None]
    assert np.std([truth.v(new)[0] for truth in truths]) < 1.6 * np.mean([truth.error for truth in truths])


class NoisyCount:
    def predict(self, observations, episode_start):
        self.steps = 0 if episode_start.all() else self.steps + 1
        return 1 - self.steps / 20 + np.random.normal(0, 0.05, (len(observations), 1))  # noqa: NPY002


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: true_values("CBP-v0", NoisyCount()), "has memory"),
        (
            lambda: true_values("CBP-v0", PPO("MlpPolicy", make("CBP-v0"), use_sde=True), deterministic=False),
            "has memory",
        ),
        (lambda: true_values(UNKNOWN, method="exact"), 'no exact true values.*exposure.*method="simulation"'),
        (lambda: true_values(UNKNOWN, CertaintyEquivalentPolicy(UNKNOWN)), "has memory"),
        (lambda: true_values("CBP-Memory-v0", method="simulation"), "hides the level"),
        (lambda: true_values(UNKNOWN, method="rollout"), "method"),
        (lambda: true_values(UNKNOWN, episodes=1), "episodes"),
    ],
)
def test_what_cannot_be_simulated_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
