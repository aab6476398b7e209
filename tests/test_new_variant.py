"""A whole variant in one file, by the steps in docs/maintaining.md. Nothing else in the project knows of it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import cbp_gym
from cbp_agents import make_vec_env
from cbp_baselines import FixedRatePolicy, OptimalPolicy, advise, evaluate, solve, theory
from cbp_baselines.scoring.exact import grid_score
from cbp_baselines.solvers.known import KnownRateSolution
from cbp_baselines.theories.known_rate import best_fixed_rate
from cbp_baselines.theory import Theory, register_theory
from cbp_gym import InputError
from cbp_gym.envs.single import ProductionEnv
from cbp_gym.envs.vector import ProductionVectorEnv
from cbp_gym.model import checks
from cbp_gym.model.arguments import Argument
from cbp_gym.model.sensor import Layout
from cbp_gym.registry import IDS, register_id
from cbp_gym.variants.entries import shared_scales
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.known_rate import MACHINE_ENTRIES, KnownRate, decode_machine, write_machine

ID = "Invoice-v0"


# 1. The sensor: CBP-v0's three entries, and what the maintenance would cost now as a share of a failure's cost.
class InvoiceSensor:
    def __init__(self, problem):
        self.problem = problem
        self.layout = Layout(entries=(*MACHINE_ENTRIES, "cost_share"), scales=shared_scales(problem))

    @staticmethod
    def write(model, episodes, out):
        for row in range(episodes.rows):
            write_machine(model, episodes, out, row)
            out[row, 3] = model.costs[episodes.level[0, row]] / model.costs[model.failure_level]

    def decode(self, observations):
        return decode_machine(self.problem, observations)


# 2. The problem: one machine with an argument of its own.
@dataclass(frozen=True, kw_only=True)
class Invoice(KnownRate):
    own_arguments: ClassVar = {**KnownRate.own_arguments, "speed_up": Argument(2, "Multiplies the base rate.")}

    speed_up: float

    @classmethod
    def _parse_own(cls, given, max_rate):
        speed_up = checks.positive("speed_up", given["speed_up"])
        machine = super()._parse_own(given, max_rate)
        return {**machine, "base_rates": (machine["base_rates"][0] * speed_up,), "speed_up": speed_up}

    def _own_to_arguments(self):
        own = {"base_rate": self.base_rates[0] / self.speed_up, "speed_up": self.speed_up}
        return {**super()._own_to_arguments(), **own}

    def _make_sensor(self):
        return InvoiceSensor(self)


# 3. The envs, and an id.
class InvoiceEnv(ProductionEnv):
    """One machine that shows its next invoice."""

    variant = Invoice


class InvoiceVectorEnv(ProductionVectorEnv):
    variant = Invoice


@pytest.fixture
def with_id():
    register_id(ID, f"{__name__}:InvoiceEnv", f"{__name__}:InvoiceVectorEnv", base_rate=2)
    yield
    del IDS[ID], gym.registry[ID]


# 4. The theory.
THEORY = Theory(
    optimum=KnownRateSolution,
    best_fixed_rate=best_fixed_rate,
    exact_score=grid_score,
    references={"fixed-rate": FixedRatePolicy, "optimal": OptimalPolicy},
)


@pytest.fixture
def with_theory(with_id, monkeypatch):
    monkeypatch.setattr(theory, "_THEORIES", dict(theory._THEORIES))  # So that it is forgotten afterwards.
    register_theory(Invoice, THEORY)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_it_passes_both_checkers_and_documents_its_arguments(with_id):
    check_env(gym.make(ID).unwrapped)
    sb3_check_env(gym.make(ID))
    assert "speed_up (default 2): Multiplies the base rate." in InvoiceEnv.__doc__


def test_it_plays_the_episodes_of_its_twin_with_a_fourth_entry(with_id, play):
    observations, rewards, _ = play(cbp_gym.make(ID), seed=3, action=1)
    twin_observations, twin_rewards, _ = play(gym.make("CBP-v0", base_rate=4), seed=3, action=1)
    assert np.array_equal(observations[:, :3], twin_observations)
    assert rewards == twin_rewards
    assert observations[:, 3] == pytest.approx([0.2] * len(rewards) + [1])


def test_the_vector_env_and_the_adapter_equal_the_single_env(with_id, play):
    native, sync = gym.make_vec(ID, 70), gym.make_vec(ID, 70, "sync")
    adapter = make_vec_env(ID, 70, seed=5)
    assert data_equivalence(native.reset(seed=5), sync.reset(seed=5), exact=True)
    last_row = [adapter.reset()[-1]]
    for _ in range(60):
        actions = np.full((70, 1), 0.6, np.float32)
        assert data_equivalence(native.step(actions), sync.step(actions), exact=True)
        last_row.append(adapter.step(actions)[0][-1])
    expected = play(gym.make(ID), seed=5 + 69)[0][:-1]
    assert np.array_equal(last_row[: len(expected)], expected)


@pytest.mark.parametrize("ask", [solve, FixedRatePolicy, lambda env: evaluate(lambda seen: seen[:, :1], env)])
def test_without_a_theory_it_is_refused_by_name(ask, with_id):
    with pytest.raises(InputError, match=r"Invoice has no registered solver.*register_theory"):
        ask(ID)


def test_without_an_id_it_is_refused_by_name():
    with pytest.raises(InputError, match=r"Invoice has no registered id.*register_id"):
        solve(InvoiceEnv())


def test_an_env_without_a_variant_is_refused_by_name():
    with pytest.raises(InputError, match="ProductionEnv names no variant"):
        ProductionEnv()


@pytest.mark.parametrize("entries", [MACHINE_ENTRIES, (*MACHINE_ENTRIES, "cost_share", "never_written")])
def test_a_sensor_that_disagrees_with_its_layout_is_refused_before_any_step(entries):
    class Mislabelled(Invoice):
        def _make_sensor(self):
            sensor = InvoiceSensor(self)
            sensor.layout = Layout(entries=entries, scales={})
            return sensor

    with pytest.raises(InputError, match=rf"fills the entries \[0, 1, 2, 3\], and its layout names {len(entries)}"):
        InvoiceEnv().pose(Mislabelled.parse({}))


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_with_a_theory_it_is_scored_as_its_twin(method, with_theory):
    score = evaluate(FixedRatePolicy(ID), ID, method=method)
    assert score.optimum == pytest.approx(7.8910736, abs=1e-3)
    assert score.value == pytest.approx(6.992287, abs=1e-6 + 4 * score.error)


@pytest.mark.slow
def test_with_a_theory_the_benchmark_trains_and_tabulates(with_theory, cbp):
    rows = cbp("benchmark", ID, "--steps", 1, "--out", "out", "--json")["policies"]
    assert [row["name"] for row in rows] == ["fixed-rate", "optimal", "ppo", "sac"]
    assert [row["skill"] for row in rows[:2]] == pytest.approx([0, 1], abs=0.01)
    assert "Where the profit is lost" in Path("out/report.html").read_text("utf-8")
    assert "11.390%" in cbp("benchmark", ID, "--algo", "none").stdout


def test_a_feature_that_the_theory_leaves_out_is_refused_by_name(with_theory):
    with pytest.raises(InputError, match="which has no registered plan"):
        advise(ID, wear=1, time_left=1)


def test_commands_name_a_missing_theory_before_any_work(with_id, cbp):
    assert f"{ID} has no registered solver" in cbp("list").stdout
    assert "Invoice has no registered solver" in cbp("train", ID, "--out", "agent", status=2).stderr
    assert not Path("agent").exists()


def test_a_command_imports_the_module_of_an_id(with_theory, cbp):
    entry_points = f"'{__name__}:InvoiceEnv', '{__name__}:InvoiceVectorEnv'"
    Path("my_ids.py").write_text(f"import cbp_gym.registry as r; r.register_id('{ID}', {entry_points}, speed_up=1)")
    assert cbp("solve", f"my_ids:{ID}", "--json")["value"] == pytest.approx(11.526349, abs=1e-3)
    assert "Cannot import the module" in cbp("solve", f"no_such_module:{ID}", status=2).stderr


def test_registering_again_replaces_the_id_and_the_theory(with_theory):
    assert solve(ID).value == pytest.approx(7.8910736, abs=1e-3)
    register_theory(Invoice, replace(THEORY, optimum=lambda problem, tolerance: solve("CBP-v0")))
    assert solve(ID).value == solve("CBP-v0").value
    register_id(ID, f"{__name__}:InvoiceEnv", f"{__name__}:InvoiceVectorEnv", horizon=3)
    assert gym.make(ID).unwrapped.problem.horizon == FixedRatePolicy(ID).problem.horizon == 3


@pytest.mark.slow
def test_a_theory_of_four_fields_simulates_where_there_is_no_grid(with_theory):
    env = gym.make(ID, n_intervals=3000, failure_level=200)
    assert evaluate(lambda seen: seen[:, :1], env, episodes=2).method == "simulation"


class LastRateSensor(InvoiceSensor):
    """Its fourth entry is the rate of the last step, times a constant."""

    def __init__(self, problem):
        super().__init__(problem)
        self.layout = replace(self.layout, constants=(problem.speed_up / 4,))

    @staticmethod
    def write(model, episodes, out):
        for row in range(episodes.rows):
            write_machine(model, episodes, out, row)
            out[row, 3] = episodes.rate[0, row] * model.sensor_constants[0]


@pytest.mark.slow
@pytest.mark.parametrize("react_to_shocks", [True, False])
def test_a_sensor_that_shows_the_last_step_is_simulated_and_right(react_to_shocks, with_theory, monkeypatch):
    def starts_gently(seen):
        return np.where(seen[:, 3:] > 0, -0.2, -0.9)

    monkeypatch.setattr(Invoice, "_make_sensor", lambda problem: LastRateSensor(problem))
    envs = gym.make_vec(ID, 20_000, horizon=14, react_to_shocks=react_to_shocks)
    envs.reset(seed=0)
    assert envs.step(np.zeros((20_000, 1)))[0][0, 3] == 0.25
    seen, returns, ended = envs.reset()[0], np.zeros(20_000), np.zeros(20_000, bool)
    while not ended.all():
        seen, rewards, terminated = envs.step(starts_gently(seen))[:3]
        returns += rewards * ~ended
        ended |= terminated
    score = evaluate(starts_gently, envs, episodes=4000)
    assert score.method == "simulation"
    assert score.value == pytest.approx(returns.mean(), abs=4 * (score.error + returns.std() / 20_000**0.5))


def test_an_unknown_key_of_the_info_is_refused():
    class Misspelt(Invoice):
        def _make_sensor(self):
            sensor = InvoiceSensor(self)
            sensor.layout = replace(sensor.layout, info=("levle",))
            return sensor

    with pytest.raises(InputError, match=r"levle.*level"):
        InvoiceEnv().pose(Misspelt.parse({}))


def test_an_entry_out_of_range_is_refused():
    with pytest.raises(InputError, match=r"shows cost_share = 2 .*\[-1, 1\]"):
        InvoiceEnv().pose(replace(Invoice.parse({}), costs=(2.0,) * 10 + (1.0,)))


def test_several_machines_cannot_end_at_a_failure():
    class Chain(Fleet):
        ends_at_failure = True

    with pytest.raises(InputError, match=r"This env has 2 machines.*ends_at_failure = False"):
        InvoiceEnv().pose(Chain.parse({}))
