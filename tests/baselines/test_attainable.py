import gymnasium
import numpy as np
import pytest
from scipy import integrate, linalg, optimize

from cbp_baselines import FixedRatePolicy, OptimalPolicy, evaluate, solve
from cbp_baselines.optimum import attainable_optimum
from cbp_baselines.solvers.known.attainable import solve_attainable
from cbp_gym import make
from cbp_gym.model.spaces import to_actions

# Holding a rate has a peak at each of two knots, and the revenue is not concave in the wear between them.
TWO_PEAKS = {
    "revenue": {"points": [[0, 0], [0.2, 0.45], [0.6, 0.5], [0.7, 0.95], [1, 1]]},
    "wear": {"points": [[0, 0], [0.2, 0.1], [0.7, 0.7], [1, 2]]},
}


def problem_with(name="CBP-v0", **arguments):
    return make(name, **arguments).unwrapped.problem


@pytest.fixture
def random_problem(random_machine):
    def draw(seed, **fixed):
        random = np.random.default_rng(seed)
        stepping = {"n_intervals": int(random.choice([1, 2, 3, 8, 30])), "base_rate": 10 ** random.uniform(-1, 0.7)}
        return problem_with(**{**random_machine(random), **stepping, **fixed})

    return draw


def tried_rates(problem, points):
    if problem.n_rates:
        return np.linspace(0, problem.max_rate, problem.n_rates)
    spread = problem.max_rate * np.linspace(0, 1, points) ** 3
    return np.unique(np.r_[spread, problem.revenue.knots, problem.wear[0].knots])


def integrated_values(problem, rates):
    """The values at the horizon, from SciPy's integrator on the value of holding each rate at each level."""
    revenues, intensities = problem.revenue(rates), problem.base_rates[0] * problem.wear[0](rates)

    def rhs(_, flat):
        held = flat.reshape(-1, rates.size)
        slopes = np.full(held.shape, problem.idle_revenue)
        slopes[:-1] = revenues + intensities * (held[1:].max(axis=1, keepdims=True) - held[:-1])
        return slopes.ravel()

    values = -np.array(problem.costs)
    for _ in range(problem.n_intervals):
        start = np.repeat(values, rates.size)
        end = integrate.solve_ivp(rhs, (0, problem.interval), start, t_eval=[problem.interval], rtol=1e-10, atol=1e-10)
        values = end.y.reshape(-1, rates.size).max(axis=1)
    return values


def exponentiated_values(problem, rates):
    """The periodic values at the horizon, from the matrix exponential of each rate's generator and its revenue."""
    working = np.arange(problem.failure_level)
    generators = np.zeros((rates.size, working.size + 2, working.size + 2))
    intensities = problem.base_rates[0] * problem.wear[0](rates)[:, None]
    generators[:, working, working] = -intensities
    generators[:, working, working + 1] = intensities
    generators[:, working, -1] = problem.revenue(rates)[:, None]
    generators[:, -2, -1] = problem.idle_revenue
    steps = linalg.expm(generators * problem.interval)
    values = np.r_[-np.array(problem.costs), 1]
    for _ in range(problem.n_intervals):
        values = (steps @ values).max(axis=0)
    return values[:-1]


def brute_force(problem, rates):
    return (integrated_values if problem.react_to_shocks else exponentiated_values)(problem, rates)


@pytest.mark.parametrize(("arguments", "value"), [({}, 11.52470), ({"n_intervals": 2}, 11.42074)])
def test_reference_values(arguments, value):
    found = attainable_optimum(problem_with(**arguments))
    assert found.value == pytest.approx(value, abs=2e-5)
    assert found.error < 2e-5


@pytest.mark.parametrize("reacts", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_a_few_rates_agree_with_brute_force(random_problem, seed, reacts):
    problem = random_problem(seed, n_rates=2 + 3 * seed, react_to_shocks=reacts)
    found = attainable_optimum(problem)
    assert found.values[:, -1] == pytest.approx(brute_force(problem, tried_rates(problem, 0)), abs=found.error + 1e-8)


@pytest.mark.parametrize("reacts", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_brute_force_comes_close_and_never_does_better(random_problem, seed, reacts):
    problem = random_problem(seed, react_to_shocks=reacts, **(TWO_PEAKS | {"max_rate": 1} if seed == 0 else {}))
    found = attainable_optimum(problem)
    lead = found.values[:, -1] - brute_force(problem, tried_rates(problem, 300))
    assert lead.min() > -found.error - 1e-8
    assert lead.max() < 1e-4 * problem.profit_scale


@pytest.mark.parametrize("reacts", [True, False])
@pytest.mark.parametrize("base_rate", [0.1, 1, 1e4])
def test_one_level_and_one_interval_have_a_closed_form(base_rate, reacts):
    def loss(log_rate):
        intensity = base_rate * np.exp(2 * log_rate)
        return 1 + np.expm1(-15 * intensity) * (np.exp(log_rate / 2) / intensity - 4)

    best = -optimize.minimize_scalar(loss, bounds=(-12, 0), options={"xatol": 1e-9}).fun
    problem = problem_with(failure_level=1, n_intervals=1, base_rate=base_rate, react_to_shocks=reacts)
    found = attainable_optimum(problem)
    assert found.value == pytest.approx(best, abs=found.error)


@pytest.mark.parametrize("base_rate", [1, 1e7])
def test_stepping_costs_nothing_where_the_best_rate_changes_only_at_shocks(base_rate):
    problem = problem_with("CBP-BangBang-v0", base_rate=base_rate, n_intervals=3)
    found, solution = attainable_optimum(problem), solve(problem)
    times = np.linspace(0, problem.horizon, 1001)
    between_nodes = np.array([np.interp(times, found.time_left, values) for values in found.values])
    expected = solution.value_at(np.arange(11)[:, None], times)
    assert np.abs(between_nodes - expected).max() < found.error + solution.error


@pytest.mark.slow
@pytest.mark.parametrize("reacts", [True, False])
@pytest.mark.parametrize("seed", range(10, 16))
def test_it_lies_between_the_reference_policies_and_continuous_time(random_problem, seed, reacts):
    problem = random_problem(seed, react_to_shocks=reacts)
    found, solution = attainable_optimum(problem), solve(problem)
    assert found.value <= solution.value + solution.error + found.error
    for policy in (OptimalPolicy(problem), FixedRatePolicy(problem)):
        score = evaluate(policy, problem)
        assert score.value <= found.value + found.error + (score.error if score.method == "exact" else 4 * score.error)


@pytest.mark.parametrize("reacts", [True, False])
def test_its_rates_earn_its_value_in_the_real_env(real_episodes, reacts):
    arguments = {**TWO_PEAKS, "n_intervals": 2, "failure_level": 4, "react_to_shocks": reacts}
    problem = problem_with(**arguments)
    found = attainable_optimum(problem)

    class Follower:
        def predict(self, observations, state):
            seen = problem.decode(observations)
            nodes = np.searchsorted(found.time_left, seen.time_left - 1e-5)
            return to_actions(problem, found.rates[seen.level, nodes[:, None]]), state

    returns, _ = real_episodes(Follower(), gymnasium.make_vec("CBP-v0", 200_000, **arguments))
    margin = 4 * returns.std() / np.sqrt(returns.size)
    assert returns.mean() == pytest.approx(found.value, abs=margin)
    assert found.value < solve(problem).value - 2 * margin


def test_a_large_problem_gets_a_larger_error_that_still_holds(monkeypatch):
    fine = attainable_optimum(problem_with(n_intervals=2))
    monkeypatch.setattr("cbp_baselines.solvers.known.attainable._MAX_WORK", 5_000_000)
    coarse = solve_attainable(problem_with(n_intervals=2))
    assert 10 * fine.error < coarse.error < 1e-2
    assert coarse.value == pytest.approx(fine.value, abs=coarse.error)


def test_it_is_cached_and_ignores_random_starts():
    assert attainable_optimum(problem_with(random_start=0.5)) is attainable_optimum(problem_with())


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("CBP-Unknown-v0", {}),
        ("CBP-Fleet-v0", {}),
        ("CBP-v0", {"n_intervals": 100_000}),
        ("CBP-v0", {"failure_level": 5000, "react_to_shocks": False}),
    ],
)
def test_there_is_none_beyond_the_solver(name, arguments):
    assert attainable_optimum(problem_with(name, **arguments)) is None
