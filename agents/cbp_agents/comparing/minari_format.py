"""A data set in Minari's format."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import cbp_gym
from cbp_agents.comparing.dataset import Dataset
from cbp_gym import files
from cbp_gym.errors import InputError, require_extra

_ROOT_VARIABLE = "MINARI_DATASETS_PATH"


def checked_root(root: Path | None, dataset_id: str) -> Path:
    """`root`, or by default Minari's own folder, if a data set of this id can be written there."""
    require_extra("offline", "minari", "h5py", "PIL")
    if not re.fullmatch(r"([\w-]{2,}/)*[\w-]+-v\d+", dataset_id, re.ASCII):
        raise InputError(f"{dataset_id!r} is not a Minari id. Write it as namespace/name-v0.")
    # Minari joins a relative root onto itself.
    root = (root or Path(os.environ.get(_ROOT_VARIABLE, Path.home() / ".minari" / "datasets"))).resolve()
    if (root / dataset_id).exists():
        raise InputError(f"{root / dataset_id} already holds a data set. Choose another --id, or remove it.")
    return root


def write_minari(dataset: Dataset, dataset_id: str, root: Path) -> None:
    """`root` is from `checked_root`. The data set appears whole or not at all."""
    import minari
    from minari.data_collector import EpisodeBuffer

    scenario = dataset.scenario
    env = cbp_gym.make(scenario.id, **scenario.arguments)
    count = dataset.played.lengths.size
    buffers = (EpisodeBuffer(id=number, **episode) for number, episode in enumerate(dataset.played))
    behaviour = dataset.policy_name if dataset.noise is None else f"{dataset.policy_name} with noise {dataset.noise:g}"
    metadata = files.plain(dataset.metadata)  # JSON has no NaN, which a skill can be.
    root.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(prefix=".part-", dir=root) as scratch,
        _minari_root(scratch),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "`(author|author_email|code_permalink|eval_env)` is set to None")
        written = minari.create_dataset_from_buffers(
            dataset_id,
            buffers,
            env=env,
            action_space=_space_of_actions(dataset, env.action_space),
            algorithm_name=behaviour,
            # Minari's normalised score is then the skill, except that it charges nothing for risk over a cap.
            ref_min_score=metadata["fixed_rate_value"],
            ref_max_score=metadata["optimum"],
            description=f"{count} episodes of {behaviour} on {scenario.id}, by cbp-gym {cbp_gym.__version__}.",
            data_format="hdf5",
        )
        written.storage.update_metadata(metadata)
        _move_into_root(Path(scratch), root, dataset_id)


def _space_of_actions(dataset: Dataset, of_env: gym.Space[Any]) -> gym.Space[Any]:
    """Noisy actions are stored before clipping, so their space is widened to hold them."""
    if dataset.noise is None:
        return of_env
    played = dataset.played
    largest = max(np.float32(1), *(np.abs(actions).max() for actions in played.by_step(played.actions)))
    return gym.spaces.Box(-largest, largest, of_env.shape, np.float32)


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
