import gymnasium as gym
import numba
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import integrate, stats

from cbp_baselines import CertaintyEquivalentPolicy, FixedRatePolicy, OptimalPolicy, OraclePolicy, evaluate, solve
from cbp_baselines.solvers.bayes import hjb
from cbp_baselines.solvers.numerics.powers import share_power
from cbp_gym import InputError, make

ID = "CBP-Unknown-v0"
# Its defaults. The prior's mean is 1, so the prior's rate equals its shape.
FAILURE_LEVEL = 10
HORIZON = 15
PREVENTIVE_COST = 1
CORRECTIVE_COST = 5


def test_reference_values():
    fixed = evaluate(FixedRatePolicy(ID), ID)
    assert [fixed.oracle, fixed.optimum, fixed.value] == pytest.approx([12.0966, 11.9017, 9.1884], abs=2e-4)
    assert FixedRatePolicy(ID).rate == pytest.approx(0.6181, abs=1e-4)
    assert solve(ID).error < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("count", "value"), [(0, 11.552), (1, 11.638), (4, 11.759), (29, 11.861)])
def test_certainty_equivalent_reference_values(count, value):
    env = make(ID, n_intervals=600)
    assert evaluate(CertaintyEquivalentPolicy(env, count), env).value == pytest.approx(value, abs=0.01)


def bang_bang_optimum(shape):
    """The optimum where the only useful rates are 0 and 1, as one integral over the time of the last safe shock.

    Up to that shock, running risks nothing. After it the hazard only falls, so the machine stops at once or never.
    """
    safe_shocks = FAILURE_LEVEL - 1
    arrival = stats.betaprime(safe_shocks, shape, scale=shape)
    times = HORIZON * np.linspace(0, 1, 20_001) ** 3  # Dense near 0, where a wide prior puts many arrivals.
    # The wait for the next shock is Lomax, with the posterior's parameters.
    posterior_shape = shape + safe_shocks
    posterior_rate = shape + times
    ratio = posterior_rate / (shape + HORIZON)
    uptime = posterior_rate / (posterior_shape - 1) * (1 - ratio ** (posterior_shape - 1))
    failure_probability = 1 - ratio**posterior_shape
    running_on = uptime - (CORRECTIVE_COST - PREVENTIVE_COST) * failure_probability
    earnings = arrival.sf(times) + arrival.pdf(times) * np.maximum(running_on, 0)
    return integrate.simpson(earnings, x=times) - PREVENTIVE_COST


def collocation_optimum(shape, revenue_power, wear_power, nodes=48):
    """The optimum for interior rates: Chebyshev collocation in log(β + E), and SciPy's explicit steps in time."""
    points = chebyshev.chebpts2(nodes)
    log_range = np.log1p(2 * HORIZON / shape)  # Twice the exposure that can be reached.
    posterior_rates = shape * np.exp(log_range * (points + 1) / 2)
    posterior_shapes = shape + np.arange(FAILURE_LEVEL)[:, None]
    to_coefficients = np.linalg.inv(chebyshev.chebvander(points, nodes - 1))
    derivative = chebyshev.chebvander(points, nodes - 2) @ chebyshev.chebder(to_coefficients) * 2 / log_range
    derivative[-1] = 0  # The boundary condition: learning stops there.

    def rhs(_, flat):
        values = flat.reshape(FAILURE_LEVEL, nodes)
        shock_costs = -np.diff(values, axis=0, append=-CORRECTIVE_COST)
        prices = (posterior_shapes * shock_costs - values @ derivative.T) / posterior_rates
        # r′ = p·f′, up to a rate of 1.
        rates = (revenue_power / np.maximum(wear_power * prices, revenue_power)) ** (1 / (wear_power - revenue_power))
        return (rates**revenue_power - prices * rates**wear_power).ravel()

    start = np.full(FAILURE_LEVEL * nodes, -PREVENTIVE_COST, float)
    return integrate.solve_ivp(rhs, (0, HORIZON), start, rtol=1e-8, atol=1e-8).y[0, -1]


@pytest.mark.slow
@pytest.mark.parametrize("cv", [0.01, 0.3, 1, 3])
@pytest.mark.parametrize(("revenue_power", "wear_power"), [(0.5, 2), (2, 0.5), (1, 1), (0.5, 0.75)])
def test_the_error_holds_against_a_finer_solve_and_an_independent_one(cv, revenue_power, wear_power):
    env = make(ID, prior_cv=cv, revenue={"power": revenue_power}, wear={"power": wear_power})
    usual = solve(env)
    fine = solve(env, tolerance=max(usual.error / 8, 1e-6))
    assert abs(usual.value - fine.value) + fine.error < usual.error <= 1e-3

    if revenue_power >= wear_power:
        independent = bang_bang_optimum(cv**-2)
    else:
        independent = collocation_optimum(cv**-2, revenue_power, wear_power)  # More nodes move it by under 1e-5.
    assert usual.value == pytest.approx(independent, abs=usual.error)
    assert fine.value == pytest.approx(independent, abs=fine.error)


@numba.njit
def explicit_upwind(shape, revenue, wear, cells):
    """A second method for four levels and a horizon of 5: even grids, explicit steps, and a search over rates."""
    values, width, steps = np.full((5, 2 * cells), -1.0), 5 / cells, 2 * cells
    values[4] = -5
    for _ in range(steps):
        for x in range(4):
            for i in range(3 * cells // 2):  # Well past the exposure that can be reached.
                price = (shape + x) / (shape + i * width) * (values[x, i] - values[x + 1, i])
                price -= (values[x, i + 1] - values[x, i]) / width
                best = 0.0
                for k in range(revenue.size):
                    best = max(best, revenue[k] - price * wear[k])
                values[x, i] += 5 / steps * best
    return values[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("cv", [0.3, 1.5])
@pytest.mark.parametrize("powers", [(0.5, 2), (2, 0.5)])
def test_the_bayes_optimum_agrees_with_a_second_method(cv, powers):
    rates = np.linspace(0, 1, 9)
    coarse, fine = (explicit_upwind(cv**-2, rates ** powers[0], rates ** powers[1], cells) for cells in (1000, 2000))
    curves = {"revenue": {"power": powers[0]}, "wear": {"power": powers[1]}}
    solution = solve(make(ID, prior_cv=cv, failure_level=4, horizon=5, n_rates=9, **curves))
    assert solution.value == pytest.approx(2 * fine - coarse, abs=solution.error)


def test_the_power_in_plain_arithmetic_is_the_librarys():
    power_of = numba.njit(lambda share, power: share_power(share, power))  # As a kernel has it
    random = np.random.default_rng(0)
    shares = [1.0, 0.5, 0.5**0.5, *random.random(200), *10 ** random.uniform(-12, 0, 200)]
    for power in (0.01, 1 / 3, 1, 20):
        assert [power_of(share, power) for share in shares] == pytest.approx(np.power(shares, power), 2e-12, 0)
    assert 0 < power_of(0.0, 1e6) < 1e-300


@pytest.mark.slow
def test_many_levels_with_a_narrow_prior_are_the_known_rate_in_every_state():
    """The grid is finer than its tables here, and those are in single precision."""
    solution = solve(make(ID, failure_level=200, prior_mean=20, prior_cv=1e-6), tolerance=2e-4)
    known = solve(make("CBP-v0", failure_level=200, base_rate=20))
    assert solution._new_values.size > solution._prices.shape[1] and solution._prices.dtype == np.float32
    times = np.linspace(0, HORIZON, 301)
    assert solution.value_at(0, times) == pytest.approx(known.value_at(0, times), abs=solution.error)
    levels = np.arange(0, 200, 7)[:, None]
    assert solution.value_at(levels, times[20:], 1) == pytest.approx(known.value_at(levels, times[20:]), abs=2e-4)
    assert solution.rate(levels, times[20:], 1) == pytest.approx(known.rate(levels, times[20:]), abs=3e-3)


@pytest.mark.slow
def test_single_precision_changes_neither_the_optimum_nor_its_policy(monkeypatch):
    problem = make(ID, failure_level=70, prior_mean=7).unwrapped.problem
    single = hjb.BayesSolution(problem, 0.01)
    monkeypatch.setattr(hjb, "_LARGE_TABLE_ENTRIES", np.inf)
    double = hjb.BayesSolution(problem, 0.01)
    assert (single._prices.dtype, double._prices.dtype) == (np.float32, np.float64)
    assert (single.value, single.error) == (double.value, double.error)
    states = (np.arange(70)[:, None], np.linspace(0, HORIZON, 40), 4)
    assert single.value_at(*states) == pytest.approx(double.value_at(*states), abs=2e-6)
    assert single.rate(*states) == pytest.approx(double.rate(*states), rel=1e-6)
    assert single.failure_probability() == pytest.approx(double.failure_probability(), rel=1e-5)


@pytest.mark.parametrize("cv", [1e-3, 1e-9])
def test_a_tiny_cv_is_the_known_rate(cv):
    env, known = make(ID, prior_cv=cv), solve("CBP-v0")
    score = evaluate(FixedRatePolicy(env), env)
    assert [score.optimum, score.oracle, score.value] == pytest.approx([known.value, known.value, 10.448704], abs=1e-4)
    assert solve(env).value_at(6, [2, 9], 3) == pytest.approx(known.value_at(6, [2, 9]), abs=1e-3)


def test_a_later_state_is_a_fresh_problem_with_the_posterior_as_its_prior():
    fresh = solve(make(ID, prior_mean=5 / 3.5, prior_cv=5**-0.5, failure_level=6, horizon=8))
    assert solve(ID).value_at(4, 8, 2.5) == pytest.approx(fresh.value, abs=1e-3)
    assert solve(ID).rate(4, 8, 2.5) == pytest.approx(fresh.rate(0, 8), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [OptimalPolicy, CertaintyEquivalentPolicy, OraclePolicy, FixedRatePolicy])
def test_scores_agree_with_the_real_env(kind, real_episodes):
    envs = gym.make_vec(ID, 200_000, observe_base_rate=kind is OraclePolicy)
    returns, score = real_episodes(kind(envs), envs)[0], evaluate(kind(ID), ID)
    assert returns.mean() == pytest.approx(score.value, abs=3.5 * returns.std() / returns.size**0.5)


def test_the_optimal_policy_loses_little_and_the_oracle_gains():
    assert 0 < evaluate(OptimalPolicy(ID), ID).gap < 0.1
    oracle = evaluate(OraclePolicy(ID), ID)
    assert oracle.gap < -1 and oracle.skill > 1 and 0 < oracle.oracle_gap < 0.05


@pytest.mark.slow
def test_policies_are_ordered_on_random_problems(random_machine):
    random = np.random.default_rng(1)
    for _ in range(12):
        env = make(ID, prior_mean=random.uniform(0.3, 3), prior_cv=random.uniform(0.1, 2), **random_machine(random))
        bayes, fixed = solve(env), evaluate(FixedRatePolicy(env), env)
        heuristic = evaluate(CertaintyEquivalentPolicy(env, int(random.integers(9))), env, episodes=4000)
        assert fixed.value - bayes.error <= bayes.value <= fixed.oracle + bayes.error + 2e-4
        assert heuristic.value <= bayes.value + bayes.error + 4 * heuristic.error


@pytest.mark.parametrize("n_rates", [None, 5])
@pytest.mark.parametrize("build", [OraclePolicy, lambda env: CertaintyEquivalentPolicy(env, 6)])
def test_the_compiled_loop_equals_predict(build, n_rates):
    env = make(ID, observe_base_rate=True, n_rates=n_rates, max_rate=1.5)
    policy = build(env)
    by_predict = type("Outsider", (), {"predict": staticmethod(policy.predict)})()
    compiled, general = (evaluate(each, env, episodes=500) for each in (policy, by_predict))
    assert [compiled.value, compiled.error, compiled.cost] == pytest.approx(
        [general.value, general.error, general.cost], abs=1e-5
    )


def test_the_estimate_is_frozen_within_phases_that_miss_the_decision_times():
    envs, policy, state = gym.make_vec(ID, 16), CertaintyEquivalentPolicy(ID, 6), None
    observations, info = envs.reset(seed=0)
    phases, estimates = np.full(16, -1), np.zeros(16)
    for _ in range(120):
        now = np.minimum((15 - info["time_left"]) * 7 // 15, 6)
        fresh = (now != phases) | (info["time_left"] == 15)
        phases, estimates = now, np.where(fresh, info["posterior_shape"] / info["posterior_rate"], estimates)
        actions, state = policy.predict(observations, state)
        assert state[1] == pytest.approx(estimates, rel=1e-5)
        observations, *_, info = envs.step(actions)


def test_the_table_gives_the_known_rate_policy():
    env = make(ID, observe_base_rate=True)
    for rate in (0.02, 0.77, 130):
        action = OraclePolicy(env).predict(env.reset(options={"level": 7, "time_left": 9, "base_rate": rate})[0])[0]
        assert (action[0] + 1) / 2 == pytest.approx(solve(make("CBP-v0", base_rate=rate)).rate(7, 8.75), rel=2e-3)


def test_misuse_says_what_to_do():
    observation = make(ID).reset(options={"time_left": 7})[0]
    with pytest.raises(InputError, match="observe_base_rate=True"):
        OraclePolicy(ID).predict(observation)
    with pytest.raises(InputError, match=r"action, state = policy.predict\(observation, state\)"):
        CertaintyEquivalentPolicy(ID).predict(observation)
    with pytest.raises(InputError, match="react_to_shocks"):
        OptimalPolicy(make(ID, react_to_shocks=False, observe_base_rate=True))


def test_a_large_preventive_cost_takes_no_digits_from_a_worn_machines_value():
    def worn_value(cost):
        costs = {"preventive_cost": cost, "corrective_cost": cost + 5}
        env = gym.make("CBP-Unknown-v0", failure_level=100, prior_mean=7, prior_cv=0.5, **costs)
        solution = solve(env, tolerance=20)
        return solution.value_at(82, 3.3376, exposure=1.2312) + cost, solution.error

    (shifted, error), (plain, _) = worn_value(1e6), worn_value(0)
    assert shifted == pytest.approx(plain, abs=error)
