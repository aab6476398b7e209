"""A score says what it is for: exported policies, wrappers around a reference policy, few decisions and threads."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers

from cbp_agents import pretrained, train
from cbp_baselines import (
    FixedRatePolicy,
    OptimalPolicy,
    OraclePolicy,
    RulePolicy,
    evaluate,
    regret_map,
    solve,
    true_values,
)
from cbp_baselines.solvers import limits
from cbp_baselines.solvers.known import by_context
from cbp_baselines.theory import theory_of
from cbp_gym import InputError, make
from cbp_gym.envs.unwrapping import problem_of

ID = "CBP-v0"
NEW = [[-1, 1, 0.1]]
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning", "ignore::FutureWarning")


def slow_down(observations):
    return -observations[:, :1]


class SlowDown(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(3, 1, bias=False), torch.nn.Dropout(0.5))
        self.layers[0].weight.data = torch.tensor([[-1.0, 0, 0]])

    def forward(self, observations):
        return self.layers(observations)


class Counting(torch.nn.Module):
    """The same rule on CBP-Memory-v0."""

    def __init__(self):
        super().__init__()
        self.register_buffer("shocks", torch.zeros(1, 1))

    def forward(self, observations):
        if len(self.shocks) != len(observations):
            self.shocks = torch.zeros(len(observations), 1)
        self.shocks += observations[:, 1:]
        return 1 - self.shocks / 5


class CountingWithReset(Counting):
    @torch.jit.export
    def reset(self):
        self.shocks[:] = 0.0


def reloaded(scripted):
    file = io.BytesIO()
    torch.jit.save(scripted, file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


def exported(rows, **options):
    return torch.export.export(SlowDown().eval(), (torch.zeros(rows, 3),), **options)


EXPORTS = {
    "scripted": lambda: reloaded(torch.jit.script(SlowDown())),
    "frozen": lambda: reloaded(torch.jit.freeze(torch.jit.script(SlowDown().eval()))),
    "traced": lambda: reloaded(torch.jit.trace(SlowDown().eval(), torch.zeros(1, 3))),
    "function": lambda: torch.jit.script(slow_down),
    "program": lambda: exported(2, dynamic_shapes=[{0: torch.export.Dim("rows")}]),
    "module of a fixed size": lambda: exported(7).module(),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", EXPORTS)
def test_an_exported_policy_is_an_ordinary_one(form):
    policy = EXPORTS[form]()
    score = evaluate(policy, ID)
    assert (score.method, score.value) == ("exact", pytest.approx(10.487386, abs=1e-5))
    truth = true_values(make(ID, n_intervals=3), policy)
    assert truth.v(NEW) == pytest.approx(true_values(make(ID, n_intervals=3), slow_down).v(NEW))


@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_loaded_script_has_its_memory_cleared(is_frozen):
    scripted = torch.jit.script(CountingWithReset().eval())
    policy = reloaded(torch.jit.freeze(scripted, preserved_attrs=["reset"]) if is_frozen else scripted)
    score = evaluate(policy, "CBP-Memory-v0", episodes=2000)
    assert score.value == pytest.approx(10.487386, abs=4 * score.error)


def test_a_memory_that_nothing_clears_earns_a_warning():
    with pytest.warns(UserWarning, match="remembers earlier episodes"):
        evaluate(Counting(), "CBP-Memory-v0", episodes=300)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap", [lambda env: env, lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(5))]
)
@pytest.mark.usefixtures("few_importance_episodes")
def test_a_reference_policy_meets_sticky_actions_only_in_a_rollout(wrap):
    sticky = wrappers.StickyAction(gym.make("CBP-Safe-v0"), 0.5)
    policy = OptimalPolicy(sticky)
    env = wrappers.FrameStackObservation(wrap(sticky), 2)
    with pytest.warns(UserWarning, match=r"StickyAction.* not played through them.*rollout"):
        inside = evaluate(policy, env)
    assert (inside.value, inside.feasible) == (evaluate(policy, "CBP-Safe-v0").value, True)

    through = evaluate(policy, env, method="rollout", episodes=300)
    as_function = evaluate(policy.predict, sticky, episodes=300)
    assert through.failure_probability == pytest.approx(as_function.failure_probability, abs=6 * through.risk_error)
    assert (through.method, through.feasible) == ("rollout", False)


@pytest.mark.slow
def test_wrappers_that_leave_its_actions_alone_earn_no_warning():
    plain = evaluate(OptimalPolicy(ID), ID)
    assert evaluate(OptimalPolicy(ID), wrappers.RescaleAction(make(ID), np.float32(0), np.float32(1))) == plain
    assert evaluate(OptimalPolicy(ID), wrappers.FrameStackObservation(make(ID), 2)).value == plain.value
    assert evaluate(FixedRatePolicy(ID), wrappers.StickyAction(make(ID), 0.5)).skill == 0


@pytest.mark.slow
def test_clipping_keeps_the_scale_of_the_actions_inside_it():
    env = wrappers.ClipAction(wrappers.RescaleAction(make(ID), np.float32(-5), np.float32(5)))
    for method in ("auto", "rollout"):
        assert evaluate(OptimalPolicy(ID), env, method=method, episodes=64).value == pytest.approx(11.5247, abs=2e-3)


def test_true_values_say_so_too_where_a_map_is_passed_over():
    env = wrappers.TransformAction(make(ID, n_intervals=12), lambda action: 0 * action, None)
    with pytest.warns(UserWarning, match="not played through them"):
        true_values(env, OptimalPolicy(env))


def test_a_scripts_own_predict_is_asked_not_to_sample():
    class Sampling(torch.nn.Module):
        @torch.jit.export
        def predict(self, observations, deterministic: bool = False):
            mean = -observations[:, :1]
            return mean if deterministic else mean + torch.randn_like(mean)

    assert evaluate(reloaded(torch.jit.script(Sampling())).predict, ID).value == pytest.approx(10.487386, abs=1e-5)


def test_a_copy_of_a_rule_shares_its_function():
    policy = RulePolicy(ID, lambda level, time_left: 0.5)
    assert copy.copy(policy).rule is copy.deepcopy(policy).rule is policy.rule


@pytest.mark.slow
def test_a_reference_policy_that_cannot_act_through_a_wrapper_says_so():
    discrete = wrappers.TransformAction(make(ID), lambda k: np.float32([k - 1]), gym.spaces.Discrete(3))
    sticky = wrappers.StickyAction(make("CBP-Unknown-v0"), 0.5)
    for policy, env, remedy in [
        (OptimalPolicy(ID), discrete, "a function"),
        (OraclePolicy(sticky), sticky, "observe_"),
    ]:
        with pytest.warns(UserWarning, match=f"not played through them.*{remedy}"):
            evaluate(policy, env, method="rollout", episodes=50)


@pytest.mark.slow
@pytest.mark.usefixtures("few_importance_episodes")
def test_attainable_holds_only_under_wrappers_that_map():
    sticky = wrappers.StickyAction(make(ID), 0.5)
    assert evaluate(slow_down, sticky, episodes=64).attainable is None
    assert evaluate(FixedRatePolicy(ID), sticky).attainable_gap is None
    assert evaluate(slow_down, wrappers.ClipAction(make(ID)), method="rollout", episodes=64).attainable > 11.52


def test_a_normaliser_that_has_seen_no_episode_earns_a_warning(play):
    env = wrappers.NormalizeObservation(make(ID))
    for normalised in (env, wrappers.vector.NormalizeObservation(gym.make_vec(ID, 64))):
        normalised.reset(seed=0)
        with pytest.warns(UserWarning, match="NormalizeObservation has seen .* less than an episode"):
            evaluate(slow_down, normalised)
    play(env, seed=0)
    assert evaluate(slow_down, env).method == "exact"


ONE_DECISION = {
    "n_intervals": 1,
    "n_rates": 3,
    "failure_level": 3,
    "horizon": 4.57,
    "corrective_cost": 1,
    "revenue": {"demand": 0.474, "penalty": 2.19, "bonus": 0.657},
    "wear": {"points": [[0, 0], [0.506, 0.482], [0.6, 0.589], [0.719, 0.924], [1, 1]]},
}


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (ID, {"base_rate": 1.25}),
        ("CBP-Memory-v0", {"base_rate": 1.25}),
        ("CBP-Unknown-v0", {"prior_mean": 1.25, "prior_cv": 0.1}),
        ("CBP-Context-v0", {"vary": {"base_rate": [1.2, 1.3]}, "n_contexts": 3}),
    ],
)
def test_with_one_decision_the_optimal_policy_still_earns_the_fixed_rate(env_id, arguments):
    env = make(env_id, **ONE_DECISION, **arguments)
    score = evaluate(OptimalPolicy(env), env)
    assert score.value >= FixedRatePolicy(env).outcome().value - 4 * score.error - 1e-6
    assert score.attainable is None or score.value == pytest.approx(score.attainable, abs=4 * score.error + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["CBP-Unknown-v0", "CBP-Memory-v0"])
def test_a_fixed_rates_regret_map_is_simulated_where_there_is_no_grid(env_id):
    found = regret_map(FixedRatePolicy(env_id), env_id)
    assert found.method == "simulation"
    assert found.total == pytest.approx(evaluate(FixedRatePolicy(env_id), env_id).regret, abs=0.1)


@pytest.mark.slow
def test_scores_from_two_threads_are_those_of_one():
    def noisy(observations):
        return slow_down(observations) + np.random.normal(0, 0.2, (len(observations), 1))  # noqa: NPY002

    def job(seed):
        return evaluate(noisy if seed % 2 else slow_down, make(ID, n_intervals=4), episodes=48, seed=seed)

    alone = list(map(job, range(12)))
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(job, range(12))) == alone


@pytest.mark.slow
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_solutions_and_reference_policies_can_be_copied(env_id, duplicate):
    problem = problem_of(env_id)
    if problem.machines > 2 or problem.contexts:
        env_id = make(env_id, n_contexts=3) if problem.contexts else make(env_id, base_rates=[1, 2], demand=1)
    env = make(env_id) if isinstance(env_id, str) else env_id
    observation, _ = env.reset(seed=0)
    assert duplicate(solve(env)).value == solve(env).value
    for reference in theory_of(problem).references.values():
        policy = reference(env) if reference is not OraclePolicy else RulePolicy(env, lambda level, time_left: 0.5)
        assert np.array_equal(duplicate(policy).predict(observation)[0], policy.predict(observation)[0])


@pytest.mark.slow
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_true_values_can_be_copied(duplicate):
    env = make(ID, n_intervals=3)
    shifted = wrappers.TransformObservation(env, lambda observation: observation + 0.1, env.observation_space)
    for truth in [
        true_values(env, FixedRatePolicy(env)),
        true_values(env, EXPORTS["scripted"]()),
        true_values(shifted, lambda observations: -observations[:, :1]),
        true_values(make("CBP-Safe-v0", n_intervals=3)),
        true_values(ID, pretrained("sac", ID), deterministic=False, method="simulation"),
        true_values(env, train("ppo", env, steps=16, n_envs=2, log_dir="log")),
    ]:
        assert duplicate(truth).v(NEW) == truth.v(NEW)


@pytest.mark.slow
def test_contexts_that_would_not_fit_in_memory_are_refused_after_a_few(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 50_000_000)
    env = make("CBP-Context-v0", vary={"failure_level": [20, 40]}, n_contexts=10_000)
    solved = []
    solution = by_context.KnownRateSolution
    monkeypatch.setattr(by_context, "KnownRateSolution", lambda *given: solved.append(1) or solution(*given))
    with pytest.raises(InputError, match=r"10,000 contexts would take about [\d.]+ GB.*smaller n_contexts"):
        solve(env)
    assert len(solved) <= 8
