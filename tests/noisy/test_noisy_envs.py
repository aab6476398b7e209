import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import cbp_gym
from cbp_baselines import OptimalPolicy, true_beliefs
from cbp_gym import InputError

NOISY = "CBP-Noisy-v0"
EVERY_FEATURE = {
    "failure_level": 5,
    "n_intervals": 10,
    "n_rates": 4,
    "reading_noise": 1,
    "lead_time": 1.5,
    "repair_time": 1.5,
    "prices": [0.5, 2],
    "rate_limits": [1, 0.5],
    "market_intensities": [[0, 0.3], [0.5, 0]],
    "shock_sizes": [0.7, 0.3],
}


def side_by_side(rows, **arguments):
    """Random episodes, and the same ones with the level in view: observations, actions, infos and true levels."""
    noisy = gym.make_vec(NOISY, rows, **arguments)
    in_view = gym.make_vec(NOISY, rows, **{**arguments, "reading_noise": None})
    noisy.action_space.seed(0)
    observation, info = noisy.reset(seed=3)
    observations, actions, infos, levels = [observation], [], [info], [in_view.reset(seed=3)[1]["level"]]
    for _ in range(noisy.unwrapped.problem.n_intervals):
        actions.append(noisy.action_space.sample())
        observation, reward, _, _, info = noisy.step(actions[-1])
        _, true_reward, _, _, true_info = in_view.step(actions[-1])
        assert np.array_equal(reward, true_reward)
        observations.append(observation)
        infos.append(info)
        levels.append(true_info["level"])
    return np.stack(observations, axis=1), np.stack(actions, axis=1), infos, np.stack(levels, axis=1)


def test_one_seeds_readings_are_pinned(play):
    observations, _, _ = play(gym.make(NOISY), seed=7)
    expected = [0, 4, 2, 7, 3, 1, 6, 3, 3, 6, 4, 4, 3, 6, 6, 10, 10, 10, 10, 10, 10]
    assert np.rint((observations[:, 0] + 1) * 5).tolist() == expected


def test_a_reading_is_the_level_plus_fresh_normal_noise_rounded_to_a_working_level():
    observations, _, _, levels = side_by_side(20_000)
    readings = np.rint((observations[..., 0] + 1) * 5).astype(int)
    assert not readings[:, 0].any()
    assert np.array_equal(readings == 10, levels == 10)
    assert np.array_equal(observations[..., 1] == 1, levels == 10)
    for level in (0, 4, 9):
        seen = readings[:, 1:][levels[:, 1:] == level]
        expected = np.diff(np.r_[0, stats.norm.cdf(np.arange(9) + 0.5, level, 2), 1]) * seen.size
        is_common = expected > 5
        counts = np.bincount(seen, minlength=10)[is_common]
        assert stats.chisquare(counts, expected[is_common] * counts.sum() / expected[is_common].sum()).pvalue > 1e-3
    stays = (levels[:, 1:-1] == 4) & (levels[:, 2:] == 4)
    assert abs(np.corrcoef(readings[:, 1:-1][stays], readings[:, 2:][stays])[0, 1]) < 4 / stays.sum() ** 0.5


@pytest.mark.parametrize("arguments", [{}, EVERY_FEATURE])
def test_nothing_but_the_reading_tells_working_levels_apart(arguments):
    env = gym.make(NOISY, **arguments)
    action = [2, 0] if arguments else 2
    outcomes = set()
    for level in range(3):
        first, first_info = env.reset(seed=1, options={"level": level})
        observation, _, terminated, _, info = env.step(action)
        outcomes.add(repr([first.tolist(), first_info, observation[1:].tolist(), terminated, info]))
    assert len(outcomes) == 1
    assert set(info) == {"time_left", "rate"}


@pytest.mark.parametrize("arguments", [{}, EVERY_FEATURE, {**EVERY_FEATURE, "lead_time": 0, "repair_time": 0}])
def test_the_true_belief_is_calibrated_against_the_hidden_level(arguments):
    observations, actions, _, levels = side_by_side(10_000, **arguments)
    beliefs = true_beliefs(gym.make(NOISY, **arguments), observations, actions)
    surprises = (levels[..., None] == np.arange(beliefs.shape[-1])) - beliefs
    # No function of the history predicts the surprise. Episodes are independent.
    for feature in (1.0, beliefs, observations[..., :1], observations[..., 2:3]):
        totals = (surprises * feature).sum(axis=1)
        assert (np.abs(totals.mean(axis=0)) <= 4.5 * totals.std(axis=0) / 100 + 1e-12).all()


def test_the_first_belief_follows_from_poisson_and_normal_laws():
    env = gym.make(NOISY)
    observations = [env.reset(seed=5)[0], env.step(10)[0]]
    reading = round((observations[1][0] + 1) * 5)
    edges = np.r_[-np.inf, np.arange(9) + 0.5, np.inf][reading : reading + 2]
    joint = [stats.poisson.pmf(level, 0.75) * np.diff(stats.norm.cdf(edges, level, 2))[0] for level in range(10)]
    beliefs = true_beliefs(env, observations, [10])
    assert beliefs == pytest.approx(np.array([np.eye(11)[0], np.r_[joint, 0] / sum(joint)]), abs=1e-12)
    assert np.array_equal(true_beliefs(env, observations, [10, 3]), beliefs)


def test_the_optimal_policys_state_is_the_true_belief(play):
    env = gym.make(NOISY)
    policy = OptimalPolicy(env)
    states, actions = [None], []

    def act(observation):
        action, state = policy.predict(observation, states[-1])
        states.append(state)
        actions.append(action)
        return action

    observations, _, _ = play(env, seed=2, action=act)
    tracked = np.concatenate([state.beliefs for state in states[1:]])
    assert tracked == pytest.approx(true_beliefs(env, observations, actions)[:-1], abs=1e-9)
    with pytest.raises(InputError, match="Pass it the state"):
        policy.predict(observations[3])
    for wrong in (states[1], (np.zeros(1),)):
        with pytest.raises(InputError, match="one decision time earlier"):
            policy.predict(observations[3], wrong)


def test_the_optimal_policy_goes_by_the_rate_that_was_really_applied():
    env = gym.make(NOISY)
    policy = OptimalPolicy(env)
    first, _ = env.reset(seed=0)
    second = env.step(1)[0]
    state = policy.predict(second, policy.predict(first)[1])[1]
    assert state.beliefs[0] == pytest.approx(true_beliefs(env, [first, second], [1])[1], abs=1e-9)


def test_a_history_that_the_env_cannot_give_is_refused():
    observations, actions, _, _ = side_by_side(21)
    failed_at_rest = observations[0, :2].copy()
    failed_at_rest[1, :3] = [1, 1, -1]
    for history, message in [
        ((observations[:, 1:], actions[:, 1:]), "from its reset on"),
        ((observations.swapaxes(0, 1), actions), "from its reset on"),
        ((observations, np.roll(actions, 1, axis=1)), "not that of action 0"),
        ((observations, actions[:, :7]), "must have shape"),
        ((observations[..., :3], actions), "must have shape"),
        ((3 * observations, actions), "raw"),
        ((failed_at_rest, [0]), "cannot follow"),
        (([gym.make(NOISY).reset(options={"level": 10})[0]], []), "not that of a new machine"),
        (side_by_side(3, n_intervals=19)[:2], "a time_left that this env never shows"),
    ]:
        with pytest.raises(InputError, match=message):
            true_beliefs(NOISY, *history)
    with pytest.raises(InputError, match="needs an env with reading_noise"):
        true_beliefs("CBP-v0", observations, actions)


@pytest.mark.parametrize(
    ("env_id", "arguments", "message"),
    [
        (NOISY, {"n_rates": None}, "needs n_rates"),
        (NOISY, {"react_to_shocks": True}, "needs react_to_shocks=False"),
        (NOISY, {"random_start": 0.5}, "needs random_start=0"),
        (NOISY, {"reading_noise": 0}, "positive.*perfect gauge"),
        (NOISY, {"reading_noise": -1}, "reading_noise"),
        (NOISY, {"reading_noise": float("nan")}, "reading_noise"),
        ("CBP-Market-v0", {"reading_noise": 1}, "needs n_rates.*; and react_to_shocks=False"),
        ("CBP-FleetMaintenance-v0", {"reading_noise": 1}, "needs one machine"),
        ("CBP-v0", {"reading_noise": 1}, "CBP-Noisy-v0"),
    ],
)
def test_bad_arguments_are_refused_with_the_remedy(env_id, arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make(env_id, **arguments)


def test_a_running_env_can_change_its_noise_but_not_show_its_level():
    env = gym.make(NOISY).unwrapped
    env.set_arguments(reading_noise=1e-3)
    env.reset(seed=0, options={"level": 4})
    assert env.step(0)[0][0] == pytest.approx(-0.2)
    with pytest.raises(InputError, match="cannot hide its level or show it"):
        env.set_arguments(reading_noise=None)


def test_a_pickled_env_goes_on_with_the_same_readings():
    env = cbp_gym.make("CBP-Maintenance-v0", reading_noise=1, n_rates=3, react_to_shocks=False).unwrapped
    env.reset(seed=0)
    env.step([2, 0])
    copy = pickle.loads(pickle.dumps(env))
    assert all(np.array_equal(env.step([1, 0])[0], copy.step([1, 0])[0]) for _ in range(5))
