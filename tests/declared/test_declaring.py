"""What a system may be, and how its env steps."""

import copy
import pickle
from dataclasses import dataclass, field, make_dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import cbp_gym
from cbp_agents import make_vec_env
from cbp_baselines import RulePolicy, advise, best_interval, regret_map, solve
from cbp_gym import InputError
from cbp_gym.declared import search
from cbp_gym.envs.declared import SystemEnv

MODES = [{}, {"react_to_shocks": False}, {"n_rates": 3}, {"random_start": 0.5}]


@dataclass(frozen=True)
class Ring(cbp_gym.System):
    size: int = 3

    def starts(self):
        yield 1.0, 0

    def shocks(self, state, machine):
        yield 1.0, (state + 1) % self.size

    def observe(self, state):
        return {"place": state / self.size}


def ring_with(**members):
    return type("Odd", (Ring,), members)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", MODES)
def test_the_pump_passes_both_checkers(pump, mode):
    check_env(gym.make("Pump-v0", render_mode="rgb_array", **mode).unwrapped)
    sb3_check_env(gym.make("Pump-v0", **mode))


@pytest.mark.parametrize("mode", MODES)
def test_the_vector_env_and_the_adapter_equal_the_single_env(pump, mode):
    native, sync = gym.make_vec("Pump-v0", 70, **mode), gym.make_vec("Pump-v0", 70, "sync", **mode)
    adapter = make_vec_env(gym.make("Pump-v0", **mode), 70, seed=5)
    first = native.reset(seed=5)
    assert data_equivalence(first, sync.reset(seed=5), exact=True)
    assert np.array_equal(adapter.reset(), first[0])
    native.action_space.seed(0)
    is_first_episode = np.ones(70, bool)
    for _ in range(90):
        actions = native.action_space.sample()
        step = native.step(actions)
        assert data_equivalence(step, sync.step(actions), exact=True)
        is_first_episode &= ~step[2]
        assert np.array_equal(adapter.step(actions)[0][is_first_episode], step[0][is_first_episode])


def test_a_step_reads_the_switches_then_holds_the_rates_and_then_ticks(make):
    class Stages(Ring):
        n_switches = 2

        def shocks(self, state, machine):
            return ()

        def switch(self, state, on):
            return 10 * on[0] + 20 * on[1], 1 if on[0] else state

        def tick(self, state):
            return 100, 2

        def price(self, state):
            return [1, 3, 5][state]

        def rate_limit(self, state, machine):
            return [1, 0.25, 1][state]

        def final_cost(self, state):
            return 1000 * state

        def info(self, state):
            return {"stage": state, "half": state / 2}

    env = make(Stages, horizon=2, n_intervals=2, revenue={"power": 1})
    assert env.reset()[1] == {"stage": 0, "half": 0.0, "time_left": 2.0, "rate": 0.0}
    observation, reward, terminated, _, info = env.step([1, 0.01, 0])
    assert (reward, terminated, info) == (
        -10 + 3 * 0.25 - 100,
        False,
        {"stage": 2, "half": 1, "time_left": 1, "rate": 0.25},
    )
    assert (type(info["stage"]), observation.tolist()) == (int, pytest.approx([2 / 3, 0, 1]))
    observation, reward, terminated, _, _ = env.step([0, -1, 1])
    assert (reward, terminated, observation[1:].tolist()) == (-20 + 5 * 0.5 - 2000, True, [-1, -1])


def test_a_step_that_begins_at_a_jump_ignores_the_switches(pump):
    env = gym.make("Pump-v0", wear={"power": 2, "scale": 1000})
    env.reset(seed=0)
    observation, *_ = env.step([1, -1])
    assert -1 < observation[-1] < 1
    assert env.step([-1, 1])[1] == 0


def test_a_renewed_machine_does_not_replay_its_first_life(make, play):
    _, _, infos = play(make(Ring, size=2, n_intervals=1, horizon=40), seed=0, action=1)
    waits = -np.diff([info["time_left"] for info in infos])[:-1]
    assert len(waits) > 20 and np.unique(waits.round(9)).size == len(waits)


def test_a_random_start_has_any_state_and_decision_time(pump):
    observations, info = gym.make_vec("Pump-v0", 20_000, random_start=1).reset(seed=0)
    for values, kinds in ((observations[:, :2], 18), (info["time_left"], 40)):
        counts = np.unique(values, axis=0, return_counts=True)[1]
        assert counts == pytest.approx([20_000 / kinds] * kinds, rel=0.2)
    assert (observations[:, -1] == 1).all()


def test_reset_takes_a_state(pump):
    env = gym.make("Pump-v0")
    assert env.reset(options={"state": (6, True), "time_left": 5.25})[0].tolist() == pytest.approx([0.5, 1, -0.475, 0])
    with pytest.raises(InputError, match=r"never reaches the state \(9, True\)"):
        env.reset(options={"state": (9, True)})
    with pytest.raises(InputError, match="no option 'level'"):
        env.reset(options={"level": 3})


def test_fields_are_arguments_and_one_named_like_the_envs_receives_its_value(make):
    @dataclass(frozen=True)
    class Timed(Ring):
        horizon: float = 0
        prices: list = field(default_factory=lambda: [1, 1, 1])
        rule: object = abs

        def price(self, state):
            return self.rule(self.prices[state])

        def final_cost(self, state):
            return 3 * self.horizon

    env = make(Timed, horizon=2)
    assert solve(env).value == pytest.approx(2 - 6)
    assert solve(cbp_gym.make(env.spec.id, horizon=5, prices=np.array([-2, 2, 2]))).value == pytest.approx(10 - 15)
    assert (
        gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())).unwrapped.problem == env.unwrapped.problem
    )
    with pytest.raises(InputError, match="rule must be plain data"):
        gym.make(env.spec.id, rule=round)
    with pytest.raises(InputError, match="Did you mean 'prices'"):
        gym.make(env.spec.id, price=2)


def test_a_running_episode_ends_under_its_old_arguments(pump):
    envs = gym.make_vec("Pump-v0", 2, horizon=1, n_intervals=2)
    envs.reset(seed=0)
    envs.flush_cost = 5
    flushes = [envs.step(np.array([[-1, 1]] * 2))[1][0] for _ in range(5)]
    assert flushes == pytest.approx([-0.9, -1.9, 0, -5, -6])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_plays_on(pump, duplicate):
    env = gym.make("Pump-v0")
    env.reset(seed=1)
    env.step([1, -1])
    twin = duplicate(env)
    for _ in range(30):
        assert data_equivalence(env.step([1, -1]), twin.step([1, -1]), exact=True)


def test_registering_again_asks_the_system_again(make):
    costs = [1]
    system = ring_with(final_cost=lambda self, state: costs[0])
    before = solve(make(system)).value
    costs[0] = 3
    assert solve(make(system)).value == pytest.approx(before - 2)


def shocks_of(*pairs):
    return {"shocks": lambda self, state, machine: pairs if state == 1 else [(1, 1)]}


REFUSED = {
    r"Odd.starts\(\) gives probabilities that add up to 0.9, for \[0, 1\]": {"starts": lambda _: [(0.5, 0), (0.4, 1)]},
    r"starts\(\) gives the state 1 the probability -0.5": {"starts": lambda _: [(1.5, 0), (-0.5, 1)]},
    r"starts\(\) gives 1.0, where a pair": {"starts": lambda _: (1.0, 0)},
    r"shocks\(1, 0\) gives the intensity -1": shocks_of((-1, 0)),
    r"shocks\(1, 0\) gives the intensity nan": shocks_of((np.nan, 0)),
    r"shocks\(1, 0\) gives the intensity inf": shocks_of((np.inf, 0)),
    r"shocks\(1, 0\) gives the state \[2\], which cannot be hashed": shocks_of((1, [2])),
    r"events\(0\) gives the intensity '1'": {"events": lambda self, state: [("1", 0)]},
    r"tick\(0\) gives 0, where a pair of a cost": {"tick": lambda self, state: state},
    r"switch\(0, \(True,\)\) gives the cost nan": {
        "n_switches": 1,
        "switch": lambda self, state, on: (np.nan if on[0] else 0, state),
    },
    "has switches, and no method switch": {"n_switches": 1},
    r"observe\(2\) gives place = 2. It must be .* from -1 to 1": {"observe": lambda self, state: {"place": state}},
    r"observe gives .* for both 0 and 2": {"observe": lambda self, state: {"odd": state % 2}},
    r"for both 0 and 1.*float32": {"observe": lambda self, state: {"near": 0.5 + 1e-10 * state}},
    r"observe\(1\) gives the names \['1'\]": {"observe": lambda self, state: {str(state): 0}},
    r"observe\(0\) gives the name 'time_left'": {"observe": lambda self, state: {"time_left": state / 3}},
    r"info\(0\) gives the name 'rate'": {"info": lambda self, state: {"rate": 1}},
    r"price\(1\) raised ZeroDivisionError": {"price": lambda self, state: 1 / (1 - state)},
    r"rate_limit\(0, 0\) gives the limit -1": {"rate_limit": lambda self, state, machine: -1},
    r"has_failed\(2, 0\) gives 2": {"has_failed": lambda self, state, machine: state},
    r"final_cost\(0\) gives the cost None": {"final_cost": lambda self, state: None},
    r"price\(0\) gives the price -1. With several machines": {"n_machines": 2, "price": lambda self, state: -1},
    "2 machines, so its revenue must be a demand": {"n_machines": 2},
    "n_machines must be a whole number from 1": {"n_machines": 0},
    r"states over the limit of 1 GB": {"shocks": lambda self, state, machine: [(1, f"{state}longer" + "r" * 2000)]},
}


@pytest.mark.slow
@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_system_is_refused_with_the_method_and_the_state(make, message):
    with pytest.raises(InputError, match=message):
        make(ring_with(**REFUSED[message]))


@pytest.mark.slow
def test_the_limits_on_states_and_transitions_are_exact(make, monkeypatch):
    monkeypatch.setattr(search, "MAX_STATES", 1000)
    assert make(Ring, size=1000).unwrapped.problem.n_states == 1000
    with pytest.raises(InputError, match=r"shocks\(999, 0\) takes the system over the limit of 1,000 states"):
        make(Ring, size=1001)
    monkeypatch.setattr(search, "MAX_TRANSITIONS", 500)
    with pytest.raises(InputError, match="over the limit of 500 transitions"):
        make(Ring, size=900)


def test_a_jump_of_intensity_0_reaches_nothing(make):
    system = ring_with(shocks=lambda self, state, machine: [(state < 2, state + 1)])
    assert make(system).unwrapped.problem.n_states == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("CBP-v0", Ring), "CBP-v0 is taken"),
        (("a:b", Ring), "An id has letters"),
        (("Ring-v0", Ring()), "Pass the class itself"),
        (("Ring-v0", make_dataclass("Named", [("id", int, 0)], bases=(Ring,), frozen=True)), "has the field id"),
        (("Ring-v0", cbp_gym.System), "must define observe, shocks, starts"),
    ],
)
def test_a_bad_registration_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        cbp_gym.register(*arguments)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: gym.make("Pump-v0", max_failure_probability=0.1),
        lambda: advise("Pump-v0", wear=1, time_left=1),
        lambda: best_interval("Pump-v0"),
        lambda: regret_map(lambda observations: observations[:, :2], "Pump-v0"),
        lambda: RulePolicy("Pump-v0", min),
        lambda: cbp_gym.parallel_env("Pump-v0"),
    ],
)
def test_what_needs_wear_levels_is_refused_by_name(pump, ask):
    with pytest.raises(InputError, match="declared system"):
        ask()


def test_a_field_whose_default_is_an_array_receives_arrays(make):
    @dataclass(frozen=True)
    class Priced(Ring):
        weights: np.ndarray = field(default_factory=lambda: np.array([1, 0.5, 0]))

        def price(self, state):
            return (2 * self.weights)[state]

    assert make(Priced).unwrapped.problem.tables.prices.tolist() == [2, 1, 0]
    assert make(Priced, weights=[1, 2, 3]).unwrapped.problem.tables.prices.tolist() == [2, 4, 6]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"final_costs": lambda self, state: 1}, "never calls Odd.final_costs. Did you mean final_cost"),
        ({"event": lambda self, state: ()}, "Did you mean events"),
        ({"switch": lambda self, state, on: (0, state)}, "Add n_switches = 1"),
        ({"horizon": 3}, "does not read Odd.horizon"),
    ],
)
def test_a_member_that_the_env_would_ignore_earns_a_warning(make, members, message):
    with pytest.warns(UserWarning, match=message):
        make(ring_with(**members))


def test_too_high_an_intensity_is_refused_with_the_method_and_the_state(make):
    with pytest.raises(InputError, match=r"events\(2\)"):
        make(ring_with(events=lambda self, state: [(1e11 * (state == 2), 0)]))


def test_the_envs_class_keeps_the_arguments_of_its_id(pump):
    assert SystemEnv("pump:Pump-v0").problem == gym.make("Pump-v0").unwrapped.problem
