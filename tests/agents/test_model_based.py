import itertools
import json
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cbp_agents import compare, load, pretrained, save, train
from cbp_agents.catalogue import learner_of, usual_learners
from cbp_agents.learning.model_based.greedy import Greedy
from cbp_agents.learning.model_based.groups import Groups, count_machines
from cbp_agents.learning.model_based.plant import Plant
from cbp_agents.learning.model_based.training import train_agent
from cbp_baselines import evaluate
from cbp_gym import InputError, make
from cbp_gym.envs.unwrapping import problem_of, unwrap

FLEET = "CBP-Fleet-v0"
GIVEN = "is given the form of the model"
KINKED = {"points": [[0, 0], [0.6, 0.05], [1, 1]]}


def probed(env_id, steps=300_000, **arguments):
    """An agent whose plant is fitted, and whose network is hardly trained."""
    return train("model-based", make(env_id, **arguments), steps=steps, updates=1)


def blind(envs):
    """An object that passes on steps and resets, and leads to nothing else."""

    class Blind:
        __slots__ = ()
        num_envs = envs.num_envs
        single_observation_space = envs.single_observation_space
        single_action_space = envs.single_action_space

        def reset(self):
            return envs.reset()

        def step(self, actions):
            return envs.step(actions)

    return Blind()


@pytest.mark.slow
def test_it_learns_a_fleet_whose_problem_cannot_be_read():
    arguments = {"wear": lambda rate: 0.5 * rate + 0.5 * rate**6, "failure_level": 5, "horizon": 8}

    def make_envs(rows, random_start):
        envs = gym.make_vec(FLEET, rows, random_start=random_start, **arguments)
        envs.reset(seed=10**6)
        return blind(envs)

    assert not hasattr(make_envs(1, 0), "problem") and not hasattr(make_envs(1, 0), "unwrapped")
    settings = learner_of("model-based").settings_for(unwrap(FLEET), 100_000)
    settings = replace(settings, value=replace(settings.value, updates=500))
    agent, steps, *_ = train_agent(make_envs, settings, seed=0)
    assert steps <= 100_000
    assert evaluate(agent, make(FLEET, **arguments)).gap < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        ("CBP-v0", {"maintenance_cost": [1, 1, 2, 2, 3, 7], "failure_level": 5, "max_rate": 3, "horizon": 2}),
        ("CBP-v0", {"revenue": {"demand": 0.7, "bonus": 2}, "wear": KINKED}),
        (FLEET, {"wear": [{"power": 1.2}, {"power": 4}], "demand": 1.37, "bonus": 0.2}),
        ("CBP-Fleet10-v0", {}),
        (FLEET, {"n_rates": 5}),
    ],
)
def test_the_fitted_plant_is_the_envs(env_id, arguments):
    problem = make(env_id, **arguments).unwrapped.problem
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plant = probed(env_id, **arguments).plant
    rates = plant.rates * problem.max_rate
    for machine, kind in enumerate(plant.kinds):
        true = problem.base_rates[machine] * problem.wear[machine](rates)
        assert plant.intensities[kind] == pytest.approx(true, abs=0.05 * true[-1])
    totals = np.arange(4 * problem.machines + 1) / 4
    assert plant.revenue(totals) == pytest.approx(problem.revenue(totals * problem.max_rate), abs=1e-3)
    assert plant.costs == pytest.approx(problem.costs, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "kinds"),
    [
        ({"base_rates": [1, 1, 1]}, 1),
        ({"base_rates": [1, 2, 1]}, 2),
        ({"base_rates": [1, 1, 1], "wear": [{"power": 2}, {"power": 3}, {"power": 2}]}, 2),
        ({"base_rates": np.linspace(1, 2, 20).tolist()}, 12),
    ],
)
def test_machines_are_of_one_kind_if_they_wear_alike(arguments, kinds):
    plant = probed(FLEET, steps=100_000, **arguments).plant
    assert plant.n_kinds == kinds and (plant.kinds[0] == plant.kinds[2] or kinds == 12)


@pytest.mark.parametrize("seed", range(6))
def test_its_rates_are_as_good_as_any_on_a_grid(seed):
    rng = np.random.default_rng(seed)
    machines, rates = 1 if seed < 2 else 3, np.linspace(0, 1, 21)
    intensities = rng.uniform(0.5, 2, (2, 1)) * rates ** rng.choice([1, 2, 5], (2, 1))
    knots = np.array([0, rng.uniform(0.2, 0.9), 1]) * machines
    slopes = rng.uniform(0, 2, 2) if machines == 1 else np.array([2, rng.choice([0, 0.4])])  # Alone, any shape
    revenues = np.append(0, np.cumsum(slopes * np.diff(knots)))
    kinds = np.array([0, 1, 1][:machines])
    plant = Plant(kinds, rates, intensities[: kinds.max() + 1], knots, revenues, np.arange(4.0), True)
    levels = rng.integers(4, size=(30, machines))
    groups = Groups.of(count_machines(plant, levels))
    prices = rng.uniform(-0.2, 2, groups.row.size)

    best, wear = Greedy(plant)(groups, prices)
    profits = plant.revenue(groups.row_sums(best)) - groups.row_sums(wear * prices.clip(0))
    places = np.array(list(itertools.product(range(rates.size), repeat=machines)))
    for profit, row_prices, working in zip(
        profits, groups.by_machine(prices.clip(0), kinds, levels), levels < 3, strict=True
    ):
        tried = places * working
        on_grid = plant.revenue(rates[tried].sum(axis=1)) - intensities[kinds, tried] @ row_prices
        assert on_grid.max() - 1e-6 <= profit <= on_grid.max() + 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [{"wear": {"power": 0.8}}, {"wear": [{"power": 2}, {"points": [[0, 0], [0.5, 0.1], [0.7, 0.9], [1, 1]]}]}],
)
def test_it_warns_of_wear_that_is_not_convex_and_tables_repeat_it(arguments, cbp):
    with pytest.warns(UserWarning, match="wear that is not convex"):
        save(probed(FLEET, **arguments), "agent")
    score = cbp("evaluate", FLEET, "agent", "--method", "simulation", "--episodes", 16, "--json")
    assert "not convex" in score["notices"][-1]
    assert "model-based" not in usual_learners(make(FLEET, **arguments).unwrapped.problem)


@pytest.mark.parametrize(
    ("env_id", "arguments", "named"),
    [
        *((f"CBP-{name}-v0", {}, f"CBP-{name}-v0") for name in ("Unknown", "Context", "Memory", "Safe", "Noisy")),
        *((f"CBP-{name}-v0", {}, f"CBP-{name}-v0") for name in ("Maintenance", "FleetMaintenance", "Market", "Shocks")),
        ("CBP-v0", {"react_to_shocks": False}, "react_to_shocks"),
        ("CBP-v0", {"n_intervals": 1}, "n_intervals=1"),
        ("CBP-v0", {"failure_level": 201}, "failure_level"),
        (FLEET, {"base_rates": [1] * 1001}, "1,000 machines"),
    ],
)
def test_it_refuses_by_name_what_its_form_lacks(env_id, arguments, named):
    with pytest.raises(InputError, match=f"model-based cannot learn .*{named}"):
        train("model-based", make(env_id, **arguments))


class Repeat(gym.Wrapper):
    def step(self, action):
        first = self.env.step(action)
        if first[2]:
            return first
        second = self.env.step(action)
        return second[0], first[1] + second[1], *second[2:]


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (lambda env: gym.wrappers.FrameStackObservation(env, 2), "observations"),
        (
            lambda env: gym.wrappers.TransformObservation(env, lambda seen: seen * np.float32([0.5, 1, 1]), None),
            "observations",
        ),
        (lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1)), "actions"),
        (lambda env: gym.wrappers.TransformAction(env, lambda action: -action, None), "other rates"),
        (lambda env: gym.wrappers.TransformReward(env, lambda reward: reward + 0.1), "revenue"),
        (lambda env: gym.wrappers.TimeLimit(env, 20), "cut short"),
        (Repeat, "after a shock"),
    ],
)
def test_it_refuses_a_wrapper_that_breaks_the_form(wrap, cause):
    with pytest.raises(InputError, match=cause):
        train("model-based", wrap(make("CBP-v0")), steps=4000, updates=1)


def test_it_learns_the_rewards_of_a_wrapper_that_keeps_the_form():
    doubled = gym.wrappers.TransformReward(make("CBP-v0"), lambda reward: 2 * reward)
    assert train("model-based", doubled, steps=8000, updates=1).plant.costs[[0, -1]] == pytest.approx([2, 10], abs=1e-2)


class BonusForSurvival(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward + 10 * (terminated and info["level"] < 10), terminated, truncated, info


def test_it_learns_a_bonus_at_the_end_as_a_negative_cost():
    plant = train("model-based", BonusForSurvival(make("CBP-v0")), steps=8000, updates=1).plant
    assert plant.costs[[0, -1]] == pytest.approx([-9, 5], abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "options", "warning"),
    [
        (lambda: make("CBP-v0", failure_level=60), {"random_start": 0}, "No probing episode ended in a failure"),
        (lambda: make("CBP-v0", max_rate=100), {}, "Lower max_rate"),
        (lambda: gym.wrappers.TransformReward(make("CBP-v0"), lambda reward: -reward), {}, "last rewards do not fit"),
    ],
)
def test_it_warns_where_its_plant_may_not_be_the_envs(env, options, warning):
    with pytest.warns(UserWarning, match=warning):
        agent = train("model-based", env(), steps=8000, updates=1, **options)
    assert len(agent.cbp_training["notices"]) == 1


@pytest.mark.parametrize(("options", "cause"), [({"gamma": 0.9}, "gamma"), ({"callback": print}, "callback")])
def test_it_refuses_the_other_learners_options(options, cause):
    with pytest.raises(InputError, match=cause):
        train("model-based", "CBP-v0", **options)


@pytest.mark.parametrize("env_id", ["CBP-v0", "CBP-Fleet10-v0"])
@pytest.mark.parametrize("arguments", [{}, {"n_rates": 3}, {"n_intervals": 2}])
def test_the_shortest_run_gives_a_policy_for_the_env(env_id, arguments):
    env = make(env_id, **arguments)
    agent = train("model-based", env, steps=1)
    assert agent.predict(env.reset(seed=0)[0])[0] in env.action_space


@pytest.mark.slow
def test_a_seed_gives_one_agent_which_is_saved_as_plain_data():
    agent, twin, other = (train("model-based", FLEET, steps=3000, updates=20, seed=seed) for seed in (1, 1, 2))
    save(agent, "agent")
    observations = np.random.default_rng(0).uniform(-1, 1, (9000, 7))
    actions, _ = agent.predict(observations)
    for same in (twin, load("agent"), pickle.loads(pickle.dumps(agent))):
        assert np.array_equal(same.predict(observations)[0], actions)
    assert not np.array_equal(other.predict(observations)[0], actions)
    assert np.array_equal(agent.predict(observations[-1])[0], actions[-1])
    assert load("agent").cbp_training == agent.cbp_training
    assert sorted(path.suffix for path in Path("agent").iterdir()) == [".json", ".npz"]

    description = json.loads(Path("agent/agent.json").read_text())
    description["interface"]["failure_level"] = 12
    Path("agent/agent.json").write_text(json.dumps(description))
    with pytest.raises(InputError, match="damaged"):
        load("agent")
    with pytest.raises(InputError, match="shape"):
        agent.predict(np.zeros(3))


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_the_benchmark_trains_it_and_says_what_it_is_given(cbp):
    printed = cbp("benchmark", "--algo", "model-based", "--steps", 2000, "--out", "out").stdout
    assert GIVEN in " ".join(printed.split()) and GIVEN in Path("out/report.html").read_text("utf-8")
    rows = json.loads(Path("out/results.json").read_text())["policies"]
    assert [row["name"] for row in rows if row["model_based"]] == ["model-based"]
    assert evaluate(load("out/model-based-seed-0"), "CBP-v0").value == rows[-1]["value"]
    assert list(Path("out/tensorboard/seed-0/model-based_1").iterdir())


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_the_pretrained_benchmark_goes_without_it_where_none_ships(cbp):
    rows = cbp("benchmark", "CBP-BangBang-v0", "--pretrained", "--set", 'wear={"power": 2}', "--json")["policies"]
    assert [row["name"] for row in rows][-2:] == ["ppo", "sac"]
    assert usual_learners(problem_of("CBP-v0")) == ("ppo", "sac", "model-based")


@pytest.mark.slow
def test_a_comparison_keeps_its_budget_and_marks_it_under_any_name():
    result = compare({"mine": "model-based", "fixed": "fixed-rate"}, seeds=1, steps=2000)
    assert result.runs["model_based"].tolist() == [True, False]
    assert 1900 < result.runs["steps"][0] <= 2000
    assert result.to_latex().count(r"\circ") == 3 and "given the form" in result.to_latex()


@pytest.mark.slow
def test_the_standard_runs_and_the_shipped_agent_solve_the_small_fleet():
    runs = compare({"model-based": "model-based"}, FLEET).runs
    assert runs["shipped"].all() and runs["model_based"].all() and runs["gap"].max() < 0.1
    assert evaluate(pretrained("model-based", FLEET), FLEET).gap < 0.1
