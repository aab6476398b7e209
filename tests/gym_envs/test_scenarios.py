from pathlib import Path

import gymnasium as gym
import pytest

import cbp_gym
from cbp_baselines import FixedRatePolicy, advise, evaluate
from cbp_gym import InputError, files
from cbp_gym.model.scenario import Scenario

STORED = Path(__file__).parents[1] / "data" / "scenario_format_1.toml"
ARGUMENTS = {
    "prior_mean": 0.03,
    "prior_cv": 0.4,
    "failure_level": 20,
    "max_rate": 1.2,
    "horizon": 900,
    "preventive_cost": 100,
    "corrective_cost": 800,
    "revenue": {"points": [[0, 0], [1, 1], [1.2, 1.1]]},
}


@pytest.mark.slow
def test_a_stored_scenario_of_format_1_plays_as_its_keyword_arguments(play):
    assert play(cbp_gym.make(STORED), 5)[1:] == play(gym.make("CBP-Unknown-v0", **ARGUMENTS), 5)[1:]
    advice = advise(cbp_gym.make(STORED), wear=0.131, time_left=300)
    assert (advice.level, advice.units["money"], advice.defaults) == (7, "€", ["revenue"])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_scenario_reads_the_same_however_it_is_saved(encoding, newline):
    Path("saved.toml").write_bytes(STORED.read_text("utf-8").replace("\n", newline).encode(encoding))
    assert cbp_gym.make("saved.toml").unwrapped.scenario == cbp_gym.make(STORED).unwrapped.scenario


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon =", "horizn =", "Did you mean 'horizon'"),
        ("horizon =", "Horizon =", "Did you mean 'horizon'"),
        ("format_version = 1", "format_version = 4\nnovelty = 1", "format_version 4.*Upgrade"),
        ("format_version = 1", "", "format_version"),
        ("CBP-Unknown-v0", "CBP-Unknwn-v0", "Did you mean 'CBP-Unknown-v0'"),
        ("0.03\n", "0,03\n", "line 4.*decimal point"),
        ("[units]", "[units]\nn_rates = 3", "Move it above"),
        ("shock_size = 0.02", "shock_size = -1", "fit.shock_size"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(old, new, message):
    Path("wrong.toml").write_text(STORED.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        cbp_gym.make("wrong.toml")


def test_arguments_override_a_scenario():
    assert cbp_gym.make(STORED, horizon=10).reset()[1]["time_left"] == 10


@pytest.mark.parametrize("name", ["pump", "cutting_tool", "compressors"])
def test_the_examples_leave_something_to_gain(name):
    path = Path(cbp_gym.__file__).parent / "examples" / f"{name}.toml"
    assert evaluate(FixedRatePolicy(path), path).gap > 1


def test_an_interrupted_write_leaves_the_earlier_file():
    files.write_file("result.json", "earlier")
    with pytest.raises(KeyboardInterrupt), files.staged("result.json") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"result.json": "earlier"}


def test_a_scenario_file_can_lift_what_its_id_sets():
    Path("uncapped.toml").write_text(Scenario("CBP-Safe-v0", {"max_failure_probability": None}).to_toml())
    assert 'max_failure_probability = "none"' in Path("uncapped.toml").read_text()
    assert cbp_gym.make("uncapped.toml").unwrapped.problem.max_failure_probability is None
    assert "none" not in Scenario("CBP-v0", {"n_rates": None}).to_toml()  # So that earlier releases read it
