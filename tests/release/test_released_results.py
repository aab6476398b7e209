"""What the releases answered and stored.

A release's `documents.json` holds what each of its commands printed with `--json`. Release 0.2's `objects.zip` holds
its pickles of `OBJECTS`, and `figures.json` what `figures_of` gave for those, for `TRUTHS` and for `AGENTS`.
"""

import json
import math
import pickle
import shlex
import shutil
import zipfile
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stable_baselines3.common.base_class import BaseAlgorithm

import cbp_baselines
import cbp_gym
from cbp_agents import compare, load, make_vec_env, pretrained
from cbp_agents.learning.zips import load_zip
from cbp_baselines import FixedRatePolicy, OptimalPolicy, evaluate, solve, stored_optima, sweep, true_values
from cbp_baselines.fleets.bound import fleet_bound
from cbp_baselines.plant.made_up_log import simulate_log

STORED = {release: Path(__file__).parents[1] / "data" / f"release_{release}" for release in ("0.1", "0.2")}
FILES = STORED["0.2"] / "files"
SMALL_IDS = ["CBP-v0", "CBP-BangBang-v0", "CBP-Base-v0", "CBP-Unknown-v0", "CBP-Fleet-v0", "CBP-FleetAsym-v0"]
SHIPPED = [(learner, env_id) for learner in ("ppo", "sac") for env_id in SMALL_IDS]
SHIPPED += [("ppo", "CBP-Fleet10-v0"), ("ppo", "CBP-Fleet100-v0")]

# What a later release may correct or extend is held to its keys and types: these keys, and these commands' documents.
LOOSE_KEYS = {
    "0.1": frozenset(),
    "0.2": frozenset({"method", "behaviour_value_method"}),
}
OF_A_FIT = frozenset(
    {"trusted", "warnings", "life_quantiles", "lives_seen", "failures_predicted", "failures_seen"}
    | {"backtest_readings", "backtest_inside"}
)
LOOSE_COMMANDS = ("list", "train", "compare", "advise stored/fitted.toml")
# What depends on the draws of a sampled score. Its `value` is held to its error.
OF_A_SAMPLE = frozenset(
    {"regret", "gap", "skill", "failure_probability", "revenue", "cost", "oracle_gap", "attainable_gap", "notices"}
)


@cache
def stored_json(release, name):
    return json.loads((STORED[release] / name).read_text("utf-8"))


def assert_same_types(today, released, where):
    """A released null has no type to keep, and a list may have any length."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_same_types(today[key], value, key)
    elif isinstance(released, list):
        assert isinstance(today, list), where
        for new, old in zip(today[:1], released, strict=False):
            assert_same_types(new, old, where)
    elif released is not None:
        assert type(today) is type(released), where


def assert_holds(today, released, loose, where="the document"):
    """Every released key is there with its value, or its type if it is `loose`. Other keys may have joined them."""
    if where in loose:
        assert_same_types(today, released, where)
    elif isinstance(released, dict):
        if "method" in released and released.get("episodes"):
            assert_same_sample(today, released, loose)
            return
        for key, value in released.items():
            assert_holds(today[key], value, loose, key)
    elif isinstance(released, list):
        for new, old in zip(today, released, strict=True):
            assert_holds(new, old, loose, where)
    elif isinstance(released, float) and where.rpartition("_")[2] == "error":
        assert 0 <= today <= max(3 * released, 1e-6), where
    elif released is None and where in ("attainable", "attainable_gap"):
        assert today is None or isinstance(today, float), where  # A later release may solve more.
    elif isinstance(released, float):
        assert today == pytest.approx(released, rel=1e-4, abs=1e-4), where
    else:
        assert today == released, where


def assert_same_sample(today, released, loose):
    """A later release may draw other episodes, or need none."""
    assert abs(today["value"] - released["value"]) <= 4 * math.hypot(today["error"], released["error"])
    assert today["episodes"] is None or isinstance(today["episodes"], int)
    others = {key: value for key, value in released.items() if key not in ("value", "episodes")}
    assert_holds(today, others, loose | OF_A_SAMPLE)


@pytest.mark.parametrize(
    ("today", "released"),
    [
        ({"error": 3.1e-3}, {"error": 1e-3}),
        ({"value_error": 2e-6}, {"value_error": 1e-12}),
        ({"attainable": None}, {"attainable": 1.0}),
        ({"method": None}, {"method": "exact"}),
        ({"method": "", "episodes": None, "value": 2.0, "error": 0.0}, {"method": "", "episodes": 9, "value": 1.0}),
    ],
)
def test_a_pin_can_fail(today, released):
    with pytest.raises(AssertionError):
        assert_holds({"error": 0.1} | today, {"error": 0.1} | released, LOOSE_KEYS["0.2"])


def released_commands():
    """`store.py` imports this module before a new release has its documents."""
    stored = [release for release in STORED if (STORED[release] / "documents.json").exists()]
    return [(release, command) for release in stored for command in stored_json(release, "documents.json")]


@pytest.mark.slow
@pytest.mark.parametrize(("release", "command"), released_commands())
@pytest.mark.usefixtures("blank_figures")
def test_a_command_gives_its_released_document(release, command, cbp, monkeypatch):
    monkeypatch.setattr("cbp_agents.learning.saving.WEIGHTS", STORED["0.1"] / "weights")  # A better agent ships by now.
    cbp("examples", "--out", "plant")
    shutil.copytree(FILES, "stored")
    today = cbp(*shlex.split(command), "--json")
    released = stored_json(release, "documents.json")[command]
    if command.startswith(LOOSE_COMMANDS):
        assert_same_types(today, released, command)
    elif release != "0.1" and command.startswith("fit"):
        assert_holds(today, released, OF_A_FIT)
    else:
        assert_holds(today, released, LOOSE_KEYS[release])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("learner", "env_id"), SHIPPED)
def test_a_stored_agent_loads_and_scores_with_no_warning(learner, env_id):
    assert evaluate(pretrained(learner, env_id), env_id, episodes=16).skill > 0.6


def test_a_released_leaderboard_folder_resumes_with_no_training(cbp, monkeypatch):
    shutil.copytree(STORED["0.1"] / "leaderboard", "runs/leaderboard")
    monkeypatch.setattr("stable_baselines3.PPO.learn", None)
    monkeypatch.setattr("stable_baselines3.SAC.learn", None)
    entries = cbp("leaderboard", "--json")["entries"]
    assert [entry["failures"] for entry in entries[:16]] == [0] * 16
    assert entries[0]["gap_median"] == pytest.approx(0.155, abs=1e-3)


def small(env_id, **arguments):
    return cbp_gym.make(env_id, **{"failure_level": 3, "horizon": 4, "n_intervals": 4} | arguments)


def periodic(env_id):
    return small(env_id, react_to_shocks=False)


def contexts(**arguments):
    return cbp_gym.make("CBP-Context-v0", n_contexts=2, horizon=4, n_intervals=4, **arguments)


def of_fixed_rate(function, env):
    return function(FixedRatePolicy(env), env)


OBJECTS = {
    "score": lambda: of_fixed_rate(evaluate, "CBP-Safe-v0"),
    "fit": lambda: cbp_baselines.fit(simulate_log(), failure_at=0.4),
    "advice": lambda: cbp_baselines.advise("CBP-v0", wear=3, time_left=5, inspect_every=1),
    "interval": lambda: cbp_baselines.best_interval(small("CBP-v0")),
    "regret map": lambda: of_fixed_rate(cbp_baselines.regret_map, small("CBP-v0")),
    "solution": lambda: solve(small("CBP-v0")),
    "capped solution": lambda: solve(small("CBP-Safe-v0")),
    "fleet's solution": lambda: solve(small("CBP-Fleet-v0")),
    "contexts' solution": lambda: solve(contexts()),
    "optimal": lambda: OptimalPolicy(small("CBP-v0")),
    "optimal, periodic": lambda: OptimalPolicy(periodic("CBP-v0")),
    "optimal, capped": lambda: OptimalPolicy(small("CBP-Safe-v0")),
    "optimal, capped and periodic": lambda: OptimalPolicy(periodic("CBP-Safe-v0")),
    "optimal, unknown and periodic": lambda: OptimalPolicy(periodic("CBP-Unknown-v0")),
    "optimal, fleet": lambda: OptimalPolicy(small("CBP-Fleet-v0")),
    "optimal, periodic contexts": lambda: OptimalPolicy(contexts(react_to_shocks=False)),
    "optimal, hidden level": lambda: OptimalPolicy(small("CBP-Memory-v0")),
    "fixed rate": lambda: FixedRatePolicy(small("CBP-v0")),
    "price policy": lambda: cbp_baselines.PricePolicy(small("CBP-Fleet-v0")),
    "true values": lambda: true_values(small("CBP-v0")),
    "true values, periodic": lambda: true_values(periodic("CBP-v0")),
}
# Those of `OBJECTS` that release 0.1 pickled into policies.zip
FIRST_POLICIES = ["optimal", "optimal, periodic", "fixed rate", "solution"]
# Each is an env, its policy or None for the optimum, and a discount.
TRUTHS = {
    "the optimum": ("CBP-v0", {}, None, 0.99),
    "a fixed rate": ("CBP-v0", {}, FixedRatePolicy, 1.0),
    "periodic inspection": ("CBP-v0", {"react_to_shocks": False}, None, 1.0),
    "a fleet's fixed rates": ("CBP-Fleet-v0", {"failure_level": 3, "horizon": 4}, FixedRatePolicy, 0.9),
}
# Saved by `save`, or by the model's own `save`
AGENTS = ["ppo", "recurrent-ppo", "fleet", "ppo.zip", "sac.zip", "recurrent-ppo.zip", "capped.zip", "large-fleet.zip"]


def some_steps(problem):
    """An env's observations from random starts, and actions for them."""
    hides_level = "shock" in problem.observation_names  # Such an env refuses random starts.
    arguments = problem.to_arguments() | {"random_start": 0.0 if hides_level else 0.8}
    env = cbp_gym.make(cbp_gym.registry.first_id_of(type(problem)), **arguments)
    observations = np.array([env.reset(seed=seed)[0] for seed in range(6)])
    actions = np.linspace(-1, 1, 6 * problem.machines, dtype=np.float32).reshape(6, -1)
    return observations, actions


def figures_of(thing, problem=None):
    """What a user reads off a result, a policy or an agent, in JSON's types."""
    if hasattr(thing, "to_dict"):
        figures = thing.to_dict()
    elif isinstance(thing, cbp_baselines.RegretMap):
        figures = asdict(thing) | {"total": thing.total}
    elif isinstance(thing, cbp_baselines.Solution):
        state = thing.problem.decode(some_steps(thing.problem)[0])
        figures = {"value": thing.value, "error": thing.error, "values": thing.values(state)}
        figures["rates"] = thing.rates(state)
    elif isinstance(thing, cbp_baselines.TrueValues):
        observations, actions = some_steps(problem or small("CBP-v0").unwrapped.problem)
        figures = {"error": thing.error, "v": thing.v(observations), "q": thing.q(observations, actions)}
        figures["steps"] = thing.visits()[1].sum()
    elif isinstance(thing, BaseAlgorithm):
        observations = np.sin(np.arange(2 * thing.observation_space.shape[0], dtype=np.float32)).reshape(2, -1)
        actions = thing.predict(observations, deterministic=True)[0]
        figures = {"actions": actions, "training": thing.cbp_training, "class": type(thing.policy).__name__}
    else:
        figures = {"actions": thing.predict(some_steps(thing.problem)[0])[0]}
    return json.loads(json.dumps(figures, default=lambda array: np.nan_to_num(array).tolist()))


def figures_of_truth(name):
    env_id, arguments, policy, gamma = TRUTHS[name]
    env = cbp_gym.make(env_id, **arguments)
    return figures_of(true_values(env, policy and policy(env), gamma=gamma), env.unwrapped.problem)


def open_agent(name):
    return (load_zip if name.endswith(".zip") else load)(FILES / name)


def unpickled(name):
    with zipfile.ZipFile(STORED["0.2"] / "objects.zip") as archive:
        return pickle.loads(archive.read(name))


@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickled_result_or_policy_gives_its_released_figures(name):
    if name == "fit":
        pytest.importorskip("pandas", minversion="3", reason="pandas opens no pickle of a later pandas")
    thing = unpickled(name)
    released = stored_json("0.2", "figures.json")["objects"][name]
    assert_holds(figures_of(thing), released, frozenset())
    assert_holds(figures_of(pickle.loads(pickle.dumps(thing))), released, frozenset())


@pytest.mark.parametrize("name", FIRST_POLICIES)
def test_a_known_machines_policy_from_the_first_release_acts_as_a_new_one(name):
    with zipfile.ZipFile(STORED["0.1"] / "policies.zip") as archive:
        old = figures_of(pickle.loads(archive.read(name)))
    new = figures_of(OBJECTS[name]())
    key = "rates" if name == "solution" else "actions"
    np.testing.assert_allclose(old[key], new[key], atol=1e-3)


@pytest.mark.parametrize("name", ["optimal", "optimal, periodic", "optimal, capped", "fixed rate"])
def test_a_pickled_policy_scores_as_a_new_one(name):
    policies = [unpickled(name), OBJECTS[name]()]
    env = cbp_gym.make("CBP-v0", **policies[0].problem.to_arguments())
    old, new = (evaluate(policy, env).value for policy in policies)
    assert old == pytest.approx(new, abs=1e-4)


@pytest.mark.parametrize("name", TRUTHS)
def test_true_values_stay_within_their_errors(name):
    today = figures_of_truth(name)
    released = stored_json("0.2", "figures.json")["truths"][name]
    assert_holds(today["error"], released["error"], frozenset(), "error")
    for key in ("v", "q"):
        assert today[key] == pytest.approx(released[key], abs=today["error"] + released["error"], rel=0)
    assert today["steps"] == pytest.approx(released["steps"], rel=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", AGENTS)
def test_a_saved_agent_acts_as_it_did(name):
    assert_holds(figures_of(open_agent(name)), stored_json("0.2", "figures.json")["agents"][name], frozenset())


def test_a_released_zip_learns_on():
    model = open_agent("ppo.zip")
    steps = model.num_timesteps
    model.set_env(make_vec_env("CBP-v0", model.n_envs))
    assert model.learn(1, reset_num_timesteps=False).num_timesteps > steps


@pytest.mark.parametrize("name", ["fitted.toml", "inspected.toml"])
def test_a_scenario_of_format_2_keeps_all_that_it_holds(name):
    written = cbp_gym.make(FILES / name).unwrapped.scenario.to_toml()
    assert written == (FILES / name).read_text("utf-8")


ARRAYS = "dataset CBP-Safe-v0 fixed-rate --noise 0.5 --episodes 3 --npz arrays.npz"


def test_plain_arrays_keep_their_names_types_and_values(cbp):
    cbp(*ARRAYS.split())
    with np.load("arrays.npz") as today, np.load(STORED["0.2"] / "arrays.npz") as released:
        for key, array in released.items():
            assert today[key].dtype == array.dtype or today[key].dtype.kind == array.dtype.kind == "U", key
            assert_holds(today[key].tolist(), array.tolist(), LOOSE_KEYS["0.2"], key)


def fleet_with_stored_optimum():
    return small("CBP-Fleet-v0", base_rates=[1, 2, 3]).unwrapped.problem.in_continuous_time


def test_a_released_optimum_is_used_unless_its_value_is_impossible():
    shutil.copytree(STORED["0.2"] / "optima", "cache/optima")
    (stored,) = Path("cache/optima/0.2.0").iterdir()
    document = json.loads(stored.read_text("utf-8"))
    fleet = fleet_with_stored_optimum()
    fixed = FixedRatePolicy(fleet).outcome().value
    assert stored_optima.find(fleet, fleet_bound, lambda: fixed).value == document["value"]
    for impossible in (fixed - 0.1, fleet_bound(fleet).value + 0.1):
        stored.write_text(json.dumps(document | {"value": impossible}))
        assert stored_optima.find(fleet, fleet_bound, lambda: fixed) is None


# A folder knows these two functions by their names.


def optimum_at(env_id, base_rate):
    return {"optimum": solve(cbp_gym.make(env_id, base_rate=base_rate)).value}


def slowing_down(task):
    task.make().step([0.0])
    return lambda observations: -observations[:, :1]


FOLDERS = {
    "sweep": partial(sweep, optimum_at, {"env_id": ["CBP-v0", "CBP-Safe-v0"], "base_rate": [1, 2]}),
    "comparison": partial(compare, {"mine": slowing_down}, ["CBP-v0", "CBP-Safe-v0"], seeds=2, steps=100),
    "tuned comparison": partial(compare, {"ppo": "ppo"}, "CBP-v0", seeds=1, steps=20_000),
}


@pytest.mark.parametrize("name", FOLDERS)
def test_a_released_folder_resumes_with_nothing_run_again(name):
    released = STORED["0.2"] / name.replace(" ", "_")
    shutil.copytree(released, "out")
    with pytest.warns(UserWarning, match="rows from cbp-gym 0.2.0") as caught:
        result = FOLDERS[name](out="out")
    assert len(caught) == 2 and "were not checked" in str(caught[1].message)
    pieces = {path.name: path.read_bytes() for path in Path("out/pieces").iterdir()}
    assert pieces == {path.name: path.read_bytes() for path in (released / "pieces").iterdir()}
    rows = [row for piece in sorted(pieces) for row in json.loads(pieces[piece])["rows"].values()]
    table = getattr(result, "runs", result)
    assert table["optimum"].tolist() == [row["optimum"] for row in rows]


@pytest.mark.filterwarnings("ignore:.*(rows from cbp-gym|earlier release)")
def test_a_released_comparison_grows_and_refuses_another_budget_or_learner():
    shutil.copytree(STORED["0.2"] / "comparison", "out")
    envs = ["CBP-v0", "CBP-Safe-v0"]
    for learner, steps in [(slowing_down, 101), ("fixed-rate", 100)]:
        with pytest.raises(cbp_gym.InputError, match=r"its steps were not .* or a learner was another"):
            compare({"mine": learner}, envs, seeds=2, steps=steps, out="out")
    runs = compare({"mine": slowing_down}, envs, seeds=3, steps=100, out="out").runs
    released = pd.read_csv(STORED["0.2"] / "comparison/runs.csv")
    assert runs["cpu_seconds"][[0, 1, 3, 4]].tolist() == pytest.approx(released["cpu_seconds"].tolist())
    assert len(list(Path("out/pieces").iterdir())) == 6
    with pytest.raises(cbp_gym.InputError, match="steps was 100, and is 101"):
        compare({"mine": slowing_down}, envs, seeds=3, steps=101, out="out")
