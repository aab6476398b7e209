import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RescaleAction

from cbp_agents import load, pretrained, save, train
from cbp_agents.catalogue import usual_learners
from cbp_baselines import evaluate
from cbp_gym.envs.unwrapping import problem_of

FLEET = "CBP-FleetMaintenance-v0"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("arguments", "network"),
    [
        ({"base_rates": [1, 1, 1], "failure_level": 2, "prices": [1, 2]}, "OrderingFleetPPOPolicy"),
        ({"n_rates": 3}, "OrderingFleetPPOPolicy"),
        ({"base_rates": [1, 2]}, "ActorCriticPolicy"),
        ({"lead_time": None}, "ActorCriticPolicy"),
    ],
)
def test_like_machines_share_weights_and_every_fleets_agent_can_be_saved(arguments, network):
    env = gym.make(FLEET, **arguments)
    model = train("ppo", env, steps=64, n_envs=4)
    save(model, "agent")
    observation, _ = env.reset(seed=0)
    action, _ = model.predict(observation, deterministic=True)
    assert type(model.policy).__name__ == network
    assert action in env.action_space
    assert np.array_equal(load("agent").predict(observation, deterministic=True)[0], action)


def test_under_a_wrapper_the_fleet_gets_the_plain_network():
    model = train("ppo", RescaleAction(gym.make(FLEET), np.float32(0), np.float32(1)), steps=8, n_envs=2)
    assert type(model.policy).__name__ == "ActorCriticPolicy"


def test_swapping_the_machines_swaps_their_rates_and_their_orders():
    env = gym.make(FLEET)
    model = pretrained("ppo", FLEET)
    first, second = (
        model.predict(env.reset(options={"level": levels})[0], deterministic=True)[0] for levels in ([0, 4], [4, 0])
    )
    assert first == pytest.approx(second[[1, 0, 3, 2]], abs=1e-5)
    assert (first[2:] > 0).tolist() == [False, True]


def test_sac_is_usual_only_with_one_machine():
    assert usual_learners(problem_of("CBP-Market-v0")) == ("ppo", "sac")
    assert usual_learners(problem_of(FLEET)) == ("ppo",)


@pytest.mark.slow
def test_the_benchmarks_table_and_report_show_the_rules_beside_the_learners(cbp):
    document = cbp("benchmark", "CBP-Maintenance-v0", "--pretrained", "--out", "out", "--json")
    gaps = {policy["name"]: policy["gap"] for policy in document["policies"]}
    assert list(gaps) == ["fixed-rate", "threshold", "optimal", "ppo", "sac"]
    assert gaps["optimal"] < gaps["ppo"] < gaps["threshold"] < gaps["fixed-rate"]
    assert gaps["ppo"] == evaluate(pretrained("ppo", "CBP-Maintenance-v0"), "CBP-Maintenance-v0").gap


def test_a_comparison_says_what_the_threshold_rule_earns(cbp):
    assert "The threshold rule's is 12.7%" in " ".join(cbp("compare", "CBP-Shocks-v0", "--out", "out").stdout.split())
