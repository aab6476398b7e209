"""The page of ids has each id, and its table is what the product does."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import cbp_gym
import cbp_gym.jax
from cbp_agents.catalogue import LEARNERS, ships_agent
from cbp_baselines import advise, best_interval, evaluate, regret_map, true_values
from cbp_gym.registry import IDS

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "ids.md").read_text("utf-8")
OWN_IDS = [env_id for env_id in IDS if env_id.startswith("CBP-")]
HEADER = (
    "| Id | Optimum | `evaluate` | `true_values` | `regret_map` | `advise` | `best_interval` | `parallel_env` "
    "| JAX | `pretrained` |"
)


def outcome(call, describe=lambda result: "yes"):
    try:
        return describe(call())
    except cbp_gym.InputError as error:
        return "in minutes" if "CBP_SOLVER_MINUTES" in str(error) else "–"


def row_of(env_id):
    env = cbp_gym.make(env_id, **({"n_contexts": 2} if "Context" in env_id else {}))
    problem, space = env.unwrapped.problem, env.action_space

    def policy(observations):
        """It turns on the first entry, so it is no fixed rate."""
        actions = np.where(observations[:, 0] < 0, 1, 0)
        return np.tile(actions[:, None], space.shape) if space.shape else actions

    score = evaluate(policy, env, episodes=32)
    optimum = "bound" if score.optimum_is_bound else "bracket" if score.with_level_in_view else "exact"
    wear = [0] * problem.machines if problem.machine_shape else 0
    cells = [
        f"`{env_id}`",
        optimum,
        score.method,
        outcome(lambda: true_values(env, policy), lambda truth: truth.method),
        outcome(lambda: regret_map(policy, env, episodes=32)),
        outcome(lambda: advise(env, wear=wear, time_left=problem.interval)),
        outcome(lambda: best_interval(env)),
        outcome(lambda: cbp_gym.parallel_env(env_id)),
        outcome(lambda: cbp_gym.jax.make(env_id)),
        ", ".join(name for name in LEARNERS if ships_agent(name, env_id)),
    ]
    return f"| {' | '.join(cells)} |"


@pytest.mark.slow
@pytest.mark.parametrize("env_id", OWN_IDS)
def test_the_table_says_which_calls_work(env_id, monkeypatch):
    monkeypatch.setenv("CBP_SOLVER_MINUTES", "0.5")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        row = row_of(env_id)
    assert row in PAGE.splitlines(), f"The row must be:\n{row}"


def test_each_id_has_a_section_and_a_picture():
    assert HEADER in PAGE
    assert [env_id for env_id in OWN_IDS if f"### `{env_id}`" not in PAGE or f"(ids/{env_id}.png)" not in PAGE] == []
