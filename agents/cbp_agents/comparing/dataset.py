"""A behaviour policy's episodes and its true value, as offline data."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbp_agents.comparing.behaviour import NoisyPolicy, SamplingPolicy
from cbp_baselines import Score, evaluate
from cbp_baselines.optimum import best_fixed_rates
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.episodes import play_out
from cbp_baselines.scoring.policy.matching import match
from cbp_baselines.scoring.policy.probing import behaviour_of
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch, derive_seed
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.scenario import Scenario
from cbp_gym.model.spaces import action_range, action_shape, check_actions

FORMAT_VERSION = 1  # Of the plain arrays
MAX_ENTRIES = 500_000_000  # of all observations together
LOG_PROBABILITY = "action_log_prob"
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
        episodes: Each has the arguments of Minari's `EpisodeBuffer`.
        score: The behaviour policy's, as it samples.
    """

    scenario: Scenario
    policy_name: str
    noise: float | None
    episodes: list[dict[str, Any]]
    score: Score

    @property
    def metadata(self) -> dict[str, Any]:
        """The behaviour policy's true value from new machines, and what it is measured against."""
        return {
            "behaviour_value": self.score.value,
            "behaviour_value_error": self.score.error,
            "behaviour_value_method": self.score.method,
            "behaviour_noise": self.noise or 0.0,
            "optimum": self.score.optimum,
            "fixed_rate_value": best_fixed_rates(self.scenario.problem).outcome.value,
        }

    def joined(self, key: str) -> Array:
        """One of the episodes' arrays, end to end."""
        return np.concatenate([episode[key] for episode in self.episodes])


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
        played = list(_episodes(replace(adapted, policy=policy, problem=problem), first_seed, episodes))
    score = evaluate(policy, scenario, deterministic=not isinstance(policy, SamplingPolicy))
    return Dataset(scenario, policy_name, noise, played, score)


class _Recorder:
    """An `Act` that keeps each step's actions before clipping, and their log-probabilities if those are known."""

    def __init__(self, adapted: AdaptedPolicy) -> None:
        self._adapted = adapted
        self.actions: list[Array] = []
        self.log_probabilities: list[Array] = []

    def __call__(self, observations: Array, memory: Any, starting: bool) -> tuple[Array, Any]:
        problem = self._adapted.problem
        policy = self._adapted.policy
        if isinstance(policy, SamplingPolicy):
            actions, log_probabilities, memory = policy.draw(observations, memory, starting)
            self.log_probabilities.append(log_probabilities)
        else:
            actions, memory = self._adapted.act(observations, memory, starting)
        self.actions.append(actions.reshape(len(observations), *action_shape(problem)))
        return check_actions(problem, self.actions[-1], (len(observations),)), memory


def _episodes(adapted: AdaptedPolicy, first_seed: int, count: int) -> Iterator[dict[str, Any]]:
    """Episode `i` is the single env's first with `first_seed + i`, so Minari's stored seed replays it."""
    batch = Batch(adapted.problem, count)
    batch.seed(first_seed)
    recorder = _Recorder(adapted)
    observations = [batch.reset()]
    infos = [batch.info()]
    rewards = []
    lengths = np.zeros(count, int)
    for running, _, latest in play_out(recorder, batch, observations[0]):
        lengths += running
        observations.append(latest)
        rewards.append(batch.reward.copy())
        infos.append(batch.info())
    # The first two axes of each array run over steps and episodes.
    seen = np.array(observations)
    paid = np.array(rewards)
    taken = np.array(recorder.actions, np.int64 if adapted.problem.n_rates else np.float32)
    columns = {key: np.array([info[key] for info in infos]) for key in infos[0]}
    if recorder.log_probabilities:
        columns[LOG_PROBABILITY] = np.array([np.zeros(count), *recorder.log_probabilities])  # The reset has no action.
    for row, steps in enumerate(lengths.tolist()):
        yield {
            "seed": first_seed + row,
            "observations": seen[: steps + 1, row],
            "actions": taken[:steps, row],
            "rewards": paid[:steps, row],
            "terminations": np.arange(steps) == steps - 1,
            "truncations": np.zeros(steps, bool),
            "infos": {key: column[: steps + 1, row] for key, column in columns.items()},
        }


def write_arrays(dataset: Dataset, path: Path) -> None:
    """Write a NumPy archive with a line a step, and the metadata. It holds no pickle."""
    episodes = dataset.episodes
    problem = dataset.scenario.problem
    actions = dataset.joined("actions")
    arrays: dict[str, Any] = {
        "observations": np.concatenate([episode["observations"][:-1] for episode in episodes]),
        "actions": actions,
        "clipped_actions": actions.clip(*action_range(problem)).astype(actions.dtype),
        "rewards": dataset.joined("rewards"),
        "next_observations": np.concatenate([episode["observations"][1:] for episode in episodes]),
        "terminals": dataset.joined("terminations"),
        "timeouts": dataset.joined("truncations"),
        "episode": np.repeat(np.arange(len(episodes)), [len(episode["rewards"]) for episode in episodes]),
    }
    for key in {LOG_PROBABILITY, "cost"} & set(episodes[0]["infos"]):
        arrays[key] = np.concatenate([episode["infos"][key][1:] for episode in episodes])
    described: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "env_id": dataset.scenario.id,
        "env_arguments": files.to_json(dataset.scenario.plain_arguments),
        "policy": dataset.policy_name,
        "episode_seeds": np.array([episode["seed"] for episode in episodes]),
    }
    archive = io.BytesIO()
    np.savez_compressed(archive, **dict(sorted(arrays.items())), **described, **dataset.metadata)
    files.write_file(path, archive.getvalue())
