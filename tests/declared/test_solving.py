"""Optima, scores and true values of declared systems, against closed forms and the released solvers."""

import math
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import stable_baselines3 as sb3

import cbp_gym
from cbp_agents import compare, load, save, train
from cbp_baselines import FixedRatePolicy, OptimalPolicy, evaluate, solve, true_values
from cbp_baselines.engine import hjb
from cbp_baselines.engine.solution import SystemSolution
from cbp_gym import InputError


def pump_rule(observations):
    level, hot = observations[:, 0], observations[:, 1]
    return np.c_[0.6 - hot - 0.2 * level, level - 0.3]


@dataclass(frozen=True)
class Levels(cbp_gym.System):
    """The paper's machines."""

    base_rates: tuple = (1,)
    failure_level: int = 10

    @property
    def n_machines(self):
        return len(self.base_rates)

    def starts(self):
        yield 1.0, (0,) * self.n_machines

    def shocks(self, state, machine):
        if not self.has_failed(state, machine):
            yield self.base_rates[machine], tuple(level + (each == machine) for each, level in enumerate(state))

    def has_failed(self, state, machine):
        return state[machine] == self.failure_level

    def final_cost(self, state):
        return sum(5 if level == self.failure_level else 1 for level in state)

    def observe(self, state):
        return {f"level_{machine}": 2 * level / self.failure_level - 1 for machine, level in enumerate(state)}


FLEET = {"base_rates": [1, 1], "revenue": {"demand": 1.5}}


def test_the_pump_has_its_known_figures(pump):
    score = evaluate(pump_rule, "Pump-v0")
    assert score.method == "exact"
    assert (score.optimum, score.attainable, score.value) == pytest.approx((12.38618, 12.38306, 11.06733), abs=1e-5)
    assert evaluate(OptimalPolicy("Pump-v0"), "Pump-v0").value == pytest.approx(score.attainable, abs=2e-5)
    assert evaluate(FixedRatePolicy("Pump-v0"), "Pump-v0").skill == 0


@pytest.mark.slow
@pytest.mark.parametrize("mode", [{}, {"react_to_shocks": False}, {"n_rates": 4}])
@pytest.mark.parametrize(("env_id", "arguments"), [("CBP-v0", {}), ("CBP-Fleet-v0", FLEET)])
def test_a_released_id_declared_as_a_system_gives_its_optimum_and_scores(make, env_id, arguments, mode):
    declared, released = make(Levels, **arguments, **mode), gym.make(env_id, **mode)
    machines = declared.unwrapped.problem.machines

    def rule(stride, time_entry):
        def act(observations):
            actions = 0.3 - 0.6 * observations[:, : stride * machines : stride] - 0.2 * observations[:, [time_entry]]
            if "n_rates" in mode:
                return np.rint(1.5 * (1 + actions.clip(-1, 1))).astype(int).reshape(-1, *declared.action_space.shape)
            return actions

        return act

    ours, theirs = solve(declared), solve(released)
    assert ours.value == pytest.approx(theirs.value, abs=ours.error + theirs.error)
    level = [4, 7][:machines]
    assert ours.value_at(tuple(level), 3.3) == pytest.approx(theirs.value_at(np.squeeze(level), 3.3), abs=1e-3)
    assert ours.rate(tuple(level), 3.3) == pytest.approx(theirs.rate(np.squeeze(level), 3.3), abs=1e-3)

    ours, theirs = evaluate(rule(1, -2), declared), evaluate(rule(3, 1 if machines == 1 else -1), released)
    for name in ("value", "cost", "failure_probability"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=ours.error + theirs.error + 1e-4)
    assert ours.skill == pytest.approx(theirs.skill, abs=1e-3)
    if machines == 1:
        assert ours.attainable == pytest.approx(theirs.attainable, abs=2e-5)


def test_one_machine_declared_plays_the_episodes_of_cbp_v0(make, play):
    ours, theirs = (play(env, seed=3, action=0.4)[1] for env in (make(Levels), gym.make("CBP-v0")))
    # CBP-v0 ends at this seed's failure, and a declared system idles on to the horizon.
    assert ours[: len(theirs) - 1] == pytest.approx(theirs[:-1], abs=1e-12)
    assert sum(ours) == pytest.approx(sum(theirs), abs=1e-12)


@pytest.mark.parametrize("react_to_shocks", [True, False])
def test_a_machine_that_is_repaired_still_counts_as_failed(make, react_to_shocks):
    class Repaired(Levels):
        def events(self, state):
            if state == (1,):
                yield 3.0, (0,)

    env = make(Repaired, failure_level=1, horizon=2, n_intervals=4, react_to_shocks=react_to_shocks)
    at_least_once = 1 - math.exp(-0.25 * 2)
    assert evaluate(FixedRatePolicy(env, 0.5), env).failure_probability == pytest.approx(at_least_once)
    for method, within in (("exact", 1e-6), ("simulation", 0.015)):
        score = evaluate(lambda observations: 0 * observations[:, :1], env, method=method)
        assert score.failure_probability == pytest.approx(at_least_once, abs=within)


def test_a_switch_that_changes_nothing_stays_off(make):
    class Idle(Levels):
        n_switches = 2

        def switch(self, state, on):
            return -1.0 * on[1], state

    env = make(Idle, n_intervals=3)
    assert OptimalPolicy(env).predict(env.reset()[0])[0][1:].tolist() == [-1, 1]
    assert solve(env).value == pytest.approx(solve("CBP-v0").value + 3, abs=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simulation", "rollout"])
@pytest.mark.usefixtures("few_importance_episodes")
def test_a_sampled_score_covers_the_exact_one(pump, method):
    env = gym.wrappers.RescaleAction(gym.make("Pump-v0"), np.float32(0), np.float32(1))
    exact, sampled = (
        evaluate(lambda seen: (pump_rule(seen).clip(-1, 1) + 1) / 2, env, method=each, episodes=600)
        for each in ("exact", method)
    )
    assert exact.value == pytest.approx(11.06733, abs=1e-5)
    assert sampled.value == pytest.approx(exact.value, abs=4 * sampled.error)
    assert sampled.cost == pytest.approx(exact.cost, abs=0.2)


def test_the_control_variate_leaves_the_optimum_almost_no_noise(pump):
    assert evaluate(OptimalPolicy("Pump-v0"), "Pump-v0", method="simulation", episodes=1000).error < 3e-4


@pytest.mark.slow
@pytest.mark.parametrize("mode", [{}, {"n_rates": 3}, {"react_to_shocks": False}])
@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.SAC])
def test_the_noise_of_rates_and_switches_is_integrated_over(pump, algorithm, mode):
    if algorithm is sb3.SAC and "n_rates" in mode:
        return pytest.skip("SAC has no discrete actions")
    env = gym.make("Pump-v0", horizon=5, n_intervals=5, **mode)
    model = algorithm("MlpPolicy", env, seed=0)
    for weights in model.policy.parameters():
        weights.data += 0.05
    exact = evaluate(model, env, deterministic=False)
    sampled = evaluate(model, env, deterministic=False, method="simulation")
    assert exact.method == "exact"
    assert exact.value == pytest.approx(sampled.value, abs=exact.error + 4 * sampled.error)


@pytest.mark.slow
@pytest.mark.parametrize("react_to_shocks", [True, False])
def test_true_values_meet_the_regret_identity_and_the_real_returns(pump, react_to_shocks):
    env = gym.make("Pump-v0", react_to_shocks=react_to_shocks)
    observations, weights = true_values(env, pump_rule).visits()
    best = true_values(env)
    losses = best.v(observations) - best.q(observations, pump_rule(observations))
    score = evaluate(pump_rule, env)
    assert weights @ losses == pytest.approx(score.attainable - score.value, abs=1e-3)

    envs = gym.make_vec("Pump-v0", 20_000, react_to_shocks=react_to_shocks)
    seen, _ = envs.reset(seed=0, options={"state": (6, True), "time_left": 4})
    truth = true_values(env, pump_rule, gamma=0.9).q(seen[:1], [[1, 1]]).item()
    returns, discounts, actions = np.zeros(20_000), np.ones(20_000), np.ones((20_000, 2))
    while discounts.any():
        seen, rewards, terminated, _, _ = envs.step(actions)
        returns += discounts * rewards
        discounts *= 0.9 * ~terminated
        actions = pump_rule(seen)
    assert truth == pytest.approx(returns.mean(), abs=4 * returns.std() / 20_000**0.5)


def test_a_large_systems_estimated_error_holds_and_its_thinned_values_say_theirs(make, monkeypatch):
    problem = make(Levels, revenue={"power": 2}, wear={"power": 1}, n_intervals=2).unwrapped.problem
    exact = SystemSolution(problem, 1e-8)
    monkeypatch.setattr(hjb, "MAX_PROVEN_STATES", 1)
    monkeypatch.setattr(hjb, "_KEPT_BYTES", 1)
    rough = SystemSolution(problem, 1e-3)
    assert abs(rough.value - exact.value) <= rough.error <= 1e-3
    times = np.linspace(0, 15, 61)
    with pytest.warns(UserWarning, match="may be off by") as said:
        miss = np.abs(rough.value_at((7,), times) - exact.value_at((7,), times)).max()
    assert miss <= float(str(said[0].message).split()[-1].rstrip("."))


@pytest.mark.slow
def test_three_machines_have_an_optimal_policy_and_no_attainable(make):
    env = make(Levels, base_rates=[1, 2, 0.5], failure_level=2, revenue={"demand": 1.5}, horizon=5)
    released = gym.make("CBP-Fleet-v0", base_rates=[1, 2, 0.5], failure_level=2, horizon=5)
    ours, theirs = (evaluate(OptimalPolicy(each), each) for each in (env, released))
    assert ours.attainable is None
    assert (ours.optimum, ours.value) == pytest.approx((theirs.optimum, theirs.value), abs=1e-3)


def test_a_reference_policy_refuses_states_that_it_does_not_know(make):
    with pytest.raises(InputError, match="show no state of the env"):
        evaluate(OptimalPolicy(make(Levels, failure_level=2)), make(Levels, failure_level=3))


@pytest.mark.slow
def test_the_commands_take_a_module_and_an_id(pump, cbp):
    rows = cbp("benchmark", "pump:Pump-v0", "--steps", 1, "--out", "out", "--json")["policies"]
    assert [(row["name"], row["method"]) for row in rows] == [
        (name, "exact") for name in ("fixed-rate", "optimal", "ppo", "sac")
    ]
    assert "The rates of ppo" in Path("out/report.html").read_text("utf-8")

    cbp("solve", "pump:Pump-v0", "--set", "flush_cost=0.1", "--out", "out")
    table = pd.read_csv("out/policy.csv").set_index(["state", "time_left"])
    assert table.loc[("State(level=0, hot=False)", 20), "value"] == pytest.approx(
        solve(gym.make("Pump-v0", flush_cost=0.1)).value
    )
    assert table.loc[[("State(level=0, hot=False)", 20), ("State(level=6, hot=False)", 20)], "switch_0"].tolist() == [
        0,
        1,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["random"], ["random", "--set", "n_rates=3"], ["optimal", "--noise", 0.5]])
def test_a_data_sets_true_value_is_its_mean_return(pump, cbp, flags):
    cbp(
        "dataset",
        "pump:Pump-v0",
        *flags,
        "--set",
        "n_intervals=8",
        "--episodes",
        2000,
        "--npz",
        "data.npz",
    )
    with np.load("data.npz") as arrays:
        returns = np.bincount(arrays["episode"], arrays["rewards"])
        assert arrays["behaviour_value_method"] == "exact"
        assert arrays["behaviour_value"] == pytest.approx(returns.mean(), abs=4 * returns.std() / 2000**0.5)


def test_a_saved_agent_scores_as_it_did(pump):
    model = train("ppo", "Pump-v0", steps=1, n_envs=16)
    save(model, "agent")
    assert evaluate(load("agent"), "Pump-v0").value == evaluate(model, "Pump-v0").value


@pytest.mark.slow
def test_workers_find_a_system_that_no_module_registers_and_a_changed_one_is_refused(make):
    def learner(task):
        task.make().step([0.0])
        return lambda observations: 0 * observations[:, :1]

    def run(cost):
        cbp_gym.register("Local-v0", type("Local", (Levels,), {"final_cost": lambda self, state: cost}))
        return compare({"mine": learner}, "Local-v0", seeds=2, steps=10, jobs=2, out="out").runs

    assert run(0)["value"].tolist() == pytest.approx([0.5**0.5 * 15] * 2, rel=2e-3)
    with pytest.raises(InputError, match="out"):
        run(1)
