"""Plans, alarms and optima for a machine that is read now and then, against episodes of the real env."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, stats

import cbp_gym
from cbp_baselines import OptimalPolicy, advise, evaluate, solve
from cbp_baselines.optimum import attainable_optimum
from cbp_baselines.policies.optimal import has_optimal_policy
from cbp_baselines.solvers.bayes.periodic import PeriodicBayes
from cbp_baselines.solvers.inspections import Inspections
from cbp_baselines.solvers.known.periodic import PeriodicKnownRate
from cbp_baselines.solvers.rates.shock_law import count_probabilities, failure_risk, uptime_share
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_baselines.theory import theory_of
from cbp_gym.envs.unwrapping import problem_of
from cbp_gym.errors import InputError
from cbp_gym.model.spaces import to_actions
from cbp_gym.model.starts import Start

KNOWN = "CBP-v0"
UNKNOWN = "CBP-Unknown-v0"
both_rates = pytest.mark.parametrize("name", [KNOWN, UNKNOWN])
EPISODES = 20_000


def problem_with(name, **arguments):
    return problem_of(cbp_gym.make(name, **arguments))


def plan_of(problem, start, inspect_every=None):
    return theory_of(problem).plan(problem, start, inspect_every)


def random_case(name, seed):
    """An env's arguments, and a state in it."""
    rng = np.random.default_rng(seed)
    arguments = {
        "failure_level": int(rng.integers(4, 14)),
        "wear": {"power": [0.5, 1, 2, 3][seed % 4]},
        "corrective_cost": float(rng.choice([2, 5, 30])),
    }
    if name == UNKNOWN:
        arguments["prior_cv"] = float(rng.choice([0.1, 0.5, 1.2]))
    level = int(rng.integers(arguments["failure_level"]))
    return arguments, Start((level,), rng.uniform(2, 15), rng.uniform(0, 6) if name == UNKNOWN else 0.0)


def play(name, arguments, start, rule, episodes=EPISODES):
    """The profits and the failures of `rule(state, step)`, which gives rates of shape (rows, 1)."""
    problem = problem_with(name, **arguments)
    envs = gym.make_vec(name, num_envs=episodes, **arguments)
    options = {"level": start.levels[0], "time_left": start.time_left}
    if problem.prior:
        options["exposure"] = start.exposure
    observations, _ = envs.reset(seed=1, options=options)
    profits = np.zeros(episodes)
    failed = np.zeros(episodes, bool)
    running = np.ones(episodes, bool)
    step = 0
    while running.any():
        rates = rule(problem.decode(observations), step)
        observations, rewards, ended, _, info = envs.step(to_actions(problem, rates))
        profits += rewards * running
        failed |= running & (info["level"].ravel() == problem.failure_level)
        running &= ~ended
        step += 1
    return profits, failed


def assert_mean(samples, expected):
    assert samples.mean() == pytest.approx(expected, abs=4 * samples.std() / samples.size**0.5 + 1e-6)


def assert_risk(failed, risk):
    assert stats.binomtest(int(failed.sum()), failed.size, risk).pvalue > 1e-4, (failed.mean(), risk)


@pytest.mark.parametrize("shape", [0.05, 1, 1.5, 30])
def test_the_closed_forms_are_the_negative_binomials(shape):
    def law(shocks):
        return stats.nbinom(shape, shape / (shape + shocks))

    shocks = np.array([7.0])
    assert count_probabilities(shape, 12, shocks)[0] == pytest.approx(law(7).pmf(np.arange(12)))
    assert failure_risk(shape, 5, shocks) == pytest.approx(law(7).sf(4))
    assert uptime_share(shape, 5, shocks) == pytest.approx(integrate.quad(lambda part: law(7 * part).cdf(4), 0, 1)[0])


@pytest.mark.slow
@pytest.mark.parametrize(("intervals", "reference"), [(30, 11.7745), (5, 11.2584)])
def test_the_periodic_bayes_optimum_is_met_and_earned(intervals, reference):
    arguments = {"react_to_shocks": False, "n_intervals": intervals}
    problem = problem_with(UNKNOWN, **arguments)
    found = attainable_optimum(problem)
    assert found.value == pytest.approx(reference, abs=1e-3)
    assert found.error < 1e-3
    assert has_optimal_policy(problem)
    policy = OptimalPolicy(problem)
    assert_mean(play(UNKNOWN, arguments, Start((0,), 15), lambda state, _: policy.rates(state))[0], found.value)
    score = evaluate(policy, problem)
    assert score.value == pytest.approx(score.attainable, abs=4 * score.error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_error_of_the_periodic_bayes_optimum_holds(seed):
    arguments, _ = random_case(UNKNOWN, seed)
    problem = problem_with(UNKNOWN, react_to_shocks=False, n_intervals=seed + 2, **arguments)
    found = attainable_optimum(problem)
    finer = PeriodicBayes(problem, np.full(problem.n_intervals, problem.interval), fineness=11)
    assert abs(found.value - finer.new_values[0]) <= found.error


@pytest.mark.parametrize("arguments", [{}, {"n_rates": 3}, {"revenue": {"demand": 0.6}}])
def test_a_narrow_prior_is_a_known_rate(arguments):
    arguments = {"react_to_shocks": False, "n_intervals": 6, **arguments}
    known = attainable_optimum(problem_with(KNOWN, **arguments))
    unknown = attainable_optimum(problem_with(UNKNOWN, prior_cv=1e-8, **arguments))
    assert abs(unknown.value - known.value) <= unknown.error + known.error
    assert unknown.values == pytest.approx(known.values, abs=5e-3)


def test_a_shown_rate_has_no_periodic_optimum():
    problem = problem_with(UNKNOWN, react_to_shocks=False, observe_base_rate=True)
    assert attainable_optimum(problem) is None
    assert not has_optimal_policy(problem)
    with pytest.raises(InputError, match="must be hidden"):
        OptimalPolicy(problem)


@pytest.mark.slow
@both_rates
@pytest.mark.parametrize("seed", range(4))
def test_a_plan_keeps_the_envs_own_decision_times(name, seed):
    arguments, start = random_case(name, seed)
    arguments |= {"react_to_shocks": False, "n_intervals": 5}
    problem = problem_with(name, **arguments)
    plan = plan_of(problem, start)
    policy = OptimalPolicy(problem)
    profits, failed = play(
        name, arguments, start, lambda state, step: policy.rates(state) if step else np.tile(plan.rates, (EPISODES, 1))
    )
    assert plan.next_reading == pytest.approx(start.time_left % 3)
    assert_mean(profits, plan.profit)
    assert_risk(failed, plan.failure_probability)


@both_rates
@pytest.mark.parametrize("seed", range(4, 8))
def test_a_plan_and_its_alarm_earn_what_they_say_under_periodic_readings(name, seed):
    """The env has 11 steps and every third starts with a reading, so the last period is short."""
    arguments, start = random_case(name, seed)
    start = replace(start, exposure=min(start.exposure, start.time_left))
    arguments |= {"react_to_shocks": False, "n_intervals": 11, "horizon": start.time_left}
    problem = problem_with(name, **arguments)
    plan = plan_of(problem, start, 3 * problem.interval)
    solver = PeriodicBayes if problem.prior else PeriodicKnownRate
    solution = solver(problem, problem.interval * np.array([3, 3, 3, 2]))
    readings = {}

    def last_reading(state, step):
        return readings.setdefault(step // 3, state)

    def optimal(state, step):
        if step < 3:
            return np.tile(plan.rates, (EPISODES, 1))
        return solution.period_rates(np.full(EPISODES, step // 3), last_reading(state, step))[:, None]

    profits, failed = play(name, arguments, start, optimal)
    assert_mean(profits, plan.profit)
    assert_risk(failed, plan.failure_probability)
    _, failed = play(name, arguments, start, lambda state, step: np.tile(plan.rates * (step < 3), (EPISODES, 1)))
    assert_risk(failed, plan.risk_before_next_reading)

    readings.clear()
    profits, _ = play(
        name, arguments, start, lambda *now: plan.alarm_rate * (last_reading(*now).level < plan.alarm_level)
    )
    assert_mean(profits, plan.alarm_profit)
    assert plan.fixed_profit <= plan.alarm_profit <= plan.profit


@pytest.mark.slow
@both_rates
@pytest.mark.parametrize("seed", range(8, 12))
def test_a_plan_and_its_alarm_earn_what_they_say_under_continuous_monitoring(name, seed):
    arguments, start = random_case(name, seed)
    plan = plan_of(problem_with(name, react_to_shocks=False, **arguments), start, 0)
    assert plan.next_reading is None
    assert plan.risk_before_next_reading is None
    profits, _ = play(name, arguments, start, lambda state, _: plan.alarm_rate * (state.level < plan.alarm_level))
    assert_mean(profits, plan.alarm_profit)
    arguments["n_intervals"] = 200
    policy = OptimalPolicy(problem_with(name, **arguments))
    profits, failed = play(name, arguments, start, lambda state, _: policy.rates(state), episodes=8000)
    assert_mean(profits, plan.profit)
    assert_risk(failed, plan.failure_probability)


@pytest.mark.parametrize("inspect_every", [None, 0, 0.05])
@pytest.mark.parametrize(("name", "law"), [(KNOWN, stats.poisson(0.3)), (UNKNOWN, stats.nbinom(1, 1 / 1.3))])
def test_a_tiny_risk_is_not_zero(name, law, inspect_every):
    """With no extra cost, a failure this near the maintenance is not worth slowing down for."""
    problem = problem_with(name, corrective_cost=1, preventive_cost=1, wear={"power": 0.5})
    plan = plan_of(problem, Start((0,), 0.3), inspect_every)
    assert plan.failure_probability == pytest.approx(law.sf(9), rel=0.02, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(("inspect_every", "accuracy"), [(None, 0.1), (5, 1e-3)])
def test_a_small_risk_holds_at_many_levels(inspect_every, accuracy):
    """A failure costs nothing, and wear is cheapest at the top rate, so that rate is held throughout."""
    arguments = {"failure_level": 200, "prior_mean": 5, "prior_cv": 0.25, "wear": {"power": 0.25}, "corrective_cost": 1}
    plan = plan_of(problem_with(UNKNOWN, **arguments), Start((0,), 15), inspect_every)
    assert plan.failure_probability == pytest.approx(stats.nbinom(16, 16 / (16 + 75)).sf(199), rel=accuracy, abs=0)
    assert not plan.warnings


def test_on_a_bang_bang_machine_an_alarm_earns_the_whole_gain():
    plan = plan_of(problem_with("CBP-BangBang-v0"), Start((2,), 12))
    assert plan.alarm_level == 9
    assert plan.alarm_profit == pytest.approx(plan.profit, abs=1e-5)


@both_rates
def test_one_reading_is_a_fixed_rate(name):
    plan = plan_of(problem_with(name), Start((4,), 6, 3), inspect_every=100)
    assert plan.next_reading == 6
    assert plan.profit == pytest.approx(plan.fixed_profit, abs=1e-8)
    assert plan.risk_before_next_reading == pytest.approx(plan.failure_probability)
    assert plan.alarm_level == 10


@pytest.mark.slow
@both_rates
def test_a_million_readings_are_all_but_continuous_and_say_what_was_skipped(name):
    problem = problem_with(name)
    start = Start((5,), 10, 4)
    plan = plan_of(problem, start, 1e-5)
    continuous = plan_of(problem, start, 0)
    assert "of the 1,000,000" in plan.warnings[0]
    assert plan.next_reading == 1e-5
    assert plan.profit == pytest.approx(continuous.profit, abs=5e-3)
    assert plan.failure_probability == pytest.approx(continuous.failure_probability, rel=0.03)
    assert plan.alarm_profit == pytest.approx(continuous.alarm_profit, abs=1e-3)


@pytest.mark.parametrize("most", [1, 50, 5000])
def test_skipping_readings_keeps_the_first_and_moves_none(most):
    lengths = Inspections(time_left=1000.6, first=0.25, spacing=1).lengths(most)
    assert lengths[0] == 0.25
    assert lengths[1:-1] == pytest.approx(np.rint(lengths[1:-1]))
    assert lengths.sum() == pytest.approx(1000.6)
    assert lengths.size <= 1.2 * most + 5


@pytest.mark.slow
@both_rates
@pytest.mark.parametrize("inspect_every", [None, 4])
def test_a_schedule_is_the_plans_of_its_states(name, inspect_every):
    problem = problem_with(name)
    schedule = theory_of(problem).schedule(problem, inspect_every)
    assert schedule.rates.shape == (10, schedule.time_left.size)
    assert schedule.value == pytest.approx(plan_of(problem, Start((0,), 15), inspect_every).profit)
    plan = plan_of(problem, Start((7,), schedule.time_left[2], 7), inspect_every)
    assert schedule.rates[7, 2] == pytest.approx(plan.rates[0], abs=0.01)
    if inspect_every:
        assert schedule.time_left == pytest.approx([15, 11, 7, 3])
    else:
        assert schedule.value == solve(problem).value


@both_rates
def test_the_values_of_many_horizons_are_those_of_each(name):
    problem = problem_with(name)
    horizons = np.array([21, 0.7, 7, 0.2, 9])
    plans = [plan_of(replace(problem, horizon=horizon), Start((0,), horizon), 0.7) for horizon in horizons]
    values = theory_of(problem).inspected_values(problem, 0.7, horizons)
    assert values == pytest.approx([plan.profit for plan in plans], abs=1e-3)
    with pytest.raises(UnsolvableError, match="too many"):
        theory_of(problem).inspected_values(problem, 1e-7, np.array([15]))


@both_rates
def test_a_failed_machine_stays_off(name):
    plan = plan_of(problem_with(name), Start((10,), 5, 3), 2)
    assert (plan.rates[0], plan.profit, plan.alarm_profit, plan.risk_before_next_reading) == (0, -5, -5, 1)


def test_a_fleet_refuses_a_spacing():
    with pytest.raises(InputError, match="not to a fleet"):
        plan_of(problem_with("CBP-Fleet-v0"), Start((1, 2), 5), 1)


def test_a_plan_of_two_arguments_serves_the_problems_own_monitoring():
    problem = problem_with(KNOWN)
    theory = replace(theory_of(problem), plan=lambda problem, start: start.time_left)
    assert theory.plan(problem, Start((1,), 5), None) == theory.plan(problem, Start((1,), 5)) == 5
    with pytest.raises(InputError, match="takes no inspect_every"):
        theory.plan(problem, Start((1,), 5), 1)


def test_where_waiting_earns_no_more_it_runs_now():
    curves = {"wear": {"power": 0.5}, "revenue": {"power": 1}}
    env = cbp_gym.make("CBP-v0", failure_level=40, base_rate=4, n_rates=2, corrective_cost=50, **curves)
    with_time_to_spare, last_chance = (advise(env, wear=18, time_left=left, inspect_every=3) for left in (15, 3))
    assert with_time_to_spare.rate == last_chance.rate == 1
