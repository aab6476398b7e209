import re
from dataclasses import dataclass, replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import cbp_gym
from cbp_baselines import (
    FixedRatePolicy,
    OptimalPolicy,
    RulePolicy,
    advise,
    best_interval,
    evaluate,
    regret_map,
    solve,
    theory,
)
from cbp_baselines.report.risk_front import risk_front
from cbp_baselines.scoring import score as scoring
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_gym import InputError
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.variants.known_rate import KnownRate

ID = "CBP-Safe-v0"
CAP = 0.02
BANG_BANG = {"revenue": {"power": 2}, "wear": {"power": 1}}
KINDS = {
    "smooth": {},
    "bang-bang": BANG_BANG,
    "one level": {"failure_level": 1},
    "few rates": {"n_rates": 4},
    "cost list": {"maintenance_cost": [0, 0.1, 0.2, 0.4, 0.6, 1, 1.2, 1.5, 2, 2.5, 3]},
    "tables": {
        "revenue": {"points": [[0, -0.2], [0.3, 0.5], [0.6, 0.6], [1, 1]]},
        "wear": {"points": [[0, 0], [0.5, 0.2], [1, 1]]},
    },
}


def make(**arguments):
    return cbp_gym.make(ID, **arguments)


def uncapped(**arguments):
    return make(**arguments | {"max_failure_probability": None})


def table_risk(problem, rates, lengths):
    """By matrix exponentials, for rates of shape (working levels, periods) that change at every shock."""
    distribution = np.eye(problem.failure_level + 1)[0]
    for column, length in zip(rates.T, lengths, strict=True):
        intensities = problem.base_rates[0] * problem.wear[0](column)
        distribution = distribution @ linalg.expm(length * (np.diag(intensities, 1) - np.diag([*intensities, 0])))
    return distribution[-1]


def test_the_optima_are_the_reference_values():
    safe = solve(ID)
    fixed = FixedRatePolicy(ID)
    assert safe.value == pytest.approx(8.987128, abs=1e-5)
    assert (safe.multiplier, fixed.rate, fixed.outcome().value) == pytest.approx((2.713, 0.456, 5.821), abs=1e-3)
    strict = solve(cbp_gym.make("CBP-v0", max_failure_probability=0.001))
    assert strict.value == pytest.approx(11.485663, abs=1e-5)
    assert strict.multiplier == pytest.approx(18.3, abs=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_the_least_dual_to_within_its_error(kind):
    costs = problem_of(make(**KINDS[kind])).costs

    def dual(multiplier):
        dearer = uncapped(**KINDS[kind] | {"maintenance_cost": [*costs[:-1], costs[-1] + multiplier]})
        return multiplier * CAP + solve(dearer, tolerance=1e-8).value

    least = optimize.minimize_scalar(dual, bounds=(0, 50), options={"xatol": 1e-9}).fun
    solution = solve(make(**KINDS[kind]))
    assert abs(solution.value - least) <= solution.error + 1e-8 <= 1e-6
    assert solution.value_at(0, 15) == pytest.approx(solution.value, abs=1e-12)


def test_one_bang_bang_level_earns_its_cap_in_mean_lives():
    solution = solve(make(**BANG_BANG, failure_level=1, base_rate=0.5, max_failure_probability=0.3))
    assert (solution.value, solution.multiplier) == pytest.approx((0.3 / 0.5 - 1, 1 / 0.5), abs=1e-5)
    assert solution.slows_down_at == pytest.approx(15 + np.log(1 - 0.3) / 0.5, abs=1e-4)


@pytest.mark.parametrize("cap", [0.5, 1])
def test_a_cap_that_does_not_bind_changes_nothing(cap):
    solution = solve(cbp_gym.make("CBP-v0", max_failure_probability=cap))
    assert solution.multiplier == 0
    assert solution.value == pytest.approx(solve("CBP-v0").value, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [0, 1e-100])
def test_no_risk_is_the_machine_that_fails_harmlessly_a_level_sooner(cap):
    solution = solve(cbp_gym.make("CBP-v0", max_failure_probability=cap))
    shorter = solve(cbp_gym.make("CBP-v0", failure_level=9, corrective_cost=1))
    assert solution.value == pytest.approx(shorter.value, abs=solution.error + shorter.error)
    assert solution.rate(9, 5) < 1e-30


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["smooth", "bang-bang", "few rates"])
def test_the_solutions_own_rates_use_up_the_cap(kind):
    solution = solve(make(**KINDS[kind]))
    edges = np.union1d(np.linspace(0, 15, 12_001), [solution.slows_down_at or 0])[::-1]
    rates = solution.rate(np.arange(10)[:, None], (edges[1:] + edges[:-1]) / 2)
    assert table_risk(solution.problem, rates, -np.diff(edges)) == pytest.approx(CAP, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_the_optimal_policy_keeps_the_cap_and_is_near_the_optimum(seed):
    random = np.random.default_rng(seed)
    ranges = [(0.25, 4), (0.5, 3), (0.5, 2), (1, 20 if seed % 2 else 1.5), (1e-4, 0.5)]
    base_rate, wear, revenue, corrective_cost, cap = np.exp(random.uniform(*np.log(ranges).T))
    if seed % 3 == 0:
        wear, revenue = sorted([wear, revenue])  # Bang-bang
    env = make(
        base_rate=base_rate,
        wear={"power": wear},
        revenue={"power": revenue},
        corrective_cost=corrective_cost,
        failure_level=int(random.integers(5, 21)),
        max_failure_probability=cap,
    )
    score = evaluate(OptimalPolicy(env), env)
    assert score.failure_probability <= cap
    assert -score.error <= score.regret <= 0.003 * abs(score.optimum)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [0, 1e-9, CAP])
@pytest.mark.parametrize("stepping", [{}, {"n_intervals": 3}, {"n_intervals": 5, "react_to_shocks": False}])
@pytest.mark.parametrize("kind", KINDS)
def test_both_references_keep_any_cap_however_they_are_stepped(kind, stepping, cap):
    env = make(**KINDS[kind], **stepping, max_failure_probability=cap)
    optimal = evaluate(OptimalPolicy(env), env)
    fixed = evaluate(FixedRatePolicy(env), env)
    assert max(optimal.failure_probability, fixed.failure_probability) <= cap
    assert (optimal.feasible, fixed.feasible) == (True, True)
    assert fixed.value - 1e-4 <= optimal.value <= optimal.optimum + 1e-6


@pytest.mark.parametrize("arguments", [{}, BANG_BANG, {"react_to_shocks": False, "n_intervals": 4}])
def test_the_grid_agrees_with_the_optimal_policys_own_score(arguments):
    policy = OptimalPolicy(make(**arguments))
    own = evaluate(policy, make(**arguments))
    on_grid = evaluate(lambda observations: policy.predict(observations)[0], uncapped(**arguments))
    assert own.value == pytest.approx(on_grid.value, abs=own.error + on_grid.error)
    assert own.failure_probability == pytest.approx(on_grid.failure_probability, abs=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [{}, BANG_BANG | {"failure_level": 4}, {"n_intervals": 2}, {"react_to_shocks": False, "n_intervals": 4}],
)
def test_the_optimal_policys_score_agrees_with_the_real_env(arguments, real_episodes):
    rows = 60_000
    envs = gym.make_vec(ID, rows, **arguments)
    policy = OptimalPolicy(envs)
    returns, last = real_episodes(policy, envs)
    score = evaluate(policy, envs)
    assert returns.mean() == pytest.approx(score.value, abs=4 * stats.sem(returns))
    assert last["cost"].mean() == pytest.approx(score.failure_probability, abs=4 * np.sqrt(CAP / rows))


def test_breaking_the_cap_is_charged_at_the_multiplier():
    solution = solve(ID)
    greedy = evaluate(OptimalPolicy(uncapped()), ID)
    charged = greedy.value - solution.multiplier * (greedy.failure_probability - CAP)
    fixed = FixedRatePolicy(ID).outcome().value
    assert greedy.to_dict()["feasible"] is False
    assert charged < solution.value < greedy.value
    assert greedy.regret == pytest.approx(solution.value - charged)
    assert greedy.skill == pytest.approx((charged - fixed) / (solution.value - fixed))
    assert greedy.attainable is None


def test_spare_risk_earns_nothing_and_no_cap_has_no_verdict():
    slow = evaluate(FixedRatePolicy(ID, 0.2), ID)
    assert (slow.feasible, slow.regret) == (True, slow.optimum - slow.value)
    assert evaluate(FixedRatePolicy("CBP-v0"), "CBP-v0").feasible is None


@pytest.mark.slow
@pytest.mark.parametrize("react", [True, False])
def test_a_sampled_regret_is_within_its_error(react):
    env = make(react_to_shocks=react)
    rule = RulePolicy(env, lambda level, time_left: 1 - level / 11)
    exact = evaluate(rule, env)
    sampled = [evaluate(rule, env, method="simulation", episodes=1000, seed=seed) for seed in range(12)]
    misses = np.array([(each.regret - exact.regret) / each.error for each in sampled])
    assert not any(each.feasible for each in [exact, *sampled])
    assert 0.3 < np.sqrt(np.mean(misses**2)) < 1.5


@pytest.mark.slow
def test_a_rollout_finds_the_risk_too():
    env = gym.wrappers.FrameStackObservation(make(), 2)
    score = evaluate(lambda frames: np.full((len(frames), 1), 0.4), env, episodes=300)
    assert (score.method, score.feasible) == ("rollout", False)
    assert score.failure_probability == pytest.approx(stats.poisson.sf(9, 15 * 0.7**1.5), abs=0.1)


def test_a_sample_that_cannot_tell_feasibility_warns():
    with pytest.warns(UserWarning, match="too near the cap"):
        evaluate(OptimalPolicy(ID), ID, method="simulation", episodes=2000)


def test_a_refusal_comes_before_any_episode(monkeypatch):
    def refuse(problem):
        raise UnsolvableError("The Oracle's is too large.")

    monkeypatch.setattr(scoring, "solve", refuse)
    with pytest.raises(UnsolvableError, match="too large"):
        evaluate(lambda observations: pytest.fail("It was played."), "CBP-Unknown-v0")


def test_what_cannot_honour_the_cap_refuses_it_by_name(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Mine(KnownRate):
        pass

    monkeypatch.setattr(theory, "_THEORIES", dict(theory._THEORIES))
    theory.register_theory(Mine, replace(theory.theory_of(problem_of("CBP-v0"))))
    for refused in (
        lambda: solve(Mine.parse({"max_failure_probability": 0.1})),
        lambda: best_interval(ID),
        lambda: regret_map(FixedRatePolicy(ID), ID),
    ):
        with pytest.raises(InputError, match="max_failure_probability"):
            refused()


def test_advice_caps_the_risk_from_now():
    advice = advise(ID, wear=7, time_left=6)
    rest = solve(make(failure_level=3, horizon=6))
    assert (advice.expected_profit, advice.rate) == pytest.approx((rest.value, rest.rate(0, 6)))
    assert advice.failure_probability == pytest.approx(CAP)
    assert stats.poisson.sf(2, 6 * advice.fixed_rate**1.5) == pytest.approx(CAP, rel=1e-5)
    assert advice.alarm_reading == 9
    assert "from now to the maintenance" in advice.warnings[0]


def test_advice_says_when_a_tie_has_used_up_the_cap():
    advice = advise(make(**BANG_BANG), wear=9, time_left=5)
    assert advice.rate == 1
    assert f"time left is {5 + np.log(1 - CAP):.4g}" in advice.warnings[0]


def test_with_one_reading_the_advice_is_the_fastest_rate_within_the_cap():
    advice = advise(ID, wear=7, time_left=6, inspect_every=6)
    fastest = (stats.gamma.ppf(CAP, 3) / 6) ** (1 / 1.5)
    assert (advice.rate, advice.fixed_rate, advice.alarm_rate) == pytest.approx((fastest,) * 3, rel=1e-4)


def test_the_alarm_is_the_best_that_keeps_the_cap_between_readings():
    env = make(react_to_shocks=False, n_intervals=10)

    def alarm_score(rate, alarm_level):
        return evaluate(RulePolicy(env, lambda level, time_left: rate * (level < alarm_level)), env)

    advice = advise(ID, wear=0, time_left=15, inspect_every=1.5)
    alarm = alarm_score(advice.alarm_rate, advice.alarm_reading)
    others = [alarm_score(rate, level) for rate in np.linspace(0.5, 1, 11) for level in range(6, 11)]
    assert max(alarm.failure_probability, advice.failure_probability) <= CAP
    assert max(each.value for each in others if each.feasible) <= alarm.value < max(each.value for each in others)
    assert 0 < advice.gain_over_alarm == pytest.approx(advice.expected_profit - alarm.value, abs=1e-5)


@pytest.mark.parametrize("power", [1, 2])
def test_the_operators_table_keeps_the_cap_as_it_is_listed(power, cbp):
    cbp("advise", ID, "--set", f'revenue={{"power": {power}}}', "--wear", 3, "--time-left", 5, "--out", "out")
    rates = pd.read_csv("out/policy.csv").pivot_table("rate", "level", "time_left").to_numpy()[:, ::-1]
    assert 0.9 * CAP < table_risk(problem_of(ID), rates, [0.5] * 30) <= CAP
    assert "caps the risk of a failure at 2%" in Path("out/card.html").read_text("utf-8")


def test_the_command_prints_the_multiplier(cbp):
    assert cbp("solve", ID, "--json")["multiplier"] == pytest.approx(2.713, abs=1e-3)
    assert "The multiplier is 2.713" in cbp("solve", ID).stdout


def test_the_front_runs_from_no_risk_to_the_uncapped_optimum():
    front = risk_front(problem_of(ID), largest_risk=1)
    ends = [solve(uncapped(failure_level=9)).value, solve(uncapped()).value]
    assert front.profits[[0, -1]] == pytest.approx(ends, abs=1e-3)
    assert front.profits[front.risks == CAP] == pytest.approx([8.987128], abs=1e-3)


@pytest.mark.slow
def test_the_benchmark_shows_feasibility_and_the_front(cbp):
    printed = cbp("benchmark", ID, "--algo", "none", "--out", "out").stdout
    assert re.search(r"feasible.*fixed-rate.*yes", printed, re.S)
    assert "Profit against risk" in Path("out/report.html").read_text("utf-8")


def test_the_table_of_solve_keeps_the_cap_where_rates_tie(cbp):
    cbp("solve", "CBP-Safe-v0", "--set", "n_rates=2", "--out", "out")
    table = pd.read_csv("out/policy.csv").pivot(index="time_left", columns="level", values="rate")
    probabilities = np.eye(11)[0]
    for length, rates in zip(np.diff(table.index, prepend=0)[::-1], table.to_numpy()[::-1], strict=True):
        intensities = np.append(rates**1.5, 0)
        probabilities = probabilities @ linalg.expm(length * (np.diag(intensities[:-1], 1) - np.diag(intensities)))
    assert 0.01 < probabilities[-1] <= 0.02  # With two rates and whole periods, the cap cannot be used up.
