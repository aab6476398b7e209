import gymnasium as gym
import numpy as np
import pytest

from cbp_baselines import FixedRatePolicy, OptimalPolicy, RulePolicy, advise, best_interval, evaluate, regret_map, solve
from cbp_gym import InputError, make

CONTEXT, MEMORY = "CBP-Context-v0", "CBP-Memory-v0"
FEW = {"contexts": "shifted", "n_contexts": 6}


def slower_where_wear_is_fast(observations):
    return -observations[:, :1] - observations[:, 3:4]


def machines_of(env):
    return [make("CBP-v0", **arguments) for arguments in env.unwrapped.contexts]


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{}, {"react_to_shocks": False, "n_intervals": 5}, {"n_rates": 4}])
@pytest.mark.parametrize("kind", [OptimalPolicy, FixedRatePolicy])
def test_a_score_is_the_mean_of_its_contexts(kind, arguments):
    env = make(CONTEXT, **FEW, **arguments)
    score = evaluate(kind(env), env)
    own = [evaluate(kind(machine), machine) for machine in machines_of(env)]
    fixed = np.mean([FixedRatePolicy(machine).outcome().value for machine in machines_of(env)])
    assert score.method == "exact"
    assert score.value == pytest.approx(np.mean([each.value for each in own]), abs=score.error + own[0].error + 1e-6)
    assert score.optimum == pytest.approx(np.mean([each.optimum for each in own]), abs=2e-6)
    assert score.failure_probability == pytest.approx(np.mean([each.failure_probability for each in own]), abs=1e-4)
    assert score.skill == pytest.approx((score.value - fixed) / (score.optimum - fixed), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "arguments"), [(CONTEXT, {"contexts": "test", "n_contexts": 30}), (MEMORY, {})])
def test_the_optimal_policys_score_agrees_with_the_real_env(name, arguments, real_episodes):
    envs = gym.make_vec(name, 40_000, **arguments)
    policy = OptimalPolicy(envs)
    score = evaluate(policy, envs)
    returns = real_episodes(policy, envs)[0]
    assert 0 < score.gap < 0.05
    assert returns.mean() == pytest.approx(score.value, abs=3.5 * returns.std() / returns.size**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simulation", "rollout"])
def test_sampled_scores_over_contexts_agree_with_the_exact_one(method):
    env = make(CONTEXT, **FEW)
    exact, sampled = (evaluate(slower_where_wear_is_fast, env, method=each) for each in ("exact", method))
    assert sampled.value == pytest.approx(exact.value, abs=3.5 * sampled.error)
    risk = exact.failure_probability
    assert sampled.failure_probability == pytest.approx(risk, abs=3.5 * (risk / sampled.episodes) ** 0.5)
    assert sampled.cost == pytest.approx(exact.cost, rel=0.1)


def test_the_control_variate_covers_the_drawn_context():
    env = make(CONTEXT, **FEW)
    assert evaluate(OptimalPolicy(env), env, method="simulation", episodes=2000).error < 2e-3


def test_the_solution_answers_for_each_context():
    env = make(CONTEXT, **FEW)
    solution, own = solve(env), [solve(machine) for machine in machines_of(env)]
    assert solution.value_at(2, 7, context=range(6)) == pytest.approx([each.value_at(2, 7) for each in own], abs=2e-6)
    assert solution.rate(2, 7, context=range(6)) == pytest.approx([each.rate(2, 7) for each in own], abs=1e-4)
    with pytest.raises(InputError, match="context must be given"):
        solution.value_at(2, 7)
    with pytest.raises(InputError, match="failure level of its context"):
        solution.value_at(max(each.problem.failure_level for each in own), 7, context=range(6))


@pytest.mark.parametrize("kind", [OptimalPolicy, FixedRatePolicy])
def test_a_reference_serves_a_part_of_its_list_and_refuses_another(kind):
    policy = kind(make(CONTEXT, n_contexts=6))
    part = make(CONTEXT, n_contexts=3)
    assert evaluate(policy, part).value == pytest.approx(evaluate(kind(part), part).value, abs=1e-5)
    with pytest.raises(InputError, match="built for"):
        evaluate(policy, make(CONTEXT, **FEW))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: regret_map(slower_where_wear_is_fast, CONTEXT), "each context has levels of its own"),
        (lambda: best_interval(CONTEXT), "Each context has its own best interval"),
        (lambda: advise(CONTEXT, wear=1, time_left=3), "draws another in each episode. Use CBP-v0"),
        (lambda: advise(MEMORY, wear=1, time_left=3), "CBP-Memory-v0 hides. Use CBP-v0"),
        (lambda: best_interval(MEMORY, inspect_every=1), "this env hides. Use CBP-v0"),
        (lambda: evaluate(OptimalPolicy(MEMORY), MEMORY, method="exact"), "hides the level"),
        (lambda: OptimalPolicy(MEMORY).predict(np.float32([0.5, 0])), "Pass it the state"),
    ],
)
def test_what_has_no_answer_is_refused_by_name(ask, message):
    with pytest.raises(InputError, match=message):
        ask()


@pytest.mark.parametrize("kind", [OptimalPolicy, lambda env: RulePolicy(env, lambda level, time_left: 1 - level / 10)])
@pytest.mark.parametrize("says_start", [True, False])
def test_a_counting_policy_acts_as_one_that_sees_the_level_across_episodes(kind, says_start):
    hidden, in_view = (gym.make_vec(name, 20, autoreset_mode="SameStep") for name in (MEMORY, "CBP-v0"))
    counting, seeing = kind(hidden), kind(in_view)
    felt, seen = hidden.reset(seed=0)[0], in_view.reset(seed=0)[0]
    state, starts = None, np.ones(20, bool)
    for _ in range(100):
        actions, state = counting.predict(felt, state, starts if says_start else None)
        assert np.array_equal(actions, seeing.predict(seen)[0])
        felt, _, starts, _, _ = hidden.step(actions)
        seen = in_view.step(actions)[0]


def test_hiding_the_level_changes_no_optimum():
    hidden, in_view = (evaluate(FixedRatePolicy(name), name) for name in (MEMORY, "CBP-v0"))
    assert hidden == in_view


def test_a_lists_name_needs_no_quotes_on_the_command_line(cbp):
    document = cbp("solve", CONTEXT, "--set", "contexts=shifted", "--set", "n_contexts=6", "--json")
    assert document["value"] == solve(make(CONTEXT, **FEW)).value
