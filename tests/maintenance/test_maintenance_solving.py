import os
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import cbp_gym
from cbp_baselines import FixedRatePolicy, OptimalPolicy, ThresholdPolicy, evaluate, solve, true_values
from cbp_baselines.engine.stationary import profits_by_end, transitions_of
from cbp_baselines.maintenance.thresholds import ThresholdRule, rates_by_state, settings_by_state
from cbp_baselines.optimum import attainable_optimum
from cbp_baselines.report import plots, state_maps
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.episodes import sample_episodes
from cbp_gym import InputError

MACHINE, FLEET, MARKET, SHOCKS = "CBP-Maintenance-v0", "CBP-FleetMaintenance-v0", "CBP-Market-v0", "CBP-Shocks-v0"
SEEDS = range(int(os.environ.get("CBP_DRAWS", "6")))
EPISODES = 10_000
SCHEDULE = {"prices": [0.3, 0.5, 1.5, 1, 3, 0.8], "rate_limits": [1, 1, 1, 1, 0.7, 1], "market_intensities": None}
PERIODIC = {"react_to_shocks": False}


# From an independent NumPy solver: the optimum, attainable, and what its fixed and threshold rules earned.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "arguments", "expected"),
    [
        (MACHINE, {}, (9.75082, 9.6959, 5.9876, 8.6066)),
        (MACHINE, {**PERIODIC, "lead_time": 2, "repair_time": 1, "setup_cost": 0.5}, (8.72723, 7.7615, 5.8498, 5.8498)),
        (FLEET, {}, (-7.29064, -7.3181, -11.3586, -8.3041)),
        (FLEET, {**PERIODIC, "horizon": 15, "lead_time": 0}, (-2.57472, -2.818, -3.9959, -3.9959)),
        (MARKET, {}, (6.26313, 6.2615, 2.6083, 5.4714)),
        (MARKET, {**SCHEDULE, "wear": {"power": 2}}, (7.87005, 7.8652, 5.1063, 7.3215)),
        (SHOCKS, {}, (6.05313, 6.0518, 4.4216, 5.2846)),
    ],
)
def test_the_optimum_and_the_references_are_those_of_another_solver(env_id, arguments, expected):
    optimum, attainable, fixed, threshold = expected
    env = gym.make(env_id, **arguments)
    score = evaluate(FixedRatePolicy(env), env)
    assert score.optimum == pytest.approx(optimum, abs=1e-4)
    assert score.attainable == pytest.approx(attainable, abs=0.01 if env_id == FLEET else 5e-4)
    assert score.value >= fixed
    assert score.skill == pytest.approx(0, abs=1e-6)
    assert evaluate(ThresholdPolicy(env), env).value >= threshold


def test_with_every_feature_off_these_are_the_released_problems():
    machine = gym.make(SHOCKS, **gym.make("CBP-v0").unwrapped.problem.to_arguments(), shock_sizes=[1])
    fleet = gym.make(FLEET, **gym.make("CBP-FleetAsym-v0").unwrapped.problem.to_arguments(), lead_time=None)
    for env, released in [(machine, "CBP-v0"), (fleet, "CBP-FleetAsym-v0")]:
        assert solve(env).value == pytest.approx(solve(released).value, abs=solve(env).error + solve(released).error)
        assert FixedRatePolicy(env).outcome().value == pytest.approx(
            FixedRatePolicy(released).outcome().value, abs=1e-6
        )


def draw_env(seed):
    random = np.random.default_rng(seed)
    machines = 2 if seed % 3 == 2 else 1
    levels = int(random.integers(2, 8 // machines))
    intervals = int(random.integers(4, 9))
    horizon = random.uniform(3, 8)
    markets = int(random.integers(1, 5 - machines))
    arguments = {
        "failure_level": levels,
        "horizon": horizon,
        "n_intervals": intervals,
        "maintenance_cost": (
            random.uniform(0, 0.3, levels + 1).cumsum() + 2 * (np.arange(levels + 1) == levels)
        ).tolist(),
        "wear": {"points": [[0, 0], [0.6, 0.2], [1, 1]]}
        if random.random() < 0.4
        else {"power": random.choice([0.7, 2])},
        "n_rates": 4 if random.random() < 0.3 else None,
        "react_to_shocks": bool(random.random() < 0.6),
        "lead_time": int(random.integers(4 - machines)) * horizon / intervals if random.random() < 0.8 else None,
        "repair_time": int(random.integers(2)) * horizon / intervals,
        "setup_cost": random.uniform(0, 0.5),
        "prices": random.uniform(-0.3 * (machines == 1), 2, markets).tolist(),
        "rate_limits": random.uniform(0.3, 1.3, markets).tolist() if random.random() < 0.5 else None,
        "market_intensities": (random.random((markets, markets)) * (1 - np.eye(markets))).tolist()
        if seed % 2
        else None,
        "shock_sizes": random.dirichlet(np.ones(random.integers(1, 4))).tolist(),
    }
    if machines == 2:
        return cbp_gym.make(FLEET, base_rates=random.uniform(0.5, 2, 2), demand=random.uniform(0.5, 1.5), **arguments)
    revenue = {"points": [[0, 0], [0.3, 0.6], [1, 1]]} if random.random() < 0.4 else {"power": random.choice([0.5, 2])}
    return cbp_gym.make(MACHINE, base_rate=random.uniform(0.5, 2), revenue=revenue, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_on_a_mix_of_features_scores_and_true_values_are_the_real_envs(seed, real_episodes):
    env = draw_env(seed)
    envs = gym.make_vec(env.spec, EPISODES)
    first_observations, _ = envs.reset(seed=seed)
    scores = []
    for policy in (FixedRatePolicy(env), ThresholdPolicy(env), OptimalPolicy(env)):
        returns, _ = real_episodes(policy, envs, seed)
        noise = 4.5 * returns.std() / EPISODES**0.5 + 1e-5
        score = evaluate(policy, env, method="exact")
        truth = true_values(env, policy)
        assert score.value == pytest.approx(returns.mean(), abs=score.error + noise)
        assert truth.v(first_observations).mean() == pytest.approx(returns.mean(), abs=truth.error + noise)
        scores.append(score)

    fixed, threshold, optimal = scores
    best = attainable_optimum(env.unwrapped.problem)
    assert fixed.value <= threshold.value + fixed.error + threshold.error
    assert threshold.value <= best.value + best.error + threshold.error
    assert optimal.value == pytest.approx(best.value, abs=best.error + optimal.error)
    assert best.value <= optimal.optimum + best.error + solve(env).error


@pytest.mark.parametrize("seed", SEEDS)
def test_the_searchs_profits_are_exact_scores(seed):
    env = draw_env(seed)
    problem = env.unwrapped.problem
    policy = ThresholdPolicy(env)
    thresholds = replace(policy.thresholds, order_level=2, opportunistic_level=1, order_times=3)
    policy._rule = ThresholdRule(problem, thresholds)
    transitions = transitions_of(problem, rates_by_state(problem, thresholds))
    score = evaluate(policy, env)
    profits = profits_by_end(problem, transitions, settings_by_state(problem, thresholds))
    assert profits[3] == pytest.approx(score.value, abs=score.error + 1e-6)


def test_a_given_fixed_rate_gets_its_own_best_orders():
    slow, fast = (FixedRatePolicy(MACHINE, rate) for rate in (0.1, 0.7))
    assert evaluate(slow, MACHINE).cost == pytest.approx(3, abs=1e-6)  # It never needs to order.
    simulated = evaluate(fast, MACHINE, method="simulation", episodes=4000)
    assert fast.outcome().value == pytest.approx(simulated.value, abs=5 * simulated.error)
    assert fast.outcome().value > FixedRatePolicy(gym.make(MACHINE, lead_time=None), 0.7).outcome().value + 1


def test_a_fixed_rate_keeps_its_orders_on_another_env(real_episodes):
    policy = FixedRatePolicy(MACHINE)
    returns, _ = real_episodes(policy, gym.make_vec(MACHINE, EPISODES, base_rate=4))
    score = evaluate(policy, gym.make(MACHINE, base_rate=4))
    assert score.value == pytest.approx(returns.mean(), abs=4.5 * returns.std() / EPISODES**0.5)


def test_the_threshold_policy_names_the_ids_that_it_is_for():
    with pytest.raises(InputError, match="needs CBP-Maintenance-v0"):
        ThresholdPolicy("CBP-v0")


@pytest.mark.slow
@pytest.mark.usefixtures("few_importance_episodes")
def test_a_team_is_scored_as_the_whole_fleet_that_acts_alike():
    def agent(observations):
        return np.column_stack([0.1 - 0.2 * observations[:, 0], observations[:, 0]])

    def fleet(observations):
        first, second = agent(observations[:, :4]), agent(observations[:, 4:])
        return np.column_stack([first[:, 0], second[:, 0], first[:, 1], second[:, 1]])

    team = evaluate(agent, cbp_gym.parallel_env(FLEET), episodes=256)
    assert team.value == pytest.approx(evaluate(fleet, FLEET).value, abs=5 * team.error)


def test_a_value_is_asked_by_level_wait_and_market():
    solution = solve(MACHINE)
    assert solution.value_at(0, 30) == pytest.approx(solution.value)
    assert solution.value_at({"level": 10, "wait": 1}, 30) == pytest.approx(solution.value_at(0, 29) - 15, abs=1e-5)
    by_market = solve(MARKET).value_at({"level": 0, "market": [0, 1, 2, 3]}, 15)
    assert by_market.mean() == pytest.approx(solve(MARKET).value)
    with pytest.raises(InputError, match="includes the market"):
        solve(MARKET).value_at(0, 15)


def test_the_commands_table_has_the_whole_state_and_the_orders(cbp):
    cbp("solve", MACHINE, "--set", "prices=[1, 2]", "--set", "lead_time=2", "--out", "out")
    table = pd.read_csv("out/policy.csv")
    assert list(table) == ["level", "wait", "market", "time_left", "order", "rate", "value"]
    assert len(table) == 11 * 3 * 30
    assert (table["market"] == (30 - table["time_left"]) % 2).all()
    failed = table[(table["level"] == 10) & (table["time_left"] == 20)]
    assert failed["order"].tolist() == [1, 0, 0]  # Only where none is open


def test_the_maps_show_the_orders_the_wait_and_each_market():
    env = gym.make(MARKET, lead_time=1, repair_time=0.5, wear={"power": 2})
    problem = env.unwrapped.problem
    *by_market, waiting = maps = state_maps.map_policy(problem, solve(env))
    assert [each.states.title for each in by_market] == [
        f"no order open; market {market}, price {price}" for market, price in enumerate([0.5, 1, 2, 4])
    ]
    assert by_market[3].rates.max() == 0.5
    assert by_market[3].switches[9, 0, 0]
    assert not waiting.switches.any()
    assert (waiting.rates[0, 0], waiting.rates[:, -1].max()) == (1, 0)  # Flat out until the crew comes, and then off
    assert len(state_maps.maps_figure(problem, "optimal", maps).axes) == 5 + 1


def test_a_sample_path_shows_orders_repairs_and_the_price():
    problem = gym.make(MARKET, lead_time=1, repair_time=0.5).unwrapped.problem
    (episode,), _ = sample_episodes(AdaptedPolicy(FixedRatePolicy(problem, 1), problem), 1, seed=0)
    levels, price, rate = plots.paths_figure(problem, {"fixed": episode}).axes
    assert levels.get_legend_handles_labels()[1] == ["crew on its way", "in repair"]
    assert set(price.lines[0].get_ydata()) <= {0.5, 1, 2, 4}
    renewals = (np.diff(levels.lines[0].get_ydata()) < 0).sum()
    assert rate.lines[0].get_label() == "order"
    assert len(rate.lines[0].get_xdata()) == renewals > 0


def test_the_search_finds_a_rate_just_under_a_low_limit():
    env = gym.make(MACHINE, rate_limits=[0.45], max_rate=10)
    assert FixedRatePolicy(env).outcome().value >= FixedRatePolicy(env, 0.42576).outcome().value - 1e-6

    market = {"prices": [1, 4], "rate_limits": [0.4, 1], "market_intensities": [[0, 0.3], [0.3, 0]]}
    env = gym.make(MARKET, **market, wear={"power": 1.5}, base_rate=1)
    assert evaluate(ThresholdPolicy(env), env).value >= 25.5686  # What a scan of the first rate finds


def test_a_rule_refuses_states_that_its_own_env_lacks():
    with pytest.raises(InputError, match="no state of the env that this was built on"):
        evaluate(FixedRatePolicy(gym.make(MACHINE, shock_sizes=[0, 1])), MACHINE)


def test_a_solution_says_when_to_order():
    solution = solve(MACHINE)
    assert solution.switches_at([0, 8], 20).tolist() == [[False], [True]]
    assert solution.switches_at(8, [19.5, 5]).tolist() == [[False], [False]]  # Between decisions, and too late
    with pytest.raises(InputError, match="broadcast"):
        solution.switches_at({"level": [3, 4]}, [1, 2, 3])
