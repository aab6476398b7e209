import itertools
import os
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.wrappers import FrameStackObservation
from scipy import linalg, optimize, stats

from cbp_baselines import FixedRatePolicy, OptimalPolicy, ThresholdPolicy, evaluate, solve, true_values
from cbp_baselines.maintenance.readings import ReadingRule, profits_on_readings
from cbp_baselines.maintenance.thresholds import Thresholds
from cbp_baselines.noisy.bracket import find_bracket
from cbp_baselines.noisy.mixing import cheapest_mixtures
from cbp_baselines.noisy.plan import start_values
from cbp_baselines.optimum import _cached_optimum, _last_slow, attainable_optimum
from cbp_baselines.stored_optima import brackets
from cbp_gym import InputError
from cbp_gym.envs.unwrapping import problem_of

NOISY = "CBP-Noisy-v0"
SEEDS = range(int(os.environ.get("CBP_DRAWS", "8")))
EPISODES = 20_000
SMALL = {"failure_level": 5, "n_intervals": 10, "n_rates": 4, "base_rate": 0.6, "reading_noise": 1.2}

pytestmark = pytest.mark.filterwarnings("ignore:The optimum is known only")


# From an independent solver: its bracket, the best fixed rate, and attainable with the level in view.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, (7.2548, 7.2601, 5.6125, 8.1583)),
        (
            {"revenue": {"power": 0.5}, "wear": {"power": 2}, "n_intervals": 15, "corrective_cost": 5},
            (10.9543, 10.9582, 10.3419, 11.2936),
        ),
        (
            {"base_rate": 0.7, "n_intervals": 15, "shock_sizes": [0.7, 0.2, 0.1], "reading_noise": 1},
            (6.8045, 6.8122, 4.7078, 7.0557),
        ),
        (
            {"wear": {"power": 2}, "failure_level": 6, "horizon": 20, "preventive_cost": 2, "corrective_cost": 10}
            | {"lead_time": 2, "reading_noise": 1.5},
            (6.7912, 6.8047, 5.7737, 8.0844),
        ),
    ],
)
def test_the_bracket_overlaps_another_solvers(arguments, expected):
    at_least, at_most, fixed, in_view = expected
    env = gym.make(NOISY, **arguments)
    score = evaluate(FixedRatePolicy(env), env)
    assert at_least <= score.optimum + score.optimum_error
    assert score.optimum - score.optimum_error <= at_most
    assert 2 * score.optimum_error < 0.01 * score.optimum
    assert (score.value, score.with_level_in_view) == pytest.approx((fixed, in_view), abs=1e-4)
    assert (score.method, score.attainable) == ("exact", score.optimum)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_ids_bracket_is_shipped_narrow_and_earned(monkeypatch, real_episodes):
    monkeypatch.setattr("cbp_baselines.theories.noisy.find_bracket", None)
    _cached_optimum.cache_clear()
    shipped = brackets.find(problem_of(NOISY))
    assert shipped.upper - shipped.lower <= 1e-3 * shipped.lower
    assert start_values(shipped.plan)[0] == pytest.approx(shipped.lower, abs=1e-8)
    assert solve(NOISY, tolerance=0.01).error == shipped.error

    policy = OptimalPolicy(NOISY)
    score = evaluate(policy, NOISY)
    assert shipped.lower - 4 * score.error <= score.value <= shipped.lower + 1e-3
    returns, _ = real_episodes(policy, gym.make_vec(NOISY, 100_000))
    assert returns.mean() == pytest.approx(shipped.lower, abs=4 * returns.std() / 100_000**0.5)


def draw_arguments(seed):
    random = np.random.default_rng(seed)
    levels = int(random.integers(2, 5))
    has_orders, markets = seed % 2, 1 + seed // 2 % 2
    intervals = 5 - has_orders - markets // 2
    interval = random.uniform(0.7, 2)
    return {
        "failure_level": levels,
        "n_intervals": intervals,
        "horizon": intervals * interval,
        "n_rates": 3,
        "base_rate": random.uniform(0.5, 1.5),
        "reading_noise": random.uniform(0.3, 2),
        "wear": {"power": random.uniform(1, 2.5)},
        "revenue": {"power": random.uniform(0.5, 1)},
        "maintenance_cost": (random.uniform(0, 0.3, levels + 1).cumsum() + 3 * np.eye(levels + 1)[-1]).tolist(),
        "shock_sizes": random.dirichlet([4, 1]).tolist(),
        "lead_time": int(random.integers(2)) * interval if has_orders else None,
        "repair_time": int(random.integers(2)) * interval * has_orders,
        "prices": random.uniform(0.5, 2, markets).tolist(),
        "rate_limits": random.uniform(0.4, 1.3, markets).tolist(),
        "market_intensities": [[0, 0.4], [0.7, 0]] if markets == 2 and seed % 8 < 4 else None,
    }


def value_of_the_tree(arguments):
    """The best over all histories, from the arguments alone. A node holds the probabilities by market and level."""
    failure, intervals, prices = arguments["failure_level"], arguments["n_intervals"], arguments["prices"]
    interval, costs = arguments["horizon"] / intervals, np.array(arguments["maintenance_cost"])
    markets, has_orders = len(prices), arguments["lead_time"] is not None
    repair = round(arguments["repair_time"] / interval)
    whole_wait = repair + round((arguments["lead_time"] or 0) / interval)
    jumps = np.array(arguments["market_intensities"] or np.zeros((markets, markets)))
    new = np.eye(failure + 1)[0]

    edges = np.r_[-np.inf, np.arange(failure - 1) + 0.5, np.inf]
    working = [np.diff(stats.norm.cdf(edges, level, arguments["reading_noise"])) for level in range(failure)]
    likelihoods = linalg.block_diag(working, 1).T

    def flow(asked):
        """The exponential of the generator, with a last column that gathers the revenue."""
        generator = np.pad(np.kron(jumps, np.eye(failure + 1)), (0, 1))
        revenues = np.zeros(len(generator))
        for market, level in itertools.product(range(markets), range(failure)):
            rate, first = min(asked, arguments["rate_limits"][market]), market * (failure + 1)
            revenues[first + level] = prices[market] * rate ** arguments["revenue"]["power"]
            for size, share in enumerate(arguments["shock_sizes"], 1):
                intensity = share * arguments["base_rate"] * rate ** arguments["wear"]["power"]
                generator[first + level, first + min(level + size, failure)] += intensity
        generator -= np.diag(generator.sum(axis=1))
        generator[:, -1] = revenues
        return linalg.expm(generator * interval)[:-1].reshape(markets, failure + 1, -1)

    flows = [flow(rate) for rate in (0, 0.5, 1)]

    def after(step, mass, market, wait, rate, order):
        total = 0.0
        if order and not whole_wait:
            total, mass = -mass @ costs, mass.sum() * new
        wait = whole_wait if order else wait
        ended = mass @ flows[0 if 0 < wait <= repair else rate][market]
        total += ended[-1]
        for next_market, arrived in enumerate(ended[:-1].reshape(markets, -1)):
            if step == intervals - 1 or wait == 1:
                total, arrived = total - arrived @ costs, arrived.sum() * new
            next_market = next_market if arguments["market_intensities"] else (step + 1) % markets
            if step < intervals - 1:
                seen = [joint for joint in arrived * likelihoods if joint.sum() > 1e-15]
                total += sum(best(step + 1, joint, next_market, max(wait - 1, 0)) for joint in seen)
        return total

    def best(step, mass, market, wait):
        orders = range(1 + (has_orders and not wait))
        return max(after(step, mass, market, wait, rate, order) for rate in range(3) for order in orders)

    starts = [0.7 / 1.1, 0.4 / 1.1] if arguments["market_intensities"] else [1]
    return sum(best(0, share * new, market, 0) for market, share in enumerate(starts))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_bracket_holds_the_value_of_the_whole_tree_of_histories(seed):
    arguments = draw_arguments(seed)
    problem = problem_of(gym.make(NOISY, **arguments))
    optimum = value_of_the_tree(arguments)
    for tolerance in (np.inf, 1e-6):
        bracket = find_bracket(problem, tolerance)
        assert bracket.lower <= optimum <= bracket.upper
        assert bracket.error <= tolerance


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_on_a_mix_of_features_the_scores_are_the_real_envs(seed, real_episodes):
    arguments = draw_arguments(seed)
    env = gym.make(NOISY, **arguments | {"n_intervals": 2 * arguments["n_intervals"]})
    envs = gym.make_vec(env.spec, EPISODES)
    scores = []
    for policy in (FixedRatePolicy(env), ThresholdPolicy(env), OptimalPolicy(env)):
        returns, _ = real_episodes(policy, envs, seed)
        scores.append(evaluate(policy, env, episodes=4000))
        noise = np.hypot(returns.std() / EPISODES**0.5, scores[-1].error)
        assert scores[-1].value == pytest.approx(returns.mean(), abs=4.5 * noise + 1e-6)
    fixed, threshold, optimal = scores
    assert fixed.value <= threshold.value + 4.5 * threshold.error + 1e-6
    assert abs(optimal.regret) <= optimal.optimum_error + 4.5 * optimal.error + 1e-6

    simulated = evaluate(FixedRatePolicy(env), env, method="simulation", episodes=4000)
    assert simulated.value == pytest.approx(fixed.value, abs=4.5 * simulated.error + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("lead_time", "repair_time"), [(None, 0), (0, 0), (1.5, 0), (1.5, 1.5)])
def test_a_rule_on_the_readings_earns_its_computed_profit(lead_time, repair_time, real_episodes):
    envs = gym.make_vec(NOISY, 100_000, **SMALL, lead_time=lead_time, repair_time=repair_time, corrective_cost=4)
    policy = ThresholdPolicy(envs)
    thresholds = Thresholds(((1.0,),), stop_level=2, order_level=4, order_times=7)
    policy._rule = ReadingRule(policy.problem, thresholds)
    returns, _ = real_episodes(policy, envs)
    computed = profits_on_readings(policy.problem, thresholds)[7]
    assert returns.mean() == pytest.approx(computed, abs=4 * returns.std() / 100_000**0.5)


def test_a_stop_holds_until_a_renewal():
    env = gym.make(NOISY, **SMALL, lead_time=3)
    rule = ReadingRule(problem_of(env), Thresholds(((1.0,),), stop_level=3, order_level=4, order_times=10))
    memory, seen = None, []
    for step, (reading, wait) in enumerate([(0, 0), (3, 0), (1, 0), (4, 0), (0, 1), (1, 0)]):
        observation = [[reading / 2.5 - 1, 0, 0, wait > 0, wait / 2, 1 - step / 5, 1]]
        controls, memory = rule.act(np.array(observation), memory, None)
        seen.append(controls[0].tolist())
    assert seen == [[1, 0], [0, 0], [0, 0], [0, 1], [0, 0], [1, 0]]


def test_the_bracket_closes_on_a_perfect_gauge_and_on_none():
    in_view = attainable_optimum(problem_of(gym.make(NOISY, **SMALL | {"reading_noise": None}))).value
    solutions = [solve(gym.make(NOISY, **SMALL | {"reading_noise": noise})) for noise in (1, 0.3, 0.15, 0.01)]
    assert (np.diff([each.value for each in solutions]) > 0).all()
    assert solutions[-1].value == pytest.approx(in_view, abs=1e-6)
    assert solutions[-1].error < 1e-6
    blind = gym.make(NOISY, **SMALL | {"reading_noise": 1e9})
    assert FixedRatePolicy(blind).outcome().value <= solve(blind).value + solve(blind).error < solutions[0].value


def test_the_cheapest_mixtures_are_those_of_another_simplex():
    random = np.random.default_rng(0)
    points = np.vstack([np.eye(6), random.dirichlet(np.ones(6), 60)])
    values = (points @ random.normal(size=(6, 9))).max(axis=1) + random.uniform(0, 0.05, len(points))
    targets = random.dirichlet(np.full(6, 0.5), 80)
    worst = np.full(6, -5.0)  # A mixture may overshoot a level at this price.
    columns = np.hstack([points.T, -np.eye(6)])
    expected = [optimize.linprog(np.r_[values, -worst], A_eq=columns, b_eq=target).fun for target in targets]
    assert cheapest_mixtures(points, values, worst, targets).bound(values, worst) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simulation", "rollout"])
def test_the_error_covers_what_a_policy_does_on_a_rare_reading(method):
    def rests_but_for_the_top_reading(observations):
        return 1 * (observations[:, 0] > 0.7)

    env = gym.make(NOISY, n_intervals=2, n_rates=2, base_rate=3, corrective_cost=1e5)
    levels = stats.poisson(3 * 7.5)
    running_time = levels.sf(np.arange(10)).sum() / 3
    expected = -1 + stats.norm.sf(8.5 / 2) * (running_time - (1e5 - 1) * levels.sf(9))
    score = evaluate(rests_but_for_the_top_reading, env, method=method, episodes=1000)
    assert score.value == pytest.approx(expected, abs=4 * score.error)
    assert 4 * score.error < -1 - expected


@pytest.mark.slow
@pytest.mark.usefixtures("few_importance_episodes")
def test_a_wrapper_that_shows_the_level_does_not_bias_the_score():
    class Peeking(gym.ObservationWrapper):
        def observation(self, observation):
            level = self.unwrapped._batch.state().level[0, 0]
            return np.r_[level / 2.5 - 1, observation[1:]].astype(np.float32)

    def stop_when_worn(observations):
        return np.where(observations[:, 0] < 0.4, 3, 0)

    expected = evaluate(stop_when_worn, gym.make(NOISY, **SMALL | {"reading_noise": None}))
    score = evaluate(stop_when_worn, Peeking(gym.make(NOISY, **SMALL)), method="rollout", episodes=600)
    assert score.value == pytest.approx(expected.value, abs=4 * score.error)


@pytest.mark.slow
@pytest.mark.usefixtures("few_importance_episodes")
def test_a_policy_of_stacked_frames_is_scored():
    def by_mean_reading(frames):
        return np.where(frames[:, :, 0].mean(axis=1) < 0, 2, 0)

    env = FrameStackObservation(gym.make(NOISY, **SMALL), 3)
    envs = gym.vector.SyncVectorEnv([lambda: FrameStackObservation(gym.make(NOISY, **SMALL), 3)] * 1000)
    frames, returns = envs.reset(seed=0)[0], 0
    for _ in range(10):
        frames, rewards, *_ = envs.step(by_mean_reading(frames))
        returns += rewards
    score = evaluate(by_mean_reading, env, episodes=600)
    assert score.method == "rollout"
    assert score.value == pytest.approx(returns.mean(), abs=4 * np.hypot(score.error, returns.std() / 1000**0.5))


@pytest.mark.filterwarnings("error")
def test_a_score_says_how_wide_a_quick_bracket_is_until_a_narrower_one_is_stored():
    env = gym.make(NOISY, **SMALL | {"base_rate": 0.61})
    with pytest.warns(UserWarning, match=r"known only to lie from .* a bracket [\d.]+% wide"):
        quick = evaluate(FixedRatePolicy(env), env)
    solution = solve(env, tolerance=quick.optimum_error / 3)
    assert solution.error <= quick.optimum_error / 3
    _last_slow.clear()
    assert evaluate(FixedRatePolicy(env), env).optimum == solution.value

    (stored,) = Path("cache").rglob("*.npz")
    whole = stored.read_bytes()
    for damaged in (b"", whole[:-99], whole[:9000] + b"\xff" * 8 + whole[9008:]):
        stored.write_bytes(damaged)
        assert brackets.find(problem_of(env)) is None


def test_a_solution_gives_values_for_a_level_that_is_known_once():
    solution = pickle.loads(pickle.dumps(solve(NOISY)))
    assert solution.value_at(0, 15) == pytest.approx(solution.value, abs=1e-8)
    assert solution.value_at(10, 7.5) == pytest.approx(-20)
    assert solution.rate([0, 9], 0.75).tolist() == [1, 0]
    with pytest.raises(InputError, match="must be a decision time"):
        solution.value_at(0, 7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(gym.make(NOISY, failure_level=300)), "beliefs are too many.*Use fewer levels"),
        (lambda: solve(NOISY, tolerance=1e-6), "too many for a tolerance of 1e-06.*Raise tolerance"),
        (lambda: evaluate(OptimalPolicy(NOISY), NOISY, method="exact"), "hides the level"),
        (lambda: true_values(NOISY), "hides the level"),
    ],
)
def test_what_cannot_be_had_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_command_says_what_a_perfect_gauge_is_worth(cbp):
    text = " ".join(cbp("solve", NOISY, "--out", "out").stdout.split())
    assert "With the level in view 8.15827 is attainable, so a perfect gauge is worth 0.9." in text
    assert "continuous time" not in text
    assert len(pd.read_csv("out/policy.csv")) == 11 * 20


@pytest.mark.slow
def test_the_benchmark_tells_memory_from_none_and_draws_the_beliefs(cbp):
    document = cbp("benchmark", NOISY, "--pretrained", "--out", "out", "--json")
    gaps = {policy["name"]: policy["gap"] for policy in document["policies"]}
    assert sorted(gaps, key=gaps.get) == ["optimal", "recurrent-ppo", "ppo", "threshold", "fixed-rate"]
    report = Path("out/report.html").read_text("utf-8")
    assert "a perfect gauge is worth 0.9" in report
    assert report.count("The belief under ") >= 3
