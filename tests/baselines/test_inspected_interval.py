import numpy as np
import pytest
from scipy import special, stats

from cbp_baselines import advise, best_interval
from cbp_gym import InputError, make
from cbp_gym.model.scenario import Scenario

# On or off, so that a few lines can solve it.
ON_OR_OFF = {"n_rates": 2, "failure_level": 10, "revenue": {"power": 1}, "preventive_cost": 2, "corrective_cost": 12}


def profit_rate(horizon, spacing):
    """By backward induction over the periods between readings."""
    levels_left = np.arange(10, 0, -1)
    values = np.full(10, -2.0)
    for length in np.diff([*np.arange(0, horizon - 1e-9, spacing), horizon])[::-1]:
        failure = special.gammainc(levels_left, length)
        uptime = length * (1 - failure) + levels_left * special.gammainc(levels_left + 1, length)
        moves = stats.poisson.pmf(np.arange(10) - np.arange(10)[:, None], length)
        values = np.maximum(values, uptime + moves @ values - 12 * failure)
    return values[0] / horizon


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [1, 2.3, 3.5, 5, 40])
def test_the_best_interval_is_the_highest_of_a_fine_grid(spacing):
    found = best_interval(make("CBP-v0", **ON_OR_OFF), inspect_every=spacing)
    assert found.profit_rate == pytest.approx(profit_rate(found.horizon, spacing))
    assert found.profit_rate >= max(profit_rate(horizon, spacing) for horizon in np.arange(0.5, 20, 0.05)) - 1e-5
    assert found.sequential_profit_rate == pytest.approx(profit_rate(found.sequential_horizon, spacing))
    assert found.profit_rates.max() == found.profit_rate
    assert found.profit_rates[::9] == pytest.approx([profit_rate(horizon, spacing) for horizon in found.horizons[::9]])


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["CBP-v0", "CBP-Unknown-v0"])
def test_the_interval_earns_what_the_advice_for_a_new_machine_says(env_id):
    found = best_interval(env_id, inspect_every=3)
    advice = advise(env_id, wear=0, time_left=found.horizon, inspect_every=3)
    assert [found.profit_rate * found.horizon, found.first_rate] == pytest.approx(
        [advice.expected_profit, advice.rate], abs=2e-3
    )
    assert found.profit_rate < best_interval(env_id).profit_rate


def test_the_command_says_which_monitoring(cbp, tmp_path):
    (tmp_path / "read.toml").write_text(Scenario("CBP-v0", inspect_every=4).to_toml())
    assert "a reading every 4" in cbp("interval", "read.toml").stdout
    continuous = cbp("interval", "read.toml", "--inspect-every", 0, "--json")
    assert (continuous["monitoring"], continuous["horizon"]) == ("continuous", best_interval("CBP-v0").horizon)
    own = cbp("interval", "CBP-v0", "--set", "react_to_shocks=false", "--set", "n_intervals=5", "--json")
    assert (own["monitoring"], own["inspect_every"]) == ("decision times", 3)


@pytest.mark.parametrize(("costs", "note"), [((0, 5), "free"), ((40, 50), "repays|never maintaining")])
def test_there_may_be_no_best_interval(costs, note):
    env = make("CBP-BangBang-v0", preventive_cost=costs[0], corrective_cost=costs[1])
    found = best_interval(env, inspect_every=2)
    assert found.horizon is None
    assert any(words in found.note for words in note.split("|"))


def test_a_fleet_under_inspection_is_refused():
    with pytest.raises(InputError, match="--inspect-every 0"):
        best_interval("CBP-Fleet-v0", inspect_every=2)
