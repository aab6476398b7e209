"""A policy's episodes as a Minari data set."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import cbp_gym
from cbp_baselines.optimum import best_fixed_rates, optimum_or_bound
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.episodes import play_out
from cbp_baselines.scoring.matching import match
from cbp_gym.dynamics.batch import Batch, derive_seed
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError, require_extra
from cbp_gym.model import checks
from cbp_gym.model.scenario import Scenario
from cbp_gym.model.spaces import action_shape

MAX_ENTRIES = 500_000_000  # of all observations together
_ROOT_VARIABLE = "MINARI_DATASETS_PATH"
_DATA = 2  # Keeps the episodes apart from those of training and scoring with the same seed.


def default_id(scenario: Scenario, policy_name: str) -> str:
    policy = re.sub(r"[^a-z0-9]+", "-", Path(policy_name).name.lower()).strip("-") or "policy"
    return f"cbp/{scenario.id.removesuffix('-v0').lower()}/{policy}-v0"


def _episodes(adapted: AdaptedPolicy, first_seed: int, count: int) -> Iterator[dict[str, Any]]:
    """Episode `i` is the single env's first with `first_seed + i`, so Minari's stored seed replays it."""
    batch = Batch(adapted.problem, count)
    batch.seed(first_seed)
    observations = [batch.reset()]
    infos = [batch.info()]
    actions = []
    rewards = []
    lengths = np.zeros(count, int)
    for running, action, latest in play_out(adapted.act, batch, observations[0]):
        lengths += running
        observations.append(latest)
        actions.append(action.reshape(count, *action_shape(adapted.problem)))
        rewards.append(batch.reward.copy())
        infos.append(batch.info())
    # The first two axes of each array run over steps and episodes.
    seen = np.array(observations)
    paid = np.array(rewards)
    taken = np.array(actions, np.int64 if adapted.problem.n_rates else np.float32)
    columns = {key: np.array([info[key] for info in infos]) for key in infos[0]}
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


@contextmanager
def _minari_root(root: str) -> Iterator[None]:
    before = os.environ.get(_ROOT_VARIABLE)
    os.environ[_ROOT_VARIABLE] = root
    try:
        yield
    finally:
        if before is None:
            del os.environ[_ROOT_VARIABLE]
        else:
            os.environ[_ROOT_VARIABLE] = before


def _move_into_root(scratch: Path, root: Path, dataset_id: str) -> None:
    """Move a finished data set, and the markers of any namespace that is new there."""
    (root / dataset_id).parent.mkdir(parents=True, exist_ok=True)
    for marker in scratch.rglob("namespace_metadata.json"):
        target = root / marker.relative_to(scratch)
        if not target.exists():
            marker.rename(target)
    (scratch / dataset_id).rename(root / dataset_id)


def write_dataset(
    scenario: Scenario, policy: Any, policy_name: str, episodes: int, seed: int, dataset_id: str, root: Path | None
) -> dict[str, Any]:
    """Write the data set under `root`, by default Minari's own folder. It appears whole or not at all."""
    require_extra("offline", "minari", "h5py", "PIL")
    import minari
    from minari.data_collector import EpisodeBuffer

    problem = scenario.problem
    most_steps = problem.most_steps + 1
    most_episodes = min(MAX_ENTRIES // (problem.layout.width * most_steps), checks.MAX_ROWS)
    episodes = checks.whole("episodes", episodes, 1, max(most_episodes, 1))
    if not re.fullmatch(r"([\w-]{2,}/)*[\w-]+-v\d+", dataset_id, re.ASCII):
        raise InputError(f"{dataset_id!r} is not a Minari id. Write it as namespace/name-v0.")
    # Minari joins a relative root onto itself.
    root = (root or Path(os.environ.get(_ROOT_VARIABLE, Path.home() / ".minari" / "datasets"))).resolve()
    if (root / dataset_id).exists():
        raise InputError(f"{root / dataset_id} already holds a data set. Choose another --id, or remove it.")
    adapted = match(policy, unwrap(scenario))
    if adapted.problem.observation_names != problem.observation_names:
        raise InputError("The Oracle needs the true rate in the data set's env. Add --set observe_base_rate=true.")
    first_seed = derive_seed(seed, _DATA) >> 2  # So that every episode's seed fits a signed 64-bit integer.
    played = _episodes(AdaptedPolicy(policy, problem), first_seed, episodes)
    buffers = [EpisodeBuffer(id=number, **episode) for number, episode in enumerate(played)]
    root.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(prefix=".part-", dir=root) as scratch,
        _minari_root(scratch),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "`(author|author_email|code_permalink|eval_env)` is set to None")
        minari.create_dataset_from_buffers(
            dataset_id,
            buffers,
            env=cbp_gym.make(scenario.id, **scenario.arguments),
            algorithm_name=policy_name,
            # With these two, Minari's normalised score is the skill.
            ref_min_score=best_fixed_rates(problem).outcome.value,
            ref_max_score=optimum_or_bound(problem).value,
            description=f"{episodes} episodes of {policy_name} on {scenario.id}, by cbp-gym {cbp_gym.__version__}.",
            data_format="hdf5",
        )
        _move_into_root(Path(scratch), root, dataset_id)
    returns = [float(buffer.rewards.sum()) for buffer in buffers]
    steps = sum(len(buffer.rewards) for buffer in buffers)
    return {
        "dataset_id": dataset_id,
        "root": root,
        "episodes": episodes,
        "steps": steps,
        "mean_return": np.mean(returns),
    }
