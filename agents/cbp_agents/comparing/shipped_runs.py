"""The tuned learners' runs at the standard budget, which ship with the package so that nobody trains them again."""

import json
from functools import cache
from importlib.resources import files
from typing import Any

from cbp_agents.catalogue import MODEL_BASED, usual_learners
from cbp_gym.model.problem import Problem

STANDARD_STEPS = 1_000_000
STANDARD_SEEDS = 5
FORMAT_VERSION = 1
SHIPPED_LEARNERS = ("ppo", "sac", MODEL_BASED)
FILE_NAME = "standard_runs.json"
_LARGEST_FLEET_OF_SAC = 2


def is_shipped(algo: str, problem: Problem) -> bool:
    """Whether an id with this problem has such runs. SAC is slow, so it has them only on the paper's small problems."""
    if algo == MODEL_BASED:
        return algo in usual_learners(problem)
    return algo == "ppo" or (problem.has_levels and problem.machines <= _LARGEST_FLEET_OF_SAC)


@cache
def stored_runs() -> dict[tuple[str, str, int], dict[str, Any]]:
    """Each run's results with its `curve`, by learner, id and seed."""
    document = json.loads(files("cbp_agents").joinpath(FILE_NAME).read_text("utf-8"))
    return {(run["learner"], run["id"], run["seed"]): run["results"] for run in document["runs"]}


def shipped_run(algo: str, env_id: str, seed: int, steps: int) -> dict[str, Any] | None:
    return stored_runs().get((algo, env_id.removeprefix("cbp_gym:"), seed)) if steps == STANDARD_STEPS else None
