"""Scores under wrappers. Most are chosen so that the policy still plays the linear rule, whose value is known."""

import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from pettingzoo.utils import BaseParallelWrapper, aec_to_parallel, parallel_to_aec
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from cbp_agents import make_vec_env, pretrained
from cbp_baselines import FixedRatePolicy, RulePolicy, evaluate, regret_map
from cbp_gym import InputError, make, parallel_env
from cbp_gym.envs.single import KnownRateEnv

pytestmark = pytest.mark.usefixtures("few_importance_episodes")

ID = "CBP-v0"
FLEET = "CBP-FleetAsym-v0"
LINEAR_RULE = 10.4873864
RULE = RulePolicy(ID, lambda level, _: 1 - level / 10)


def slow_down(observations):
    """The rate 1 − level/10, on raw observations."""
    return -observations[:, :1]


def from_last_frame(observations):
    return slow_down(observations.reshape(len(observations), -1)[:, -3:])


def assert_rollout(policy, env, value=LINEAR_RULE):
    score = evaluate(policy, env, episodes=256)
    assert (score.method, score.value) == ("rollout", pytest.approx(value, abs=4 * score.error))
    return score


def doubled(env):
    return wrappers.TransformObservation(env, lambda seen: 2 * seen, gym.spaces.Box(-2, 2, (3,)))


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_file_inside_a_mapping_wrapper_is_neither_in_the_way_nor_written(tmp_path):
    env = wrappers.RescaleAction(Monitor(make(ID), "log"), np.float32(0), np.float32(1))
    written = (tmp_path / "log.monitor.csv").read_text()
    for method in ("exact", "rollout"):
        score = evaluate(lambda seen: (1 + slow_down(seen)) / 2, env, method=method, episodes=64)
        assert score.value == pytest.approx(LINEAR_RULE, abs=4 * score.error)
    assert (tmp_path / "log.monitor.csv").read_text() == written


class RarelyBlind(gym.ObservationWrapper):
    def observation(self, observation):
        return observation * (self.np_random.random() > 1e-9)


class Peeking(gym.ObservationWrapper):
    def observation(self, observation):
        return observation * np.float32([1, 1, self.unwrapped._batch.rate[0, 0]])


class Reseeding(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        self.env.reset(seed=1)
        return self.env.reset(seed=7, options={"level": 0})


class Logging(KnownRateEnv):
    def step(self, action):
        return super().step(action)


def stacked():
    return wrappers.FrameStackObservation(make(ID), 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        stacked,
        lambda: wrappers.NormalizeReward(Monitor(stacked(), "log")),
        lambda: gym.vector.SyncVectorEnv([stacked] * 3),
        lambda: gym.vector.SyncVectorEnv([stacked] * 3, autoreset_mode="SameStep"),
        lambda: gym.vector.SyncVectorEnv([stacked] * 3, autoreset_mode="Disabled"),
        lambda: VecMonitor(VecFrameStack(make_vec_env(ID, 100), 2), "log"),
        lambda: VecFrameStack(DummyVecEnv([partial(make, ID, random_start=1)] * 2), 2),
        lambda: VecFrameStack(SubprocVecEnv([partial(make, ID)] * 2, "fork"), 2),
        lambda: RarelyBlind(make(ID)),
        lambda: Peeking(make(ID)),
        lambda: Reseeding(make(ID)),
        Logging,
    ],
)
@pytest.mark.filterwarnings("error:A wrapper carries", "error:This env's class")
def test_a_rollout_plays_the_simulations_own_episodes(build):
    env = build()
    simulated = evaluate(slow_down, ID, method="simulation", episodes=256)
    assert assert_rollout(from_last_frame, env).value == pytest.approx(simulated.value, abs=1e-6)
    with pytest.raises(InputError, match='Use method="rollout"'):
        evaluate(from_last_frame, env, method="exact")
    env.close()


class Blind(KnownRateEnv):
    def step(self, action):
        observation, *rest = super().step(action)
        return observation * np.float32([0, 1, 1]) - np.float32([1, 0, 0]), *rest


@pytest.mark.slow
def test_a_subclass_is_scored_as_it_steps():
    assert_rollout(slow_down, Blind(), evaluate(FixedRatePolicy(ID, 1), ID).value)


def test_a_subclass_with_another_reward_earns_a_warning():
    class Taxed(KnownRateEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 1, *rest

    with pytest.warns(UserWarning, match="changes the reward"):
        assert_rollout(slow_down, Taxed())


class DelayOnClass(gym.ObservationWrapper):
    frames = []  # noqa: RUF012 (all copies share it)

    def reset(self, **keywords):
        self.frames[:] = [np.zeros(3, np.float32)]
        return super().reset(**keywords)

    def observation(self, observation):
        self.frames.append(observation)
        return self.frames[-2]


def delay_in_closure(env):
    frames = [np.zeros(3, np.float32)]

    def delayed(observation):
        if observation[1] == 1:
            frames[:] = [np.zeros(3, np.float32)]
        frames.append(observation)
        return frames[-2]

    return wrappers.TransformObservation(env, delayed, None)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [DelayOnClass, delay_in_closure])
def test_copies_do_not_mix_up_a_memory_that_is_kept_off_the_wrapper(wrap):
    expected = evaluate(slow_down, wrappers.DelayObservation(make(ID), 1), episodes=64)
    assert evaluate(slow_down, wrap(make(ID)), episodes=64).value == pytest.approx(expected.value, abs=1e-9)


@pytest.mark.slow
def test_the_users_env_and_generators_are_left_as_they_were():
    def noisy():
        random = np.random.default_rng(0)
        env = wrappers.TransformObservation(make(ID), lambda seen: seen + random.normal(0, 0.1, 3), None)
        env = wrappers.StickyAction(env, 0.5)
        env.reset(seed=0)
        return env

    env, twin, state = noisy(), noisy(), np.random.get_state()[1]  # noqa: NPY002
    assert evaluate(slow_down, env, episodes=64) == evaluate(slow_down, env, episodes=64)
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    for action in np.linspace(0, 1, 9, dtype=np.float32)[:, None]:
        assert np.array_equal(env.step(action)[0], twin.step(action)[0])


class Overheats(gym.ActionWrapper):
    """Stops the machine after eight fast steps in a row, which random actions hardly ever make."""

    heat = 0

    def action(self, action):
        self.heat = self.heat + 1 if action[0] > 0.5 else 0
        return -np.ones(1) if self.heat > 8 else action


@pytest.mark.slow
def test_a_map_with_a_memory_is_rolled_out_and_one_that_outlives_episodes_says_so():
    with pytest.warns(UserWarning, match="from one episode into the next"):
        assert evaluate(lambda seen: np.ones((len(seen), 1)), Overheats(make(ID)), episodes=64).method == "rollout"


@pytest.mark.slow
@pytest.mark.parametrize("policy", [slow_down, RULE], ids=["user's", "reference"])
def test_a_wrapper_may_read_the_monitor_inside_it(policy):
    class Reports(gym.Wrapper):
        def step(self, action):
            result = super().step(action)
            assert not result[2] or result[4]["episode"]["l"] > 0
            return result

    score = evaluate(policy, Reports(Monitor(make(ID), "log")), episodes=64)
    assert score.value == pytest.approx(LINEAR_RULE, abs=4 * score.error)


def test_a_rollout_keeps_a_vector_envs_rows_for_a_policy_that_reads_them():
    with pytest.warns(UserWarning, match="batches of 8 episodes"):
        evaluate(lambda seen: seen[:, 3:4].mean() - seen[:, 3:4], VecFrameStack(make_vec_env(ID, 8), 2), episodes=16)


@pytest.mark.slow
def test_a_shipped_agent_is_scored_under_a_loose_limit_and_under_upsets():
    agent = pretrained("ppo", ID)
    assert evaluate(agent, gym.make(ID, max_episode_steps=1000)) == evaluate(agent, ID)
    with pytest.warns(UserWarning, match="trained without the wrappers.*StickyAction"):
        assert evaluate(agent, wrappers.StickyAction(make(ID), 0.5), episodes=64).value < evaluate(agent, ID).value


def test_a_normaliser_that_is_not_the_models_own_earns_a_warning():
    raw, normalised = make_vec_env(ID, 1), VecNormalize(make_vec_env(ID, 1))
    for env, warning in ((raw, "trained on raw observations"), (normalised, "has seen 0 of")):
        model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
        with pytest.warns(UserWarning, match=warning):
            evaluate(model, VecNormalize(make_vec_env(ID, 1)))


def clean_rl(mean, records):
    env = wrappers.FlattenObservation(gym.make(ID))
    env = wrappers.ClipAction(wrappers.RecordEpisodeStatistics(env) if records else env)
    env = wrappers.NormalizeObservation(env)
    env.obs_rms.mean[0] = mean
    env = wrappers.TransformObservation(env, lambda seen: seen.clip(-10, 10), None)
    return wrappers.TransformReward(wrappers.NormalizeReward(env), lambda reward: np.clip(reward, -10, 10))


@pytest.mark.slow
def test_rows_with_their_own_normalisers_are_scored_as_their_mean():
    makers = [partial(clean_rl, 0, records=True), partial(clean_rl, -0.8, records=False)]
    alone = [evaluate(slow_down, gym.vector.SyncVectorEnv([maker])) for maker in makers]
    assert [score.method for score in alone] == ["exact", "exact"]
    assert alone[0].value - alone[1].value > 1
    assert_rollout(slow_down, gym.vector.SyncVectorEnv(makers), (alone[0].value + alone[1].value) / 2)


@pytest.mark.slow
def test_a_rollout_has_a_fifth_of_the_plain_noise(real_episodes):
    agent = pretrained("ppo", ID)
    steady = type("Steady", (), {"predict": lambda _, seen, state: agent.predict(seen, deterministic=True)})()
    plain_error = real_episodes(steady, gym.make_vec(ID, 4000))[0].std() / 256**0.5
    score = assert_rollout(lambda seen: steady.predict(seen[:, -1], None)[0], stacked(), evaluate(agent, ID).value)
    assert score.error < plain_error / 5


@pytest.mark.slow
def test_the_regret_map_takes_a_rollout():
    found = regret_map(from_last_frame, stacked(), episodes=100)
    assert (found.method, found.total) == (
        "rollout",
        pytest.approx(evaluate(from_last_frame, stacked(), episodes=100).regret),
    )


class GivesUp(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, terminated or info["level"] == 9, truncated, info


class Restarts(gym.Wrapper):
    def step(self, action):
        observation, *rest = super().step(action)
        return self.env.reset()[0] if rest[-1]["level"] == 3 else observation, *rest


class StartsWorn(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"level": 2})


class Reposes(gym.Wrapper):
    def reset(self, **keywords):
        self.unwrapped.pose(make(ID, base_rate=2).unwrapped.problem)
        return super().reset(**keywords)


class Locked(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.lock = threading.Lock()


@pytest.mark.slow
@pytest.mark.parametrize("policy", [from_last_frame, RULE], ids=["user's", "reference"])
@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (partial(wrappers.TimeLimit, max_episode_steps=38), "TimeLimit ends episodes"),
        (GivesUp, "GivesUp ends episodes"),
        (Restarts, "Restarts ends episodes"),
        (StartsWorn, "StartsWorn chooses where"),
        (Reposes, "Reposes changes the env's problem"),
    ],
)
def test_a_wrapper_that_changes_the_episode_is_refused_by_its_own_name(wrap, message, policy):
    def build():
        return wrappers.FrameStackObservation(wrap(wrappers.StickyAction(make(ID), 0.0)), 2)

    for env in (build(), VecMonitor(DummyVecEnv([build] * 2))):
        with pytest.raises(InputError, match=message) as caught:
            evaluate(policy, env, episodes=64)
        assert "Sticky" not in str(caught.value) and "Stack" not in str(caught.value)


def test_a_time_limit_in_workers_is_refused():
    env = gym.make_vec(ID, 2, "async", vector_kwargs={"context": "fork"}, max_episode_steps=5)
    with pytest.raises(InputError, match="TimeLimit"):
        evaluate(RULE, env)
    env.close()


def test_a_time_limit_that_never_binds_changes_nothing():
    assert evaluate(slow_down, gym.make(ID, max_episode_steps=39)) == evaluate(slow_down, ID)
    assert evaluate(slow_down, wrappers.TimeLimit(KnownRateEnv(), 39)) == evaluate(slow_down, ID)  # It has no spec.
    assert evaluate(FixedRatePolicy(ID, 0), gym.make(ID, max_episode_steps=30)).value == -1


def test_a_wrapper_that_cannot_be_copied_is_named():
    env = doubled(Locked(wrappers.DelayObservation(make(ID), 1)))
    with pytest.raises(InputError, match=r"^Locked cannot be copied.*lock.*without it"):
        evaluate(slow_down, env)
    with pytest.warns(UserWarning, match="only if no wrapper ends episodes early or changes actions. Locked"):
        assert evaluate(RULE, env).value == pytest.approx(LINEAR_RULE)


def test_a_wrapper_may_say_how_it_is_copied():
    class Portable(Locked):
        def __getstate__(self):
            return {**vars(self), "lock": None}

    assert_rollout(slow_down, Portable(make(ID)))


def test_a_model_is_never_scored_without_its_wrappers():
    for env, message in ((VecNormalize(make_vec_env(ID, 2)), "VecNormalize"), (doubled(make(ID)), "observation_space")):
        model = PPO("MlpPolicy", env)
        assert evaluate(model, model.get_env()).method == "exact"
        with pytest.raises(InputError, match=message):
            evaluate(model, ID)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("norm_obs", [True, False])
@pytest.mark.parametrize("build", [partial(PPO, n_steps=64, n_epochs=1), partial(SAC, buffer_size=100)])
def test_a_zip_tells_whether_it_needs_its_normaliser(build, norm_obs):
    env = VecNormalize(make_vec_env(ID, 1), norm_obs=norm_obs)
    model = build("MlpPolicy", env, seed=0).learn(64)
    model.save("model.zip")
    loaded = type(model).load("model.zip")
    assert evaluate(loaded, env) == evaluate(model, env)
    if norm_obs:
        with pytest.raises(InputError, match=r"VecNormalize.*--vec-normalize"):
            evaluate(loaded, ID)
    else:
        assert evaluate(loaded, ID) == evaluate(model, env)


@pytest.mark.slow
def test_pettingzoo_takes_one_policy_for_all_agents_or_one_each():
    def fleet_value(rule):
        return evaluate(RulePolicy(FLEET, rule), FLEET).value

    env = parallel_env(FLEET)
    both = fleet_value(lambda level, _: 1 - level / 10)
    assert_rollout(slow_down, env, both)
    assert_rollout(slow_down, BaseParallelWrapper(aec_to_parallel(parallel_to_aec(env))), both)
    policies = {"machine_1": slow_down, "machine_0": lambda seen: np.zeros((len(seen), 1))}
    assert_rollout(policies, env, fleet_value(lambda level, _: np.c_[np.full(len(level), 0.5), 1 - level[:, 1] / 10]))
    assert evaluate(lambda seen: -seen[:, [0, 3]], env).value == pytest.approx(both, abs=1e-5)


@pytest.mark.parametrize(
    ("policy", "env", "message"),
    [
        ({"machine_0": slow_down}, parallel_env(), "Missing or unknown: machine_1"),
        ({"machine_0": slow_down}, FLEET, "PettingZoo"),
        (slow_down, parallel_to_aec(parallel_env()), "aec_to_parallel"),
    ],
)
def test_agents_and_policies_that_do_not_match_are_refused(policy, env, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, env)
