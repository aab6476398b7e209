import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import cbp_gym
from cbp_baselines import FixedRatePolicy, RulePolicy

# Seed 7 and action 0.6: the steps, the return, and the sum of the times left.
PINNED = {
    "CBP-v0": (33, 5.665598601018, 308.3217904557),
    "CBP-BangBang-v0": (27, 0.4607867278374, 297.935581309),
    "CBP-Base-v0": (32, -0.04721114716109, 224.1180446349),
    "CBP-Unknown-v0": (33, 12.41640796496, 274.9367052182),
    "CBP-Fleet-v0": (46, -8.152848803117, 365.6254218118),
    "CBP-FleetAsym-v0": (44, -10.93523247581, 355.5164529885),
    "CBP-Fleet10-v0": (105, -39.55776659088, 808.52596159),
    "CBP-Fleet100-v0": (758, -414.5435580879, 6698.189585573),
    "CBP-Context-v0": (37, 11.77663682051, 297.1094189161),
    "CBP-Memory-v0": (33, 5.665598601018, 308.3217904557),
    "CBP-Safe-v0": (31, 7.532479007958, 307.544477485),
    "CBP-Maintenance-v0": (65, -16.35082500746, 1065.806602652),
    "CBP-FleetMaintenance-v0": (48, -74, 743.4024177856),
    "CBP-Market-v0": (47, -1.044749898575, 433.1390785438),
    "CBP-Shocks-v0": (42, -14.35740188947, 366.7993932147),
    "CBP-Noisy-v0": (20, -11.46752092847, 157.5),
}


@pytest.mark.slow
def test_one_seeded_trajectory_is_pinned(env_id, play):
    _, rewards, infos = play(gym.make(env_id), seed=7)
    assert (len(rewards), sum(rewards), sum(info["time_left"] for info in infos)) == pytest.approx(
        PINNED[env_id], rel=1e-10
    )


@pytest.mark.parametrize("react", [True, False])
def test_shocks_at_a_fixed_rate_are_poisson(react, real_episodes):
    envs = gym.make_vec("CBP-v0", 50_000, failure_level=60, base_rate=1.3, react_to_shocks=react)
    levels = real_episodes(FixedRatePolicy(envs, 0.7), envs)[1]["level"]
    expected = np.diff(np.r_[0, stats.poisson.cdf(np.arange(2, 19), 1.3 * 0.49 * 15), 1]) * levels.size
    assert stats.chisquare(np.bincount(levels.clip(2, 19))[2:], expected).pvalue > 1e-3


@pytest.mark.parametrize("react", [True, False])
def test_failure_time_is_erlang(react, real_episodes):
    envs = gym.make_vec("CBP-v0", 20_000, horizon=60, react_to_shocks=react)
    returns, last = real_episodes(FixedRatePolicy(envs, 1), envs)
    assert stats.kstest(60 - last["time_left"], stats.gamma(10).cdf).pvalue > 1e-3
    assert returns == pytest.approx(60 - last["time_left"] - 5)


def test_machines_of_a_fleet_have_independent_draws(real_episodes):
    envs = gym.make_vec(
        "CBP-Fleet-v0", 20_000, base_rates=[1, 1, 0.5], failure_level=60, wear=[{"power": p} for p in (1, 2, 3)]
    )
    levels = real_episodes(FixedRatePolicy(envs, 0.5), envs)[1]["level"]
    assert levels.mean(axis=0) == pytest.approx([7.5, 3.75, 0.9375], rel=0.02)
    assert np.abs(np.corrcoef(levels.T) - np.eye(3)).max() < 0.03


def test_two_policies_get_common_random_numbers(play):
    def intensity_at_shocks(action):
        infos = play(gym.make("CBP-v0"), seed=3, action=action)[2]
        times, levels = (np.array([info[key] for info in infos]) for key in ("time_left", "level"))
        return ((15 - times[1:]) * infos[1]["rate"] ** 2)[np.diff(levels) > 0][:3]

    assert intensity_at_shocks(0.5) == pytest.approx(intensity_at_shocks(1.0))


@pytest.mark.parametrize("name", ["CBP-v0", "CBP-Unknown-v0", "CBP-Fleet10-v0"])
def test_a_fixed_rate_earns_the_same_with_or_without_reacting(name, play):
    for seed in range(8):
        envs = [gym.make(name, react_to_shocks=react, n_intervals=3) for react in (True, False)]
        (seen, rewards, _), (periodic, periodic_rewards, _) = (play(env, seed, action=0.8) for env in envs)
        assert len(periodic_rewards) <= 3
        assert sum(periodic_rewards) == pytest.approx(sum(rewards))
        assert periodic[-1] == pytest.approx(seen[-1], abs=1e-6)


def test_rate_zero_still_advances_time(env_id, play):
    env = gym.make(env_id)
    observations, rewards, infos = play(env, action=-1)
    market = observations[:, [name.startswith("market") for name in env.unwrapped.observation_names]]
    market_jumps = np.diff(market, axis=0).any(axis=1).sum()
    steps = (20 if env_id == "CBP-Noisy-v0" else 30) + market_jumps
    assert (len(rewards), infos[-1]["time_left"], env.unwrapped._batch.level.sum()) == (steps, 0, 0)


def test_a_failed_machine_is_paid_the_rest_at_once(play):
    env = gym.make("CBP-v0", base_rate=50, revenue={"demand": 1, "penalty": 2})
    _, rewards, infos = play(env, seed=0, action=1)
    assert infos[-1]["level"] == 10
    assert sum(rewards) == pytest.approx(-2 * infos[-1]["time_left"] - 5)


def test_a_fleet_runs_on_with_its_failed_machine_off(play):
    _, rewards, infos = play(gym.make("CBP-Fleet-v0", base_rates=[1, 1e-9]), 0, 1, {"level": [10, 0]})
    assert all(info["rate"].tolist() == [0, 1] for info in infos[1:])
    assert sum(rewards) == pytest.approx(-0.5 * 15 - 6)


def test_a_fleet_of_one_plays_as_its_single_twin(play):
    twin = gym.make("CBP-v0", revenue={"demand": 0.7, "penalty": 1, "bonus": 0.2})
    fleet = gym.make("CBP-Fleet-v0", base_rates=[1], demand=0.7, bonus=0.2)
    for seed in range(10):
        assert sum(play(fleet, seed)[1]) == pytest.approx(sum(play(twin, seed)[1]))


def test_a_chosen_start_keeps_the_decision_times(play):
    infos = play(gym.make("CBP-v0"), action=-1, options={"level": 4, "time_left": 1.2, "unrelated": 1})[2]
    assert [info["time_left"] for info in infos] == [1.2, 1.0, 0.5, 0.0]
    assert infos[-1]["level"] == 4


def test_random_starts_are_uniform():
    _, info = gym.make_vec("CBP-Unknown-v0", 40_000, random_start=0.25).reset(seed=0)
    drawn = info["time_left"] < 15
    assert drawn.mean() == pytest.approx(0.25, abs=0.01)
    assert stats.chisquare(np.bincount(info["level"][drawn], minlength=10)).pvalue > 1e-3
    for shares in (
        info["time_left"][drawn] / 15,
        (info["posterior_rate"][drawn] - 1) / (15 - info["time_left"][drawn]),
    ):
        assert stats.kstest(shares, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("cv", [1e-6, 0.3, 1, 3])
def test_base_rates_follow_the_prior(cv):
    envs = gym.make_vec("CBP-Unknown-v0", 20_000, prior_mean=2, prior_cv=cv)
    envs.reset(seed=0)
    assert stats.kstest(envs._batch.base_rate, stats.gamma(cv**-2, scale=2 * cv**2).cdf).pvalue > 1e-3


def test_the_posterior_is_calibrated_under_a_reacting_policy(real_episodes):
    envs = gym.make_vec("CBP-Unknown-v0", 20_000, observe_base_rate=True)
    shown = envs.reset(seed=0)[0][:, 5].astype(float)
    last = real_episodes(RulePolicy(envs, lambda level, _: 1 - level / 12), envs)[1]
    shares = stats.gamma.cdf(shown / (1 - shown) * last["posterior_rate"], last["posterior_shape"])
    assert np.mean((shares > 0.05) & (shares < 0.95)) == pytest.approx(0.9, abs=0.01)


def test_nothing_reveals_the_true_rate(play):
    env = gym.make("CBP-Unknown-v0")
    slow, fast = (play(env, 0, -1, {"base_rate": rate}) for rate in (0.1, 9))
    assert np.array_equal(slow[0], fast[0])
    assert slow[2] == fast[2]


@pytest.mark.parametrize("rate", [0, 1e-12, 100, 1e9])
def test_extreme_rates_keep_the_observation_in_bounds(rate, play):
    env = gym.make("CBP-Unknown-v0", observe_base_rate=True)
    observations = play(env, 0, 1, {"base_rate": rate, "exposure": 15})[0]
    assert all(observation in env.observation_space for observation in observations)


def test_observations_decode_to_the_info(env_id, play):
    env = cbp_gym.make(env_id)
    observations, _, infos = play(env, seed=1)
    problem = env.unwrapped.problem
    if "level" not in infos[0]:
        with pytest.raises(cbp_gym.InputError, match="hide the state"):
            problem.decode(observations)
        return
    state = problem.decode(observations)
    assert np.array_equal(state.level, np.reshape([info["level"] for info in infos], state.level.shape))
    assert state.context is None or state.context.tolist() == [info["context"] for info in infos]
    assert state.time_left == pytest.approx([info["time_left"] for info in infos], abs=2e-5)


def test_an_exposure_past_its_bound_still_decodes(play):
    env = gym.make("CBP-Unknown-v0")
    observations, _, infos = play(env, 0, 1, {"exposure": 14, "base_rate": 0.1})
    exposures = env.unwrapped.problem.decode(observations).exposure
    assert exposures == pytest.approx([info["posterior_rate"] - 1 for info in infos], rel=1e-5)
