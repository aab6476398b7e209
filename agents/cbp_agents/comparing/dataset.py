"""A behaviour policy's episodes and its true value, as offline data."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cbp_agents.comparing.behaviour import NoisyPolicy, SamplingPolicy
from cbp_agents.comparing.recorded import Episodes, play_episodes
from cbp_baselines import Score, evaluate
from cbp_baselines.optimum import best_fixed_rates
from cbp_baselines.scoring.policy.matching import match
from cbp_baselines.scoring.policy.probing import behaviour_of
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_gym.dynamics.batch import derive_seed
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.scenario import Scenario

MAX_ENTRIES = 500_000_000  # of all observations together
# These keep the episodes and the noise apart from those of training and scoring with the same seed.
_DATA = 2
_NOISE = 6


@dataclass(frozen=True, eq=False)
class Dataset:
    """Episodes of one policy.

    Attributes:
        scenario: What was played.
        policy_name: As it was given.
        noise: The standard deviation that was added to its actions, if any.
        played: Its episodes.
        score: The behaviour policy's, as it samples.
    """

    scenario: Scenario
    policy_name: str
    noise: float | None
    played: Episodes
    score: Score

    @property
    def metadata(self) -> dict[str, Any]:
        """The behaviour policy's true value from new machines, and what it is measured against."""
        return {
            "behaviour_value": self.score.value,
            "behaviour_value_error": self.score.error,
            "behaviour_value_method": self.score.method,
            "behaviour_skill": self.score.skill,
            "behaviour_failure_probability": self.score.failure_probability,
            "behaviour_noise": self.noise or 0.0,
            "optimum": self.score.optimum,
            "fixed_rate_value": best_fixed_rates(self.scenario.problem).outcome.value,
        }


def noise_seed(seed: int) -> int:
    return derive_seed(seed, _NOISE)


def default_id(scenario: Scenario, policy_name: str, noise: float | None = None) -> str:
    name = Path(policy_name).name if noise is None else f"{Path(policy_name).name} noise {noise:g}"
    policy = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-") or "policy"
    return f"cbp/{scenario.id.removesuffix('-v0').lower()}/{policy}-v0"


def collect(
    scenario: Scenario, policy: Any, policy_name: str, episodes: int, seed: int, noise: float | None = None
) -> Dataset:
    """Play `episodes` of the policy, with Gaussian `noise` on its actions if that is given, and score it."""
    problem = scenario.problem
    most_episodes = min(MAX_ENTRIES // (problem.layout.width * (problem.most_steps + 1)), checks.MAX_ROWS)
    episodes = checks.whole("episodes", episodes, 1, max(most_episodes, 1))
    adapted = match(policy, unwrap(scenario))
    if adapted.problem.observation_names != problem.observation_names:
        raise InputError("The Oracle needs the true rate in the data set's env. Add --set observe_base_rate=true.")
    if noise is not None:
        if isinstance(policy, SamplingPolicy) or behaviour_of(adapted).has_noise:
            raise InputError(f"The policy {policy_name} samples already, so the noise is not all of it. Drop --noise.")
        policy = NoisyPolicy(adapted, noise, noise_seed(seed))
    first_seed = derive_seed(seed, _DATA) >> 2  # So that every episode's seed fits a signed 64-bit integer.
    with seeded_globals(seed):
        played = play_episodes(replace(adapted, policy=policy, problem=problem), first_seed, episodes)
    score = evaluate(policy, scenario, deterministic=not isinstance(policy, SamplingPolicy))
    return Dataset(scenario, policy_name, noise, played, score)
