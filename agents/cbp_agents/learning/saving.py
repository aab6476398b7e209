"""Saved agents: a folder with `agent.json` and a NumPy archive of weights. Neither can run code."""

import hashlib
import io
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cbp_agents.catalogue import LEARNERS, WEIGHTS, Learner, check_algo, learner_of, ships_agent, weights_folder
from cbp_agents.learning.large_fleets import WithSurrogate
from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.registry import IDS

FORMAT_VERSION = 1
MAX_WEIGHT_BYTES = 1_000_000_000
_NAME_DIGITS = 12  # of the checksum, in the name of the weights' file


@dataclass(frozen=True)
class PackedAgent:
    """The content of a saved agent's two files, which can be sent to another machine and written there."""

    description: str
    archive: bytes

    def write(self, folder: files.PathLike) -> None:
        """An agent that is already in `folder` stays whole until this one is."""
        weights_path = _weights_path(Path(folder), _checksum(self.archive))
        with files.locked_folder(folder):  # Or a second save would take these weights for earlier ones.
            files.write_file(weights_path, self.archive)
            files.write_file(Path(folder) / "agent.json", self.description)
            for earlier in Path(folder).glob(f"weights-{'[0-9a-f]' * _NAME_DIGITS}.npz"):
                if earlier != weights_path:
                    earlier.unlink(missing_ok=True)


def pack(model: Any) -> PackedAgent:
    learner = _learner_of_model(model)
    model = model.for_whole_fleet() if isinstance(model, WithSurrogate) else model
    description, arrays = learner.to_arrays(model)
    archive = _to_archive(arrays)
    checksum = _checksum(archive)
    document = {"format_version": FORMAT_VERSION, "algo": learner.name, **description, "weights_sha256": checksum}
    # Infinity stays as it is, since a wrapped env's spaces may be unbounded.
    return PackedAgent(json.dumps(document) + "\n", archive)


def save(model: Any, folder: files.PathLike) -> None:
    """Save a model's policy as plain data, with no pickle.

    Args:
        model: A PPO, SAC or RecurrentPPO model, with its library's plain network or one from `train`; or a
            model-based agent.
        folder: Where to write. An agent that is already there stays whole until the new one is.

    Raises:
        InputError: Part of the model, such as a custom network, is not plain data.

    Example:
        >>> save(pretrained("ppo", "CBP-v0"), "my-agent")
        >>> Path("my-agent/agent.json").exists()
        True
    """
    pack(model).write(folder)


def load(folder: files.PathLike) -> Any:
    """Load a saved agent. This runs no code from the folder.

    Args:
        folder: What `save` wrote.

    Returns:
        A model that acts as the saved one did. One of Stable-Baselines3 has no optimiser state. If that was trained
        by `train` on a plain env with no wrappers, `get_env()` is one row of that env, and otherwise None.

    Raises:
        InputError: The folder holds no agent, a damaged one, or one from a later release.

    Example:
        >>> save(pretrained("sac", "CBP-v0"), "my-agent")
        >>> type(load("my-agent")).__name__
        'SAC'
    """
    path = Path(folder)
    if not (path / "agent.json").is_file():
        raise InputError(f"{folder} holds no saved agent: agent.json is missing. Pass the folder that save wrote.")
    description = files.read_json(path / "agent.json", FORMAT_VERSION)
    try:
        arrays = _read_weights(path, description["weights_sha256"])
        return learner_of(description["algo"]).from_arrays(description, arrays)
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        if isinstance(error, KeyError):
            cause = f"agent.json lacks or misnames {error}"
        raise InputError(f"The saved agent in {folder} is damaged: {cause}. Restore it, or train it again.") from error


def pretrained(algo: str, env_id: str) -> Any:
    """Load an agent that ships with the package: the leaderboard's median seed.

    Args:
        algo: "ppo", "sac", "recurrent-ppo" or "model-based".
        env_id: The id that it was trained on.

    Returns:
        A model, as from `load`.

    Raises:
        InputError: No such agent ships, as for SAC on a large fleet.

    Example:
        >>> from cbp_baselines import evaluate
        >>> evaluate(pretrained("ppo", "CBP-v0"), "CBP-v0").gap < 1
        True
    """
    bare_id = env_id.removeprefix("cbp_gym:") if isinstance(env_id, str) else None
    if bare_id not in IDS:
        raise unknown_name("id", env_id, IDS)
    algo = check_algo(algo)
    if not ships_agent(algo, bare_id):
        other = "Use ppo, or train" if ships_agent("ppo", bare_id) else "Train"
        raise InputError(f"No trained {algo} agent ships for {env_id}. {other} one, with train() or cbp train.")
    with tempfile.TemporaryDirectory() as copy:  # The package may be in a zip.
        for file in weights_folder(WEIGHTS, algo, bare_id).iterdir():
            Path(copy, file.name).write_bytes(file.read_bytes())
        return load(copy)


def _learner_of_model(model: Any) -> Learner:
    for name in LEARNERS:
        learner: Learner = learner_of(name)
        if learner.owns(model):
            return learner
    raise InputError(f"save takes a model of one of the learners {', '.join(LEARNERS)}, not {type(model).__name__}.")


def _to_archive(arrays: dict[str, Any]) -> bytes:
    archive = io.BytesIO()
    np.savez_compressed(archive, **arrays)
    return archive.getvalue()


def _checksum(archive: bytes) -> str:
    return hashlib.sha256(archive).hexdigest()


def _weights_path(folder: Path, checksum: str) -> Path:
    return folder / f"weights-{checksum[:_NAME_DIGITS]}.npz"


def _read_weights(folder: Path, checksum: str) -> dict[str, Array]:
    path = _weights_path(folder, checksum)
    content = files.read_bytes(path, MAX_WEIGHT_BYTES) if path.is_file() else b""
    if _checksum(content) != checksum:
        raise ValueError(f"{path.name} is missing or changed")
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)
