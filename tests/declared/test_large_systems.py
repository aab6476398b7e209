"""The pump, made hard for the engine in ways that leave its figures as they are."""

import warnings
from dataclasses import dataclass

import gymnasium as gym
import pytest

import cbp_gym
from cbp_agents import train
from cbp_baselines import OptimalPolicy, evaluate, solve
from cbp_baselines.optimum import attainable_optimum
from cbp_baselines.theories import stepped

PERIODIC = {"horizon": 20, "n_intervals": 40, "react_to_shocks": False}


def with_idle_part(pump, size, intensity=0.3):
    """Its state also has a counter, which affects nothing."""
    plain = pump.Pump()

    class Padded(cbp_gym.System):
        n_switches = 1

        def starts(self):
            yield 1, (pump.State(0, False), 0)

        def shocks(self, state, machine):
            return [(each, (target, state[1])) for each, target in plain.shocks(state[0], machine)]

        def events(self, state):
            own = [(each, (target, state[1])) for each, target in plain.events(state[0])]
            return [*own, (intensity, (state[0], (state[1] + 1) % size))]

        def switch(self, state, on):
            cost, target = plain.switch(state[0], on)
            return cost, (target, state[1])

        def price(self, state):
            return plain.price(state[0])

        def has_failed(self, state, machine):
            return plain.has_failed(state[0], machine)

        def final_cost(self, state):
            return plain.final_cost(state[0])

        def observe(self, state):
            return {**plain.observe(state[0]), "count": state[1] / size}

    return Padded


@pytest.mark.slow
def test_many_states_do_not_lower_attainable(pump, make):
    small = attainable_optimum(gym.make("Pump-v0", **PERIODIC).unwrapped.problem)
    large = attainable_optimum(make(with_idle_part(pump, 300), **PERIODIC).unwrapped.problem)
    assert large.value == pytest.approx(small.value, abs=2e-3)


def test_too_few_rates_give_no_attainable_and_a_warning(pump, make, monkeypatch):
    monkeypatch.setattr(stepped, "_LONGEST_FOR_A_SCORE", 0.3)
    env = make(with_idle_part(pump, 600), **PERIODIC)
    with pytest.warns(UserWarning, match="chooses among few rates"):
        OptimalPolicy(env)
    assert attainable_optimum(env.unwrapped.problem) is None


@pytest.mark.slow
def test_with_frequent_events_the_optimal_policy_earns_the_optimum(pump, make):
    env = make(with_idle_part(pump, 2, intensity=100), horizon=8, n_intervals=2)
    score = evaluate(OptimalPolicy(env), env, method="simulation", episodes=200)
    assert score.attainable is None
    assert score.value == pytest.approx(score.optimum, abs=1e-3 + 5 * score.error)


@pytest.mark.slow
def test_a_huge_cost_that_forbids_a_switch_changes_no_figure(pump, make):
    class Forbidding(pump.Pump):
        def switch(self, state, on):
            return (1e12, state) if on[0] and state.level == 8 else super().switch(state, on)

    env = make(Forbidding, horizon=20, n_intervals=40)
    assert solve(env).value == pytest.approx(solve("Pump-v0").value, abs=1e-6)
    assert evaluate(OptimalPolicy(env), env).attainable_gap == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_switches_do_not_count_as_machines_in_training(pump, make):
    class Pair(pump.Pump):
        n_machines = 2

    with warnings.catch_warnings(action="error"):
        model = train("ppo", make(Pair, revenue={"demand": 1}), steps=1, n_envs=2)
    assert model.cbp_training["machines_in_training"] == 2


def test_a_field_may_be_named_like_a_fleets_argument(pump, make):
    @dataclass(frozen=True)
    class Named(pump.Pump):
        base_rates: float = 1.0

    assert train("ppo", make(Named), steps=1, n_envs=2).cbp_training["arguments"]["base_rates"] == 1
