import itertools
import json
import math
import warnings
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from cbp_baselines import FixedRatePolicy, OptimalPolicy, evaluate, optimum, solve, stored_optima, upper_bound
from cbp_baselines.fleets import exact, snapshots
from cbp_baselines.fleets.concave import ConcaveSharing
from cbp_baselines.fleets.exact import FleetSolution, FleetWork
from cbp_baselines.fleets.joint_levels import JointLevels
from cbp_baselines.fleets.rhs import general_profit_rule, profit_rule
from cbp_baselines.fleets.sharing import GeneralProfits
from cbp_gym import InputError, make
from cbp_gym.envs.unwrapping import problem_of

ID = "CBP-Fleet10-v0"
SIX = {"base_rates": [1.5, 0.5] * 3, "demand": 4.5}


def tuned_fleet(random, size, **arguments):
    """A fleet that one of the tuned paths takes."""
    top = random.uniform(0.5, 2)
    if random.random() < 0.5:
        power = random.choice([1.1, 1.5, 2, 3, 10, random.uniform(1.1, 4)])
        wear = [{"power": power, "scale": random.choice([0.7, 1]) / top**power} for _ in range(size)]
    else:
        curves = [{"power": 0.4}, {"power": 1}, {"points": [[0, 0], [0.4 * top, 0.7], [top, 1]]}]
        wear = [curves[index] for index in random.integers(len(curves), size=size)]
        arguments["n_rates"] = [None, None, 2, 5][random.integers(4)]
    penalty = random.uniform(0.5, 2)
    return problem_of(
        make(
            ID,
            base_rates=random.choice([0.5, 1.5], size),
            wear=wear,
            max_rate=top,
            demand=top * random.choice([0, 1, size, *random.uniform(0, 1.1 * size, 6)]),
            penalty=penalty,
            bonus=penalty * random.choice([0, 1, *random.random(2)]),
            **arguments,
        )
    )


def random_prices(random, fleet, states):
    """Shape (machines, states), with some free wear and some failed machines."""
    prices = 10 ** random.uniform(-2, 1, (fleet.machines, states))
    draws = random.random(prices.shape)
    return np.select([draws < 0.1, draws < 0.2], [0, np.inf], prices)


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(exact, "MAX_SMALL_STATES", 0)


@pytest.fixture
def slow_fleet(all_large, monkeypatch):
    """A tiny fleet that counts as slow, and that this process has not solved."""
    monkeypatch.setattr(exact, "_QUICK_SECONDS", 0)
    monkeypatch.setattr(optimum, "_last_slow", [])
    return make(ID, base_rates=[1, 2], demand=1.4, failure_level=4)


def test_joint_levels_number_each_sorted_combination_once():
    kinds = [[1], [0, 3, 4], [2, 5]]
    joint = JointLevels(3, kinds)
    levels = np.array(list(itertools.product(range(4), repeat=6)))
    in_order = levels.copy()
    for kind in kinds:
        in_order[:, kind] = np.sort(levels[:, kind], axis=1)
    index, after_shock = joint.index_and_after_shock(levels)
    assert np.unique(index).tolist() == list(range(4 * 20 * 10))
    assert (joint.levels(index) == in_order).all()
    for machine, shock in enumerate(np.eye(6, dtype=int)):
        assert (after_shock[:, machine] == joint.index(np.minimum(levels + shock, 3))).all()
    assert ((after_shock > index[:, None]) == (levels < 3)).all()


@pytest.mark.slow
def test_the_tuned_profits_equal_the_general_ones():
    random = np.random.default_rng(0)
    for _ in range(150):
        fleet = tuned_fleet(random, random.choice([1, 3, 6]))
        prices = random_prices(random, fleet, 200)
        rule = profit_rule(fleet, 1e-11)
        assert not isinstance(rule.write, GeneralProfits)
        tuned, general = np.empty((2, 200))
        rule.write(prices, tuned)
        GeneralProfits(fleet, 1e-11)(prices, general)
        assert tuned == pytest.approx(general, abs=1e-9)


def test_the_rates_for_concave_wear_are_allowed_and_earn_the_best_profit():
    random = np.random.default_rng(1)
    fleets = [tuned_fleet(random, random.choice([1, 3, 6])) for _ in range(100)]
    for fleet in (each for each in fleets if each.wear[0].is_concave):
        prices = random_prices(random, fleet, 200)
        rates = ConcaveSharing(fleet).rates(prices.T)
        best = np.empty(200)
        GeneralProfits(fleet, 1e-11)(prices, best)
        has_failed = np.isinf(prices.T)
        costs = np.where(has_failed, 0, prices.T) * fleet.wear_at(rates)
        assert (rates[has_failed] == 0).all()
        assert fleet.revenue(rates.sum(axis=1)) - costs.sum(axis=1) == pytest.approx(best, abs=1e-9)
        if fleet.n_rates:
            steps = rates / fleet.max_rate * (fleet.n_rates - 1)
            assert steps == pytest.approx(steps.round())


@pytest.mark.slow
def test_the_large_solver_is_within_its_error_of_the_general_one_at_any_state_and_time(monkeypatch):
    random = np.random.default_rng(2)
    for _ in range(12):
        fleet = tuned_fleet(random, 3, failure_level=int(random.integers(1, 6)), horizon=random.uniform(1, 20))
        monkeypatch.setattr(exact, "MAX_SMALL_STATES", math.inf)
        general = FleetSolution(fleet, 1e-5, general_profit_rule(fleet, 1e-10))
        monkeypatch.setattr(exact, "MAX_SMALL_STATES", 0)
        large = FleetSolution(fleet, 1e-3)
        levels = random.integers(fleet.failure_level + 1, size=(2000, 3))
        times = fleet.horizon * random.random(2000) ** 2
        assert large.error <= 1e-3
        assert large.value == pytest.approx(general.value, abs=large.error + general.error)
        assert large.value_at(levels, times) == pytest.approx(
            general.value_at(levels, times), abs=large.error + general.error
        )


@pytest.mark.slow
def test_six_machines_meet_their_reference_value_and_their_policy_earns_it(real_episodes):
    env = make(ID, **SIX)
    solution = solve(env)
    assert solution.value == pytest.approx(-6.40318, abs=1e-4)
    assert solution.error <= 1e-3
    policy = OptimalPolicy(env)
    score = evaluate(policy, env)
    assert not score.optimum_is_bound
    assert 0 < score.gap < 0.2
    returns = real_episodes(policy, gym.make_vec(ID, 4000, **SIX))[0]
    assert returns.mean() == pytest.approx(score.value, abs=3.5 * returns.std() / returns.size**0.5)


@pytest.mark.slow
def test_many_machines_with_equal_bonus_and_penalty_are_separate_machines():
    solution = solve(make(ID, base_rates=[1] * 25 + [2] * 3, demand=20, bonus=1, failure_level=3, horizon=4))
    slow, fast = (
        solve(make("CBP-v0", base_rate=rate, revenue={"power": 1}, failure_level=3, horizon=4)) for rate in (1, 2)
    )
    assert solution.value == pytest.approx(25 * slow.value + 3 * fast.value - 20 * 4, abs=solution.error + 28e-6)


def test_too_few_snapshots_for_the_tolerance_give_a_warning(all_large, monkeypatch):
    monkeypatch.setattr(snapshots, "_MAX_TABLE_BYTES", 0)
    fleet = problem_of(make(ID, base_rates=[1, 2], demand=1.4))
    solution = FleetSolution(fleet, 1e-5)
    assert solution.error <= 1e-5
    with warnings.catch_warnings(action="error"):
        assert solution.value_at([0, 0], 15) == pytest.approx(solution.value)
    with pytest.warns(UserWarning, match="may be off by"):
        solution.value_at([0, 9], 0.1)


def test_the_shipped_optimum_belongs_to_its_id_and_to_no_other_arguments():
    (document,) = stored_optima.shipped()
    assert document["command"] == f"cbp solve {ID}"
    assert document["problem"]["arguments"] == problem_of(ID).in_continuous_time.to_arguments()
    assert document["value"] == pytest.approx(-10.312, abs=2e-4)
    assert document["error"] <= 1e-3
    assert optimum.optimum_or_bound(problem_of(make(ID, n_intervals=7))).value == document["value"]
    assert optimum.optimum_or_bound(problem_of(make(ID, bonus=0.31))).is_bound


def test_a_slow_fleet_is_scored_against_the_bound_until_it_is_solved(slow_fleet):
    policy = FixedRatePolicy(slow_fleet)
    with pytest.warns(UserWarning, match=r"Call solve\(env\) or run `cbp solve`"):
        before = evaluate(policy, slow_fleet)
    assert before.optimum_is_bound
    assert before.optimum == upper_bound(slow_fleet)

    solution = solve(slow_fleet)
    assert solve(slow_fleet) is solution
    for _ in ("in this process", "in a later one"):
        with warnings.catch_warnings(action="error"):
            after = evaluate(policy, slow_fleet, method="simulation")
        assert (after.optimum, after.optimum_is_bound) == (solution.value, False)
        assert after.value == pytest.approx(before.value, abs=4 * after.error)
        optimum._last_slow.clear()


@pytest.mark.parametrize(
    "damage",
    [b"", b"[]", b'{"format_version": 1}', {"value": None}, {"value": math.nan}, {"value": -9.0}, {"problem": {}}],
)
def test_a_damaged_stored_optimum_is_not_used(damage, slow_fleet):
    solve(slow_fleet)
    optimum._last_slow.clear()
    (path,) = Path("cache").rglob("*.json")
    if isinstance(damage, dict):
        damage = json.dumps(json.loads(path.read_text()) | damage).encode()
    path.write_bytes(damage)
    assert optimum.optimum_or_bound(problem_of(slow_fleet)).is_bound


def test_a_stored_optimum_serves_the_same_machines_in_any_order(slow_fleet):
    assert not optimum.optimum_or_bound(problem_of(make(ID, base_rates=[0.5] * 5 + [1.5] * 5))).is_bound
    problem = problem_of(slow_fleet).with_arguments(
        {"base_rates": [0.5, 1, 2], "wear": [{"power": 2}] * 2 + [{"power": 3}]}
    )
    stored_optima.store(SimpleNamespace(problem=problem.in_continuous_time, value=-3.0, error=1e-4))
    for base_rates, is_found in [([1, 0.5, 2], True), ([2, 1, 0.5], False)]:
        other = problem.with_arguments({"base_rates": base_rates}).in_continuous_time
        assert (stored_optima.find(other, bound=None, least=None) is not None) == is_found


def test_a_solution_survives_a_cache_that_cannot_be_written(slow_fleet):
    Path("cache").write_text("a file in the folder's place")
    with pytest.warns(UserWarning, match="CBP_CACHE_DIR"):
        solution = solve(slow_fleet)
    assert optimum.optimum_or_bound(problem_of(slow_fleet)) is solution


@pytest.mark.parametrize(
    ("arguments", "estimate"),
    [
        ({"base_rates": [1.5, 0.5] * 6}, r"64,128,064 joint levels .* about \d+ minutes and [\d.]+ GB"),
        ({"n_rates": 11}, r"about \d+ (minutes|hours), over the limit of 10 minutes"),
        ({"base_rates": [1.5, 0.5] * 50}, r"about [\d,.e+]+ years"),
    ],
)
def test_a_long_solve_is_refused_with_its_estimate_and_a_remedy(arguments, estimate):
    with pytest.raises(InputError, match=f"{estimate}.*upper_bound"):
        solve(make(ID, **arguments))


def test_a_small_fleet_is_refused_only_by_its_pace(monkeypatch):
    wear = [{"power": 0.5}] * 11 + [{"power": 2}]
    env = make("CBP-Fleet-v0", base_rates=np.linspace(0.1, 0.32, 12), wear=wear, failure_level=1, demand=7.5, horizon=2)
    assert solve(env).value == pytest.approx(-22.196484, abs=1e-3)
    monkeypatch.setattr(exact, "_TRIAL_SECONDS", 1e-3)
    monkeypatch.setenv("CBP_SOLVER_MINUTES", "1e-6")
    with pytest.raises(InputError, match=r"4,096 joint levels .* would take about"):
        solve(env, tolerance=1e-5)


def test_a_score_does_not_wait_for_many_machines_with_few_joint_levels():
    assert optimum.awaits_solve(problem_of(make(ID, base_rates=[1] * 30, failure_level=3, demand=20.5, n_rates=3)))


def test_a_tolerance_that_is_out_of_reach_is_refused_before_any_step(monkeypatch):
    monkeypatch.setattr(exact, "RightHandSide", None)
    with pytest.raises(InputError, match="larger tolerance"):
        solve(make(ID, base_rates=[1.5, 0.5] * 4), tolerance=1e-10)


def test_advice_does_not_solve_for_a_table_that_it_cannot_write(cbp, monkeypatch):
    monkeypatch.setattr(exact, "RightHandSide", None)
    printed = cbp("advise", ID, "--time-left", 1, "--wear", "1,2,3,4,5,6,7,8,9,10", "--out", "out").stderr
    assert "The policy table would pass" in printed


@pytest.mark.parametrize("power", [0.5, 1, 1.5, 2, 3])
def test_ten_machines_with_a_power_curve_are_within_the_limits(power):
    work = FleetWork(problem_of(make(ID, wear={"power": power})), 1e-3)
    work.check_affordable()
    assert work.joint.size == 9_018_009
