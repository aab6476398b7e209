"""Saved agents: a folder with `agent.json` and a NumPy archive of weights. Neither can run code."""

import hashlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import nn

from cbp_agents.catalogue import WEIGHTS, check_algo, weights_folder
from cbp_agents.learning.networks import FleetPPOPolicy, FleetSACPolicy
from cbp_agents.learning.training import ALGORITHMS
from cbp_gym import files
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.registry import IDS

FORMAT_VERSION = 1
MAX_WEIGHT_BYTES = 1_000_000_000
_NETWORKS: dict[str, dict[str, Any]] = {
    "ppo": {"mlp": ALGORITHMS["ppo"].policy_aliases["MlpPolicy"], "fleet": FleetPPOPolicy},
    "sac": {"mlp": ALGORITHMS["sac"].policy_aliases["MlpPolicy"], "fleet": FleetSACPolicy},
}
_ACTIVATIONS = {
    name: getattr(nn, name)
    for name in ("ELU", "GELU", "LeakyReLU", "Mish", "ReLU", "Sigmoid", "SiLU", "Softplus", "Tanh")
}
_USE_SB3 = "Use the model's own save(), whose .zip holds a pickle."


def save(model: BaseAlgorithm, folder: files.PathLike) -> None:
    """Save a PPO or SAC model's policy. An agent already in `folder` stays whole until the new one is."""
    description = _describe(model)
    archive = io.BytesIO()
    arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in model.policy.state_dict().items()}
    np.savez_compressed(archive, **arrays)
    checksum = hashlib.sha256(archive.getvalue()).hexdigest()
    weights = _weights_path(Path(folder), checksum)
    files.write_file(weights, archive.getvalue())
    # Infinity stays as it is, since a wrapped env's spaces may be unbounded.
    files.write_file(Path(folder) / "agent.json", json.dumps({**description, "weights_sha256": checksum}) + "\n")
    for earlier in Path(folder).glob(f"weights-{'[0-9a-f]' * 12}.npz"):
        if earlier != weights:
            earlier.unlink()


def _weights_path(folder: Path, checksum: str) -> Path:
    return folder / f"weights-{checksum[:12]}.npz"


def _describe(model: BaseAlgorithm) -> dict[str, Any]:
    algo = next((name for name, kind in ALGORITHMS.items() if isinstance(model, kind)), None)
    if algo is None:
        raise InputError(f"save takes a PPO or SAC model, not {type(model).__name__}.")
    network = next((name for name, kind in _NETWORKS[algo].items() if type(model.policy) is kind), None)
    if network is None:
        raise InputError(f"Cannot save a {type(model.policy).__name__} as plain data. {_USE_SB3}")
    normaliser = model.get_vec_normalize_env()
    if normaliser is not None and normaliser.norm_obs:
        raise InputError(f"Cannot save a model that needs VecNormalize's statistics. {_USE_SB3}")
    arguments = {name: value for name, value in model.policy_kwargs.items() if not name.startswith("optimizer")}
    if arguments.get("activation_fn") in _ACTIVATIONS.values():
        arguments["activation_fn"] = arguments["activation_fn"].__name__
    for name, value in arguments.items():
        try:
            json.dumps(value)
        except TypeError:
            raise InputError(f"Cannot save the policy's {name} as plain data. {_USE_SB3}") from None
    return {
        "format_version": FORMAT_VERSION,
        "algo": algo,
        "network": network,
        "policy_kwargs": arguments,
        "use_sde": model.use_sde,
        "gamma": getattr(model, "gamma", 1.0),
        "observation_space": _describe_space(model.observation_space),
        "action_space": _describe_space(model.action_space),
        "training": getattr(model, "cbp_training", None),
    }


def _describe_space(space: spaces.Space[Any]) -> dict[str, Any]:
    if isinstance(space, spaces.Box):
        return {"low": space.low.tolist(), "high": space.high.tolist(), "dtype": space.dtype.name}  # type: ignore[union-attr,unused-ignore]
    if isinstance(space, spaces.Discrete):
        return {"n": int(space.n)}
    if isinstance(space, spaces.MultiDiscrete):
        return {"nvec": space.nvec.tolist()}
    raise InputError(f"Cannot save a model with the space {space}. {_USE_SB3}")


def _build_space(description: dict[str, Any]) -> spaces.Space[Any]:
    if "low" in description:
        low, high = (np.array(description[end], description["dtype"]) for end in ("low", "high"))
        return spaces.Box(low, high, dtype=low.dtype.type)
    return spaces.Discrete(description["n"]) if "n" in description else spaces.MultiDiscrete(description["nvec"])


def load(folder: files.PathLike) -> BaseAlgorithm:
    """The Stable-Baselines3 model that `save` wrote. It acts as before, and has no env or optimiser state."""
    path = Path(folder)
    if not (path / "agent.json").is_file():
        raise InputError(f"{folder} holds no saved agent: agent.json is missing. Pass the folder that save wrote.")
    description = files.read_json(path / "agent.json", FORMAT_VERSION)
    try:
        weights = _weights_path(path, description["weights_sha256"])
        content = files.read_bytes(weights, MAX_WEIGHT_BYTES) if weights.is_file() else b""
        if hashlib.sha256(content).hexdigest() != description["weights_sha256"]:
            raise ValueError(f"{weights.name} is missing or changed")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            return _rebuild(description, {name: torch.from_numpy(archive[name]) for name in archive.files})
    except Exception as error:
        cause = (
            f"agent.json lacks or misnames {error}"
            if isinstance(error, KeyError)
            else " ".join(str(error).split())[:200]
        )
        raise InputError(f"The saved agent in {folder} is damaged: {cause}. Restore it, or train it again.") from error


def _rebuild(description: dict[str, Any], weights: dict[str, torch.Tensor]) -> BaseAlgorithm:
    algo, arguments = description["algo"], dict(description["policy_kwargs"])
    if "activation_fn" in arguments:
        arguments["activation_fn"] = _ACTIVATIONS[arguments["activation_fn"]]
    model: BaseAlgorithm = ALGORITHMS[algo](
        _NETWORKS[algo][description["network"]],
        None,
        policy_kwargs=arguments,
        use_sde=description["use_sde"],
        gamma=description["gamma"],
        device="cpu",
        _init_setup_model=False,
        **({"target_entropy": -1.0} if algo == "sac" else {}),  # SAC would ask the env for it.
    )
    model.observation_space = _build_space(description["observation_space"])
    model.action_space, model.n_envs = _build_space(description["action_space"]), 1
    with torch.random.fork_rng(devices=[]):
        model._setup_model()
    model.policy.load_state_dict(weights)
    training = description["training"]
    if training is not None:
        model.num_timesteps = int(training["steps"])
        vars(model)["cbp_training"] = {
            **training,
            "arguments": dict(training["arguments"]),
            "wrappers": list(training["wrappers"]),
        }
    return model


def pretrained(algo: str, env_id: str) -> BaseAlgorithm:
    """The leaderboard's median agent of `algo` on `env_id`."""
    if not isinstance(env_id, str) or env_id.removeprefix("cbp_gym:") not in IDS:
        raise unknown_name("id", env_id, IDS)
    folder = weights_folder(WEIGHTS, check_algo(algo), env_id.removeprefix("cbp_gym:"))
    if not folder.is_dir():
        raise InputError(f"No trained {algo} agent ships for {env_id}. Use ppo, or train one with train().")
    return load(folder)


def load_zip(path: Path) -> BaseAlgorithm:
    """A model from Stable-Baselines3's own `.zip`. This unpickles it, so only a user may name one."""
    try:
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read("data"))
        signs = {"clip_range": sb3.PPO, "target_entropy": sb3.SAC, "policy_delay": sb3.TD3, "exploration_rate": sb3.DQN}
        kind: Any = next((kind for key, kind in signs.items() if key in stored), sb3.A2C)
        model: BaseAlgorithm = kind.load(path, device="cpu")
    except Exception as error:
        raise InputError(f"{path} is not a model that Stable-Baselines3 can load: {error}") from error
    return model
