import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cbp_baselines import FixedRatePolicy, OptimalPolicy, PricePolicy, evaluate, solve, upper_bound
from cbp_baselines.fleets import exact
from cbp_baselines.fleets.bound import fleet_bound
from cbp_baselines.fleets.sharing import shared_rates
from cbp_baselines.solvers.rates.market import build_market
from cbp_gym import InputError, make

ID = "CBP-Fleet-v0"
CURVES = [{"power": power} for power in (0.4, 0.8, 1, 1.5, 2, 3)]
CURVES += [{"points": [[0, 0], [0.4, bend], [1, 1]]} for bend in (0, 0.15, 0.7)]


def random_fleet(random, size, **arguments):
    wear = [CURVES[index] for index in random.integers(len(CURVES), size=size)]
    terms = {"demand": random.uniform(0.1, 1.1) * size, "bonus": random.choice([0, random.uniform(0, 1)])}
    return make(ID, base_rates=random.uniform(0.2, 2, size), wear=wear, **terms, **arguments)


def optimum_on_a_grid(fleet, points):
    """The HJB equation by SciPy, trying all combinations of `points` rates. Returns joint levels and their values."""
    shape = (fleet.failure_level + 1,) * fleet.machines
    levels = np.array(list(np.ndindex(shape)))  # (states, machines)
    rates = np.array(list(itertools.product(np.linspace(0, 1, points), repeat=fleet.machines)))  # (choices, machines)
    intensities = fleet.wear_at(rates) * fleet.base_rates
    surplus = rates.sum(axis=1) - fleet.demand
    revenue = np.where(surplus > 0, fleet.bonus, fleet.penalty) * surplus
    runs_a_failed_machine = (levels == fleet.failure_level) @ (rates > 0).T
    revenue = np.where(runs_a_failed_machine, -np.inf, revenue)  # (states, choices)
    shocks = np.eye(fleet.machines, dtype=int)
    after_shock = np.column_stack([np.ravel_multi_index((levels + each).T, shape, mode="clip") for each in shocks])

    def rhs(time_left, values):
        return (revenue + (values[after_shock] - values[:, None]) @ intensities.T).max(axis=1)

    at_maintenance = -np.array(fleet.costs)[levels].sum(axis=1)
    return levels, solve_ivp(rhs, (0, fleet.horizon), at_maintenance, rtol=1e-7, atol=1e-7).y[:, -1]


def relaxed_optimum(fleet, output_prices):
    """By SciPy, the profit where each machine sells alone, and the demand is bought, at a price for each period."""
    base_rates, counts = np.unique(fleet.base_rates, return_counts=True)
    rates = np.linspace(0, 1, 201)
    intensities = base_rates[:, None, None] * fleet.wear[0](rates)  # (kinds, 1, rates), for one wear curve

    def rhs(time_left, values, price):
        shock_costs = -np.diff(values.reshape(base_rates.size, -1))
        profits = (price * rates - shock_costs[..., None] * intensities).max(axis=2)
        return np.column_stack([profits, np.zeros(base_rates.size)]).ravel()

    values = np.tile(-np.array(fleet.costs), base_rates.size)
    period = fleet.horizon / len(output_prices)
    for price in output_prices:
        values = solve_ivp(rhs, (0, period), values, args=(price,), rtol=1e-6, atol=1e-6).y[:, -1]
    when_new = values.reshape(base_rates.size, -1)[:, 0]
    return counts @ when_new - fleet.demand * period * sum(output_prices)


@pytest.mark.parametrize(
    ("name", "optimum", "rates", "value"),
    [(ID, -3.54110, [0.7003, 0.7003], -5.91655), ("CBP-FleetAsym-v0", -2.58054, [0.5310, 0.9690], -3.70305)],
)
def test_small_reference_values(name, optimum, rates, value):
    score = evaluate(FixedRatePolicy(name), name)
    assert [score.optimum, score.value, *FixedRatePolicy(name).rate] == pytest.approx(
        [optimum, value, *rates], abs=1e-4
    )
    assert solve(name, tolerance=1e-4).error <= 1e-4
    assert 0 < evaluate(OptimalPolicy(name), name).gap < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound", "optimum", "price", "fixed", "within"),
    [("CBP-Fleet10-v0", -9.52, -10.312, -10.68, -18.515, 0.15), ("CBP-Fleet100-v0", -95.3, None, -97.8, -185.15, 1.0)],
)
def test_large_reference_values(name, bound, optimum, price, fixed, within):
    score = evaluate(PricePolicy(name), name)
    assert upper_bound(name) == pytest.approx(bound, abs=within)
    assert score.optimum_is_bound == (optimum is None)
    assert score.optimum == pytest.approx(optimum or upper_bound(name), abs=2e-4)
    assert price - within < score.value < score.optimum
    assert FixedRatePolicy(name).outcome().value == pytest.approx(fixed, abs=0.01)
    assert score.gap < 3


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_a_fleet_of_one_equals_its_twin(power):
    fleet = make(ID, base_rates=[1.2], demand=0.8, bonus=0.1, wear={"power": power})
    twin = make("CBP-v0", base_rate=1.2, revenue={"demand": 0.8, "penalty": 1, "bonus": 0.1}, wear={"power": power})
    assert solve(fleet, tolerance=1e-6).value == pytest.approx(solve(twin).value, abs=2e-6)
    assert FixedRatePolicy(fleet).outcome().value == pytest.approx(FixedRatePolicy(twin).outcome().value, abs=1e-6)


def test_an_equal_bonus_and_penalty_split_the_fleet():
    rates, curves = [1.5, 0.5, 1.5], [{"power": 2}, {"power": 0.5}, {"power": 2}]
    fleet = make(ID, base_rates=rates, wear=curves, bonus=1)
    singles = [
        solve(make("CBP-v0", base_rate=rate, wear=wear, revenue={"power": 1}))
        for rate, wear in zip(rates, curves, strict=True)
    ]
    total, solution = sum(single.value for single in singles) - 1.5 * 15, solve(fleet)
    assert solution.value == pytest.approx(total, abs=solution.error)
    assert total - 3e-6 <= upper_bound(fleet) <= total + 1e-4
    assert solution.rate([7, 2, 4], 9) == pytest.approx(
        [each.rate(x, 9) for each, x in zip(singles, (7, 2, 4), strict=True)], abs=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("n_rates", [None, 2, 5])
def test_sharing_the_demand_matches_brute_force(n_rates):
    random = np.random.default_rng(0)
    for _ in range(60):
        size = int(random.integers(1, 6 if n_rates else 4))
        fleet = random_fleet(random, size, n_rates=n_rates).unwrapped.problem
        grid = np.array(list(itertools.product(np.linspace(0, 1, n_rates or 31), repeat=size)))
        if n_rates is None:  # Let each machine in turn fill the demand exactly.
            gaps = (fleet.demand - grid.sum(axis=1))[:, None]
            grid = np.concatenate([grid, *((grid + gaps * one).clip(0, 1) for one in np.eye(size))])
        prices = random.exponential(0.7, (10, size)) * (random.random((10, size)) > 0.1)
        rates = shared_rates(build_market(fleet, 1e-10), prices, np.ones(prices.shape, bool), 10**6)
        ours = fleet.revenue(rates.sum(axis=1)) - (prices * fleet.wear_at(rates)).sum(axis=1)
        brute = (fleet.revenue(grid.sum(axis=1)) - prices @ fleet.wear_at(grid).T).max(axis=1)
        assert (ours >= brute - 1e-9).all() and (ours <= brute + (1e-9 if n_rates else 0.02)).all()


@pytest.mark.parametrize(("power", "n_rates", "rates"), [(0.5, None, [0, 0, 0.5, 1, 1, 1]), (1, 1001, None)])
def test_tied_machines_need_few_branches(power, n_rates, rates):
    demand = 3.5 if rates else 3.50049
    fleet = make(ID, base_rates=[1] * 6, demand=demand, wear={"power": power}, n_rates=n_rates).unwrapped.problem
    found = shared_rates(build_market(fleet, 1e-10), np.full((1, 6), 0.6), np.ones((1, 6), bool), 2000 if rates else 0)
    assert found.sum() == pytest.approx(3.5)
    assert rates is None or sorted(found[0]) == pytest.approx(rates)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base_rates", "powers", "n_rates", "points", "grid_loss"),
    [
        pytest.param([0.5, 1.5], [2, 3], None, 101, 1e-3, id="convex"),
        pytest.param([0.5, 1.5], [1.7, 1.7], None, 201, 1e-3, id="one power"),
        pytest.param([0.2, 0.3], [0.5, 0.8], None, 51, 1e-4, id="concave"),
        pytest.param([0.4, 0.2, 0.4], [2, 0.5, 2], None, 21, 5e-3, id="twins around a concave machine"),
        pytest.param([0.4, 0.2, 0.6], [2, 0.5, 1], 4, 4, 1e-4, id="four rates"),
    ],
)
@pytest.mark.parametrize("as_large", [False, True])
def test_the_optimum_matches_a_search_over_a_grid_of_rates(
    base_rates, powers, n_rates, points, grid_loss, as_large, monkeypatch
):
    if as_large:
        monkeypatch.setattr(exact, "MAX_SMALL_STATES", 0)
    wear = [{"power": power} for power in powers]
    env = make(ID, base_rates=base_rates, wear=wear, n_rates=n_rates, demand=1.3, bonus=0.2, failure_level=3, horizon=6)
    levels, on_the_grid = optimum_on_a_grid(env.unwrapped.problem, points)
    gain = exact.FleetSolution(env.unwrapped.problem, 1e-5).value_at(levels, 6) - on_the_grid
    assert gain.min() > -5e-5
    assert gain.max() < grid_loss


def test_symmetry_changes_no_value():
    alike, apart = (solve(make(ID, base_rates=[1, 2, 1 + nudge], demand=2, failure_level=5)) for nudge in (0, 1e-9))
    levels = np.random.default_rng(0).integers(0, 6, (50, 3))
    assert alike.value_at(levels, 7) == pytest.approx(apart.value_at(levels, 7), abs=alike.error + apart.error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PricePolicy falls back")
def test_policies_and_bound_are_ordered_on_random_fleets():
    random = np.random.default_rng(2)
    for number in range(16):
        env = random_fleet(
            random,
            2 + number % 4 // 3,
            failure_level=int(random.integers(2, 7)),
            n_rates=4 if number % 5 == 0 else None,
        )
        fixed, price, best = evaluate(FixedRatePolicy(env), env), evaluate(PricePolicy(env), env), solve(env)
        assert fixed.value - fixed.error - price.error <= price.value <= best.value + best.error + price.error
        assert best.value - best.error <= upper_bound(env)


@pytest.mark.slow
def test_no_rates_on_a_grid_beat_the_best_fixed_rates():
    random = np.random.default_rng(3)
    for _ in range(8):
        env = random_fleet(random, 2, failure_level=6)
        rivals = (
            FixedRatePolicy(env, rates).outcome().value for rates in random.uniform(-0.1, 1.1, (200, 2)).clip(0, 1)
        )
        assert max(rivals) <= FixedRatePolicy(env).outcome().value + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("react", [True, False])
@pytest.mark.parametrize("size", [3, 14])
def test_fixed_rates_above_the_demand_earn_their_closed_form(size, react, real_episodes):
    envs = gym.make_vec(
        ID, 20_000, base_rates=np.linspace(0.5, 1.5, size), demand=0.6 * size, bonus=0.2, react_to_shocks=react
    )
    policy = FixedRatePolicy(envs, np.linspace(0.95, 0.7, size))
    returns = real_episodes(policy, envs)[0]
    assert returns.mean() == pytest.approx(policy.outcome().value, abs=3.5 * returns.std() / returns.size**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), [("CBP-FleetAsym-v0", OptimalPolicy), ("CBP-Fleet10-v0", PricePolicy)])
def test_scores_agree_with_the_real_env(name, kind, real_episodes):
    returns, score = real_episodes(kind(name), gym.make_vec(name, 20_000))[0], evaluate(kind(name), name)
    assert returns.mean() == pytest.approx(
        score.value, abs=3.5 * np.hypot(returns.std() / returns.size**0.5, score.error)
    )


def test_the_price_policy_says_when_it_falls_back():
    env = make(ID, demand=0)
    with pytest.warns(UserWarning, match="falls back to the fixed rates"):
        policy = PricePolicy(env)
    assert policy.falls_back and evaluate(policy, env).value == pytest.approx(-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        {"base_rates": [1, 2, 3, 4, 5, 6, 7, 8]},
        {"base_rates": [1] * 5000},
        {"wear": {"points": [[0, 0], [0.3, 0.5], [0.6, 0.55], [1, 2]]}},
    ],
)
def test_a_fleet_beyond_the_solver_points_to_the_bound(arguments):
    env = make(ID, **arguments)
    with pytest.raises(InputError, match="upper_bound"):
        solve(env)

    fleet = env.unwrapped.problem
    bound = upper_bound(env)
    best_at_one_price = min(relaxed_optimum(fleet, [price]) for price in np.linspace(fleet.bonus, fleet.penalty, 11))
    assert FixedRatePolicy(env).outcome().value < bound < best_at_one_price + 1e-3 * fleet.machines

    # Any path of prices between the bonus and the penalty bounds the optimum.
    output_prices = fleet_bound(fleet).output_prices
    assert fleet.bonus <= output_prices.min() <= output_prices.max() <= fleet.penalty
    assert bound == pytest.approx(relaxed_optimum(fleet, output_prices), abs=1e-3 * fleet.machines)
