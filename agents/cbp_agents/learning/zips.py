"""Models in Stable-Baselines3's own `.zip` files."""

import pkgutil
import zipfile
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import json_to_data

from cbp_gym.errors import InputError

# A file does not name its algorithm, so its marks tell it: the settings that it stores, and the classes that its
# policy descends from. The first algorithm whose marks are all there is taken.
_MARKS = {
    "sb3_contrib:RecurrentPPO": {"RecurrentActorCriticPolicy"},
    "sb3_contrib:MaskablePPO": {"MaskableActorCriticPolicy"},
    "sb3_contrib:TRPO": {"cg_max_steps"},
    "sb3_contrib:ARS": {"n_delta"},
    "sb3_contrib:TQC": {"top_quantiles_to_drop_per_net"},
    "sb3_contrib:CrossQ": {"target_entropy", "policy_delay"},
    "sb3_contrib:QRDQN": {"QRDQNPolicy"},
    "stable_baselines3:PPO": {"clip_range"},
    "stable_baselines3:SAC": {"target_entropy"},
    "stable_baselines3:TD3": {"policy_delay"},
    "stable_baselines3:DQN": {"exploration_rate"},
    "stable_baselines3:A2C": {"gae_lambda"},
}


def load_zip(path: Path) -> BaseAlgorithm:
    """A model of Stable-Baselines3 or sb3-contrib. Loading unpickles, which can run code, so only a user names one."""
    try:
        with zipfile.ZipFile(path) as archive:
            stored = json_to_data(archive.read("data").decode())
        algorithm = pkgutil.resolve_name(_algorithm_of(stored))
        # Acting needs no replay buffer, and the stored size may not fit in this machine's memory.
        model: BaseAlgorithm = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    except ModuleNotFoundError as error:
        raise InputError(_missing_module(path, error)) from error
    except Exception as error:
        raise InputError(f"{path} is not a model that Stable-Baselines3 can load: {error}") from error
    return model


def _algorithm_of(stored: dict[str, Any]) -> str:
    """The algorithm that stored these settings, as `module:name`."""
    # DDPG is TD3 with no delay and no noise on the target.
    if stored.get("policy_delay") == 1 and stored.get("target_noise_clip") == 0:
        return "stable_baselines3:DDPG"
    policy_classes = stored.get("policy_class", object).__mro__
    found = {*stored, *(each.__name__ for each in policy_classes)}
    for algorithm, marks in _MARKS.items():
        if marks <= found:
            return algorithm
    raise ValueError("its settings are those of no algorithm of Stable-Baselines3 or sb3-contrib.")


def _missing_module(path: Path, error: ModuleNotFoundError) -> str:
    if str(error.name).partition(".")[0] == "sb3_contrib":
        return f"{path} holds a model of sb3-contrib, which is not installed. Install it with pip install sb3-contrib."
    return f"{path} needs the module {error.name}, which cannot be imported. Install it, or put it on PYTHONPATH."
