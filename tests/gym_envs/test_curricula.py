import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv

import cbp_gym
from cbp_agents import make_vec_env, train
from cbp_baselines import evaluate, solve
from cbp_gym import InputError
from cbp_gym.envs.single import KnownRateEnv
from cbp_gym.envs.unwrapping import problem_of, unwrap

CHANGES = [
    ("CBP-v0", {"base_rate": 4, "wear": {"power": 0.5}, "corrective_cost": 9, "n_intervals": 7}),
    ("CBP-v0", {"maintenance_cost": list(range(11)), "react_to_shocks": False, "max_rate": 2}),
    ("CBP-Unknown-v0", {"prior_cv": 0.3, "prior_mean": 3}),
    ("CBP-Fleet-v0", {"base_rates": [3, 0.5], "demand": 1}),
    ("CBP-Context-v0", {"contexts": "shifted", "n_contexts": 3}),
    ("CBP-Memory-v0", {"base_rate": 5}),
    ("CBP-Safe-v0", {"max_failure_probability": 0.3, "random_start": 1}),
]
INTERFACES = {
    "single": lambda: cbp_gym.make("CBP-v0").unwrapped,
    "vector": lambda: gym.make_vec("CBP-v0", 2),
    "adapter": lambda: make_vec_env("CBP-v0", 2),
}


@pytest.mark.parametrize(("name", "changes"), CHANGES)
def test_the_running_episode_ends_as_it_began_and_the_next_has_the_new_arguments(name, changes, play):
    env, old, new = gym.make(name), gym.make(name), gym.make(name, **changes)

    def change_midway(observation):
        env.unwrapped.set_arguments(**changes)
        return np.full(env.action_space.shape, 0.6, np.float32)

    assert data_equivalence(play(env, 3, change_midway), play(old, 3), exact=True)
    new.reset(seed=3)
    assert data_equivalence(play(env), play(new), exact=True)
    assert (
        problem_of(env) == unwrap(env).scenario.problem == problem_of(gym.make(env.unwrapped.spec)) == problem_of(new)
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(("name", "changes"), CHANGES)
def test_each_row_changes_as_a_single_env_does(name, changes, mode):
    native = gym.make_vec(name, 9, autoreset_mode=mode)
    sync = gym.make_vec(name, 9, "sync", vector_kwargs={"autoreset_mode": mode})
    native.reset(seed=1), sync.reset(seed=1)
    schedule = {5: changes, 36: {"n_intervals": 5}, 37: {"n_intervals": 9}, 41: {"n_intervals": 3}}
    random = np.random.default_rng(0)
    for step in range(110):
        if step in schedule:
            native.set_arguments(**schedule[step])
            sync.call("set_arguments", **schedule[step])
        if step == 38:
            native = pickle.loads(pickle.dumps(copy.deepcopy(native)))
        actions = random.uniform(0, 1, native.action_space.shape).astype(np.float32)
        assert data_equivalence(native.step(actions), sync.step(actions), exact=True)
    assert native._batch._handover is None


def test_the_adapter_changes_as_a_dummy_vec_env_does():
    native, dummy = make_vec_env("CBP-Context-v0", 5, seed=2), DummyVecEnv([lambda: gym.make("CBP-Context-v0")] * 5)
    dummy.seed(2)
    native.reset(), dummy.reset()
    actions = np.full((5, 1), 0.6, np.float32)
    for step in range(80):
        if step == 10:
            for envs in (native, dummy):
                envs.env_method("set_arguments", n_contexts=2)
        assert data_equivalence(native.step(actions)[:3], dummy.step(actions)[:3], exact=True)
    with pytest.raises(InputError, match="only some rows"):
        native.env_method("set_arguments", n_contexts=3, indices=[0])


def test_a_bad_action_during_a_change_leaves_the_state():
    envs, twin = gym.make_vec("CBP-v0", 2), gym.make_vec("CBP-v0", 2)
    envs.reset(seed=0), twin.reset(seed=0)
    envs.set_arguments(base_rate=9)
    with pytest.raises(InputError, match="NaN"):
        envs.step(np.float32([[0], [np.nan]]))
    assert data_equivalence(envs.step(np.ones((2, 1))), twin.step(np.ones((2, 1))), exact=True)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize(
    "change",
    [
        lambda env: env.set_arguments(base_rate=4),
        lambda env: setattr(env, "base_rate", 4),
        lambda env: setattr(env, "problem", problem_of(gym.make("CBP-v0", base_rate=4))),
    ],
)
def test_each_way_to_change_takes_effect_and_solve_follows(change, interface):
    env = INTERFACES[interface]()
    change(env)
    assert env.base_rate == 4
    assert solve(env).value == solve(gym.make("CBP-v0", base_rate=4)).value
    assert unwrap(env).scenario.problem == env.problem
    env.reset()
    assert (env._batch.base_rate == 4).all()


def test_the_libraries_own_setters_reach_the_arguments():
    env, adapter, team = gym.make("CBP-v0"), make_vec_env("CBP-v0", 2), cbp_gym.parallel_env()
    env.set_wrapper_attr("corrective_cost", 8)
    adapter.set_attr("corrective_cost", 8)
    team.corrective_cost = 8
    assert [problem_of(each).costs[-1] for each in (env, adapter, team, team._env)] == [8] * 4


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("failure_level", 12, "cannot change failure_level from 10 to 12"),
        ("horizon", 9, "cannot change horizon"),
        ("n_rates", 3, "cannot change n_rates"),
        ("base_rate", -1, "base_rate must be"),
        ("prior_mean", 2, "prior_mean is not an argument"),
        ("problem", problem_of("CBP-Unknown-v0"), "problem must be that of an env of the same kind"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused_and_changes_nothing(name, value, message, interface):
    env = INTERFACES[interface]()
    with pytest.raises(InputError, match=message):
        setattr(env, name, value)
    assert env.problem == env._batch.problem == problem_of("CBP-v0")


@pytest.mark.parametrize(
    ("name", "given", "changes"),
    [
        ("CBP-Fleet-v0", {}, {"base_rates": [1, 1, 1]}),
        ("CBP-Context-v0", {"vary": {"base_rate": [1, 2]}}, {"vary": {"base_rate": [1, 3]}}),
        ("CBP-Unknown-v0", {}, {"observe_base_rate": True}),
        ("CBP-Unknown-v0", {"observe_base_rate": True}, {"prior_mean": 2}),
    ],
)
def test_what_an_observation_means_cannot_change(name, given, changes):
    with pytest.raises(InputError, match="what an observation means"):
        gym.make(name, **given).unwrapped.set_arguments(**changes)


def test_a_cap_can_be_set_and_lifted():
    envs = gym.make_vec("CBP-v0", 2)
    envs.reset(seed=0)
    for cap, has_cost in ((0.1, True), (None, False)):
        envs.set_arguments(max_failure_probability=cap)
        assert ({"cost", "_cost"} <= set(envs.step(np.zeros((2, 1)))[4])) == has_cost
    safe = cbp_gym.make("CBP-Safe-v0").unwrapped
    safe.max_failure_probability = None
    assert safe.scenario.problem == problem_of(gym.make(safe.spec)) == safe.problem


@pytest.mark.parametrize("key", ["base_rate", "corrective_cost", "horizon"])
def test_an_option_named_like_an_argument_warns(key):
    with pytest.warns(UserWarning, match=rf"set_arguments\({key}="):
        gym.make("CBP-v0").reset(options={key: 2})
    with warnings.catch_warnings(action="error"):
        gym.make("CBP-Unknown-v0").reset(options={"base_rate": 2})


def test_a_curriculum_wrapper_is_not_scored():
    class Curriculum(gym.Wrapper):
        def reset(self, **options):
            self.unwrapped.set_arguments(base_rate=2)
            return self.env.reset(**options)

    with pytest.raises(InputError, match="Curriculum changes the env's problem"):
        evaluate(lambda seen: -seen[:, :1], Curriculum(gym.make("CBP-v0")))


def test_the_spec_and_the_scenario_describe_the_changed_problem():
    listed = cbp_gym.make("CBP-v0", maintenance_cost=[1] * 10 + [7]).unwrapped
    listed.set_arguments(corrective_cost=3)
    contexts = cbp_gym.make("CBP-Context-v0", n_contexts=1000, base_rate=2).unwrapped
    contexts.set_arguments(contexts="test")
    assert (listed.problem.costs[-1], len(contexts.contexts)) == (3, 1000)
    for env in (listed, contexts):
        assert problem_of(gym.make(env.spec)) == env.scenario.problem == env.problem


def test_some_of_an_envs_contexts_can_be_assigned_to_it():
    env = gym.make("CBP-Context-v0", n_contexts=9).unwrapped
    chosen = env.contexts[5:2:-1]
    env.contexts = chosen
    assert env.contexts == chosen


def test_a_subclass_keeps_attributes_that_are_no_arguments():
    class Accounting(KnownRateEnv):
        def __init__(self, base_rate):
            self.base_rate = base_rate
            super().__init__(base_rate=base_rate)
            self.demand = 3
            self.revenue = 0.0

    with pytest.warns(UserWarning, match="revenue is kept as a plain attribute") as caught:
        env = Accounting(2)
        env.revenue += 1.5
    assert (len(caught), env.demand, env.revenue) == (1, 3, 1.5)
    env.base_rate = 4
    assert (env.base_rate, env.problem) == (4, problem_of(gym.make("CBP-v0", base_rate=4)))


def test_set_attr_reaches_the_env_inside_a_users_wrappers():
    envs = make_vec_env(gym.wrappers.FrameStackObservation(gym.make("CBP-v0"), 2), 2)
    envs.set_attr("base_rate", 4)
    assert problem_of(envs).base_rates == (4,)


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.FrameStackObservation(env, 2)])
def test_a_curriculum_reaches_both_envs_of_a_trained_model(wrap):
    class Curriculum(BaseCallback):
        def _on_step(self):
            if self.n_calls == 3:
                self.training_env.env_method("set_arguments", base_rate=400)
            return True

    def problems():
        return [env.get_attr("problem", 0)[0] for env in (model.env_pair.for_training, model.get_env())]

    model = train("ppo", wrap(gym.make("CBP-v0")), steps=256, n_envs=2, n_steps=64, callback=Curriculum())
    assert [(each.base_rates[0], each.random_start) for each in problems()] == [(400, 0.8), (400, 0)]
    assert min(episode["l"] for episode in list(model.ep_info_buffer)[-6:]) < 15 < len(model.ep_info_buffer)
    model.get_env().env_method("set_arguments", base_rate=4)
    model.learn(128)
    assert [each.base_rates[0] for each in problems()] == [4, 4]
