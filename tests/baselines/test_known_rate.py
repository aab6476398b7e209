import numpy as np
import pytest
from scipy import integrate, optimize, stats

from cbp_baselines import FixedRatePolicy, best_interval, solve
from cbp_baselines.interval.long_run import long_run
from cbp_gym import InputError, make

LEVELS, TIMES = np.arange(10)[:, None], np.linspace(0, 15, 61)


@pytest.mark.parametrize(
    ("name", "arguments", "optimum", "fixed_rate", "fixed_value"),
    [
        ("CBP-v0", {}, 11.5263488, 0.6453, 10.448704),
        ("CBP-v0", {"base_rate": 4}, 7.8910736, 0.3133, 6.992287),
        ("CBP-v0", {"base_rate": 1000}, 1.2302155, 0.0175, 0.901690),
        ("CBP-v0", {"revenue": {"demand": 0.8, "penalty": 1, "bonus": 0.1}}, -2.4917442, 0.7003, -3.708273),
        ("CBP-v0", {"maintenance_cost": [1, 1, 1.1, 1.3, 1.6, 2, 2.5, 3.1, 3.8, 4.6, 8]}, 9.2538438, 0.5666, 9.045617),
        ("CBP-v0", {"n_rates": 3}, 11.0907447, 0.5, 9.578385),
        ("CBP-v0", {"revenue": np.sqrt, "wear": lambda rate: rate**2}, 11.5263488, 0.6453, 10.448704),
        ("CBP-v0", {"wear": lambda rate: rate**2, "base_rate": 1000}, 1.2302155, 0.0175, 0.901690),
        ("CBP-BangBang-v0", {}, 7.9330145, 1.0, 5.142575),
        ("CBP-Base-v0", {}, 10.9205805, 1.1181, 6.891569),
    ],
)
def test_reference_values(name, arguments, optimum, fixed_rate, fixed_value):
    env = make(name, **arguments)
    assert solve(env).value == pytest.approx(optimum, abs=1e-6)
    assert solve(env).error <= 1e-6
    assert FixedRatePolicy(env).rate == pytest.approx(fixed_rate, abs=1e-4)
    assert FixedRatePolicy(env).outcome().value == pytest.approx(fixed_value, abs=1e-6)


def independent_values(problem, times):
    """SciPy's integrator, with the best rate chosen among each smooth piece's ends and stationary point."""
    revenue, wear, top = problem.revenue, problem.wear[0], problem.max_rate
    knots = (
        np.linspace(0, top, problem.n_rates) if problem.n_rates else np.unique(np.r_[revenue.knots, wear.knots, top])
    )
    (a, nu), (b, gamma) = (
        (curve.scale, curve.power) if hasattr(curve, "power") else (np.diff(curve(knots)) / np.diff(knots), 1)
        for curve in (revenue, wear)
    )

    def rhs(_, values):
        price = problem.base_rates[0] * (values[:-1] - values[1:])[:, None]
        best = (revenue(knots) - price * wear(knots)).max(axis=1)
        if nu < gamma and not problem.n_rates:
            with np.errstate(over="ignore"):
                rates = ((a * nu / (np.maximum(price, 1e-30) * b * gamma)) ** (1 / (gamma - nu))).clip(
                    knots[:-1], knots[1:]
                )
            best = np.maximum(best, (revenue(rates) - price * wear(rates)).max(axis=1))
        return np.append(best, revenue(0))

    return integrate.solve_ivp(
        rhs, (0, problem.horizon), -np.array(problem.costs), "LSODA", times, rtol=1e-12, atol=1e-12
    ).y


@pytest.mark.slow
def test_the_true_error_stays_under_the_estimate(random_machine):
    random = np.random.default_rng(0)
    for _ in range(200):
        env = make("CBP-v0", base_rate=10 ** random.uniform(-1, 2), **random_machine(random))
        problem, solution = env.unwrapped.problem, solve(env)
        times = np.linspace(0, problem.horizon, 8)
        found = solution.value_at(np.arange(problem.failure_level + 1)[:, None], times)
        assert np.abs(found - independent_values(problem, times)).max() < solution.error + 1e-10, problem


@pytest.mark.parametrize("base_rate", [0.5, 1, 1000, 1e7])
def test_linear_curves_run_flat_out_and_stop_before_failure(base_rate):
    solution = solve(make("CBP-v0", base_rate=base_rate, revenue={"power": 1}, wear={"power": 1}))
    running = integrate.quad(stats.gamma(9).sf, 0, min(15 * base_rate, 100))[0] / base_rate
    assert solution.value == pytest.approx(running - 1, abs=solution.error)
    assert (solution.rate(LEVELS, TIMES) == (LEVELS < 9)).all()


def test_a_base_rate_is_a_change_of_time_and_money():
    scaled = make("CBP-v0", horizon=45, preventive_cost=3, corrective_cost=15)
    expected = solve(scaled).value_at(LEVELS, 3 * TIMES) / 3
    assert solve(make("CBP-v0", base_rate=3)).value_at(LEVELS, TIMES) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("money", [1e-6, 20_000])
def test_a_plants_units_change_nothing(money):
    revenue, costs = {"power": 0.5, "scale": money / 400}, {"preventive_cost": money, "corrective_cost": 5 * money}
    solution = solve(make("CBP-v0", horizon=6000, base_rate=1 / 400, revenue=revenue, **costs))
    assert solution.value / money == pytest.approx(11.5263488, abs=2e-6)
    assert solution.rate(LEVELS, 400 * TIMES) == pytest.approx(solve("CBP-v0").rate(LEVELS, TIMES), abs=1e-4)


@pytest.mark.parametrize("name", ["CBP-v0", "CBP-BangBang-v0", "CBP-Base-v0"])
def test_the_papers_monotonicity_results(name):
    solutions = [solve(make(name, base_rate=rate, failure_level=10, horizon=15)) for rate in (0.5, 1, 2, 8)]
    values = np.array([solution.value_at(np.arange(11)[:, None], TIMES) for solution in solutions])
    rates = np.array([solution.rate(LEVELS, TIMES) for solution in solutions])
    shock_costs = -np.diff(values, axis=1)
    never_positive = {
        "value falls with the base rate": np.diff(values, axis=0),
        "value falls with wear": np.diff(values, axis=1),
        "value rises with time": -np.diff(values, axis=2),
        "value is concave in wear": np.diff(values, 2, axis=1),
        "value is concave in time": np.diff(values, 2, axis=2),
        "a shock costs more with more time": -np.diff(shock_costs, axis=2),
        "the price rises with the base rate": -np.diff(shock_costs * np.array([0.5, 1, 2, 8])[:, None, None], axis=0),
        **{f"rate falls along axis {axis}": np.diff(rates, axis=axis) for axis in range(3)},
    }
    assert [claim for claim, changes in never_positive.items() if changes.max() > 1e-5] == []


def test_the_value_is_not_submodular_in_wear_and_base_rate():
    costs = [-np.diff(solve(make("CBP-v0", base_rate=rate)).value_at([0, 1], 15))[0] for rate in (1, 8)]
    assert costs == pytest.approx([0.405, 0.250], abs=1e-3)


@pytest.mark.parametrize("base_rate", [1, 4])
def test_the_switching_curve_is_flat(base_rate):
    assert (solve(make("CBP-BangBang-v0", base_rate=base_rate)).rate(LEVELS, TIMES) == (LEVELS < 9)).all()


def test_no_more_wear_for_the_same_revenue():
    solution = solve(make("CBP-v0", revenue={"demand": 0.6, "penalty": 1, "bonus": 0}))
    assert solution.rate(LEVELS, TIMES).max() == solution.rate(0, 0) == 0.6


def test_a_huge_failure_cost_leaves_the_error_small():
    assert solve(make("CBP-v0", corrective_cost=1e4)).error < 1e-6


def test_solve_is_cached_and_ignores_the_stepping():
    assert solve(make("CBP-v0", n_intervals=3, react_to_shocks=False, random_start=1)) is solve("CBP-v0")


@pytest.mark.parametrize("state", [(11, 1), (-1, 1), (0.5, 1), (0, 16), (0, np.nan), (0, 1, 2)])
def test_a_state_outside_the_problem_is_refused(state):
    with pytest.raises(InputError, match=r"level|time_left|exposure"):
        solve("CBP-v0").value_at(*state)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("CBP-v0", [7.569, 0.829251, 5.5225, 0.808207]), ("CBP-Base-v0", [5.121, 1.536080, 8.2348, 1.287820])],
)
def test_reference_intervals(name, expected):
    assert list(best_interval(name).to_dict().values())[:4] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("CBP-v0", {"preventive_cost": 40, "corrective_cost": 50}),
        ("CBP-v0", {"preventive_cost": 1e-3}),
        ("CBP-v0", {"revenue": {"demand": 0.2}}),
        ("CBP-v0", {"revenue": {"demand": 0.2}, "preventive_cost": 40, "corrective_cost": 50}),
        ("CBP-Fleet-v0", {"demand": 0.8}),
        ("CBP-Unknown-v0", {}),
        ("CBP-Fleet-v0", {}),
    ],
)
def test_the_best_interval_agrees_with_a_search_over_separate_solves(name, arguments):
    found = best_interval(make(name, **arguments))
    searched = optimize.minimize_scalar(
        lambda share: -solve(make(name, horizon=share * found.horizon, **arguments)).value / (share * found.horizon),
        bounds=(0.2, 5),
        options={"xatol": 1e-3},
    )
    assert found.profit_rate == pytest.approx(-searched.fun, abs=1e-4)
    assert searched.x == pytest.approx(1, abs=0.02)
    assert (found.sequential_horizon is None) == (name != "CBP-v0")


@pytest.mark.parametrize("costs", [(40, 50), (0, 5)])
def test_no_interval_is_best_where_the_profit_rate_has_no_peak(costs):
    found = best_interval(make("CBP-BangBang-v0", preventive_cost=costs[0], corrective_cost=costs[1]))
    assert (found.horizon, found.profit_rate) == (None, None)
    assert "interval" in found.note


def scanned_profit_rate(name, arguments, longest=1e5):
    """The best profit rate that a dense scan is sure of, with a separate solve for each decade of horizons."""
    best = -np.inf
    for horizon in longest / 10.0 ** np.arange(7):
        solution = solve(make(name, **{**arguments, "horizon": horizon}))
        horizons = np.geomspace(horizon / 10, horizon, 500)
        new = np.zeros(solution.problem.machine_shape)
        best = max(best, ((solution.value_at(new, horizons) - solution.error) / horizons).max())
    return best


def steep_costs(random, levels):
    """Long flat stretches between large rises, each of which can give the profit rate a peak."""
    rises = 10 ** random.uniform(-1, 1.7, levels + 1) * (random.random(levels + 1) < 0.4)
    rises[0] = random.choice([0, 10 ** random.uniform(-2, 1)], p=[0.2, 0.8])
    return rises.cumsum().tolist()


def assert_no_scanned_interval_is_better(name, arguments, within):
    found = best_interval(make(name, **arguments))
    if found.horizon is None:
        # The best is then a limit: of ever longer intervals, or of ever shorter ones that cost nothing.
        problem = make(name, **arguments).unwrapped.problem
        best = max(solve(make(name, **{**arguments, "horizon": 1e-5})).value / 1e-5, problem.idle_revenue)
    else:
        own = solve(make(name, **{**arguments, "horizon": found.horizon}))
        assert found.profit_rate == pytest.approx(own.value / found.horizon, abs=within + own.error / found.horizon)
        best = found.profit_rate
    assert best >= scanned_profit_rate(name, arguments) - within, arguments


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_no_interval_of_a_dense_scan_beats_the_best(random_machine, seed):
    random = np.random.default_rng(seed)
    arguments = {**random_machine(random), "base_rate": 10 ** random.uniform(-0.5, 1)}
    arguments["maintenance_cost"] = steep_costs(random, arguments["failure_level"])
    assert_no_scanned_interval_is_better("CBP-v0", arguments, within=1e-6)


@pytest.mark.parametrize(
    ("arguments", "horizon"),
    [
        (
            {
                "failure_level": 2,
                "revenue": {"points": [[0, 0], [0.05, 0.8], [1, 1]]},
                "wear": {"power": 1},
                "maintenance_cost": [1, 25, 30],
            },
            94.7,
        ),
        (
            {
                "base_rate": 4.46,
                "wear": {"points": [[0, 0], [0.218, 0.01], [1, 1]]},
                "maintenance_cost": [0] + [9.3] * 3 + [30.5] * 5 + [36, 47.7],
            },
            179.9,
        ),
    ],
)
def test_a_peak_is_found_beyond_a_long_lull(arguments, horizon):
    assert best_interval(make("CBP-v0", **arguments)).horizon == pytest.approx(horizon, abs=0.1)
    assert_no_scanned_interval_is_better("CBP-v0", arguments, within=1e-6)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("CBP-v0", {"maintenance_cost": [1, 1, 1, 9, 9, 9, 9, 9, 9, 9, 12]}),
        ("CBP-v0", {"n_rates": 3}),
        ("CBP-Unknown-v0", {"prior_cv": 0.3}),
        ("CBP-Fleet-v0", {}),
        ("CBP-Fleet-v0", {"bonus": 0, "demand": 0.4}),
    ],
)
def test_the_ceiling_on_longer_intervals_holds_and_closes_in(name, arguments):
    solution = solve(make(name, horizon=400, **arguments))
    bounds = long_run(solution.problem)
    horizons = np.geomspace(1, 400, 50)
    profits = solution.value_at(np.zeros(solution.problem.machine_shape), horizons)
    best_from_here = np.maximum.accumulate(((profits - solution.error) / horizons)[::-1])[::-1]
    assert (best_from_here <= [bounds.ceiling(horizon) for horizon in horizons]).all()
    assert bounds.ceiling(400) < best_from_here[-1] + 0.1


def test_the_error_at_short_horizons_hides_no_peak():
    """With a prior, the rate just after 0 is 0.7273 and the peak's is 0.7295. One solve cannot tell them apart."""
    wear = {"points": [[0, 0], [0.5883, 0.04], [1, 1]]}
    arguments = {"failure_level": 4, "maintenance_cost": [0, 0.992, 0.992, 47.3, 52.5], "wear": wear}
    found = best_interval(make("CBP-Unknown-v0", **arguments))
    assert found.profit_rate == pytest.approx(solve(make("CBP-Unknown-v0", horizon=2, **arguments)).value / 2, abs=1e-4)


def test_a_cost_that_blurs_the_peaks_is_warned_of():
    with pytest.warns(UserWarning, match="dwarfs the revenue"):
        best_interval(make("CBP-v0", corrective_cost=1e15))


def test_intervals_that_cannot_be_ruled_out_are_warned_of(monkeypatch):
    monkeypatch.setattr("cbp_baselines.interval.search._MAX_WIDENINGS", 1)
    with pytest.warns(UserWarning, match="beyond 80 are too long"):
        best_interval(make("CBP-v0", preventive_cost=40, corrective_cost=50))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preventive_cost", [0, 1])
def test_no_interval_is_best_where_production_earns_nothing(preventive_cost):
    assert best_interval(make("CBP-v0", revenue={"demand": 0}, preventive_cost=preventive_cost)).horizon is None
