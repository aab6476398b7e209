"""An env with a step or a reset of its own is played as it is, or refused. It never passes for the plain env."""

import functools
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from cbp_agents import Task, compare, load, make_vec_env, save, train
from cbp_baselines import (
    FixedRatePolicy,
    OraclePolicy,
    advise,
    best_interval,
    evaluate,
    regret_map,
    solve,
    true_values,
    upper_bound,
)
from cbp_gym import InputError, make
from cbp_gym.envs.single import KnownRateEnv, UnknownRateEnv
from cbp_gym.envs.vector import KnownRateVectorEnv
from cbp_gym.registry import IDS, register_id

pytestmark = pytest.mark.usefixtures("few_importance_episodes")

ID = "Own-v0"
PLAIN = "CBP-v0"
FULL_SPEED = FixedRatePolicy(PLAIN, 1)
OWN_STEP = "own step or reset|a step or a reset of its own"


class Doubled(KnownRateEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, 2 * reward, *rest


class Decorated(KnownRateEnv):
    @functools.wraps(KnownRateEnv.step)
    def step(self, action):
        return super().step(action)


class Worn(KnownRateEnv):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"level": 5})


class Throttled(KnownRateEnv):
    """It runs at half speed at most."""

    def step(self, action):
        return super().step(np.minimum(action, 0))


class ThrottledRows(KnownRateVectorEnv):
    def step(self, actions):
        return super().step(np.minimum(actions, 0))


class DoubledRows(DummyVecEnv):
    def step_wait(self):
        observations, rewards, *rest = super().step_wait()
        return observations, 2 * rewards, *rest


class Named(KnownRateEnv):
    name = "pump"


@pytest.fixture
def register():
    def run(single=KnownRateEnv, vector=KnownRateVectorEnv):
        register_id(ID, *(f"{each.__module__}:{each.__name__}" for each in (single, vector)))

    yield run
    IDS.pop(ID, None)
    gym.registry.pop(ID, None)


def idle(observations):
    return -np.ones((len(observations), 1))


def first_reward(env):
    envs = make_vec_env(env, 1)
    envs.reset()
    return envs.step(np.zeros((1, 1), np.float32))[1][0]


BY_NAME = [
    solve,
    Task,
    first_reward,
    functools.partial(evaluate, idle),
    functools.partial(evaluate, FULL_SPEED),
    functools.partial(regret_map, idle),
    true_values,
    lambda env: train("ppo", env, steps=1),
    lambda env: compare({"idle": lambda task: idle}, env, seeds=1, steps=1),
]


@pytest.mark.parametrize("classes", [(Doubled,), (Decorated,), (Worn,), (KnownRateEnv, ThrottledRows)])
def test_an_id_is_refused_with_the_name_of_its_class(classes, register):
    register(*classes)
    Path("own.toml").write_text(f'format_version = 1\nid = "{ID}"\n')
    for name in (ID, "own.toml"):
        for use in BY_NAME:
            with pytest.raises(InputError, match=f"{ID} names {classes[-1].__name__}, whose own step"):
                use(name)


@pytest.mark.parametrize("command", [f"solve {ID}", f"benchmark {ID} --out out", f"dataset {ID} optimal --out out"])
def test_a_command_refuses_the_id_before_any_work(command, register, cbp):
    register(Doubled)
    assert "names Doubled" in cbp(*command.split(), status=2).output
    assert not Path("out").exists()


def test_an_id_that_gymnasium_alone_registered_is_refused(register):
    gym.register(ID, entry_point=Doubled)
    with pytest.raises(InputError, match="Unknown id"):
        evaluate(idle, ID)
    register()
    del gym.registry[ID]
    gym.register(ID, entry_point=Doubled)
    with pytest.raises(InputError, match="names Doubled"):
        evaluate(idle, ID)


def test_the_id_is_refused_in_worker_processes(register):
    register(Doubled)
    envs = gym.make_vec(ID, 2, "async", vector_kwargs={"context": "fork"})
    for use in (first_reward, functools.partial(evaluate, idle)):
        with pytest.raises(InputError, match="names Doubled"):
            use(envs)
    envs.close()


def test_an_id_whose_class_keeps_the_step_is_the_plain_env(register):
    register(Named)
    assert evaluate(FULL_SPEED, ID) == evaluate(FULL_SPEED, PLAIN)


def test_the_env_of_a_refused_id_is_played_as_it_is(register):
    register(Doubled)
    env = make(ID)
    assert first_reward(env) == 2 * first_reward(PLAIN) != 0
    with pytest.warns(UserWarning, match="changes the reward"):
        evaluate(FixedRatePolicy(env), env, episodes=64)


@pytest.mark.slow
@pytest.mark.parametrize("build", [Throttled, lambda: ThrottledRows(8), lambda: DummyVecEnv([Throttled] * 2)])
def test_a_reference_policy_is_played_through_the_step(build):
    half_speed = evaluate(FixedRatePolicy(PLAIN, 0.5), PLAIN)
    score = evaluate(FULL_SPEED, build(), episodes=256)
    assert score.value == pytest.approx(half_speed.value, abs=4 * score.error)
    assert abs(score.value - evaluate(FULL_SPEED, PLAIN).value) > 4 * score.error
    regret = regret_map(FULL_SPEED, build(), episodes=256).regret.sum()
    assert regret == pytest.approx(solve(PLAIN).value - half_speed.value, abs=4 * score.error)


def test_a_reference_policy_is_refused_where_it_cannot_be_played_through():
    class Logged(UnknownRateEnv):
        def step(self, action):
            return super().step(action)

    for ask in (
        lambda: evaluate(FULL_SPEED, Throttled(), method="exact"),
        lambda: evaluate(FULL_SPEED, gym.wrappers.FrameStackObservation(Throttled(), 2)),
        lambda: evaluate(OraclePolicy("CBP-Unknown-v0"), Logged()),
        lambda: true_values(Throttled()),
        lambda: true_values(Throttled(), FULL_SPEED),
    ):
        with pytest.raises(InputError, match=OWN_STEP):
            ask()
    with pytest.raises(InputError, match="The env Worn chooses where episodes start"):
        evaluate(FULL_SPEED, Worn())


@pytest.mark.parametrize("ask", [solve, upper_bound, best_interval, lambda env: advise(env, wear=0, time_left=5)])
@pytest.mark.filterwarnings("error:.*of its own")
def test_a_solver_warns_that_its_result_is_the_plain_envs(ask):
    with pytest.warns(UserWarning, match="Doubled has a step or a reset of its own, which no solver follows"):
        ask(Doubled())
    ask(Doubled().problem)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ThrottledRows(2),
        lambda: DoubledRows([KnownRateEnv]),
        lambda: DummyVecEnv([KnownRateEnv, Doubled]),
        lambda: DummyVecEnv([Doubled, KnownRateEnv]),
    ],
)
def test_training_refuses_a_step_that_it_cannot_copy(build):
    for use in (first_reward, lambda env: train("ppo", env, steps=1)):
        with pytest.raises(InputError, match=OWN_STEP):
            use(build())


def test_a_loaded_agent_does_not_learn_on_in_the_plain_env():
    save(train("ppo", Doubled(), steps=1, n_envs=2), "agent")
    assert load("agent").get_env() is None
