"""Models in Stable-Baselines3's own `.zip` files."""

import json
import zipfile
from pathlib import Path
from typing import Any

import stable_baselines3 as sb3
from stable_baselines3.common.base_class import BaseAlgorithm

from cbp_gym.errors import InputError

# A file does not name its algorithm, so a setting that only that one stores tells it. A2C has none.
_TELLING_SETTINGS = {
    "clip_range": sb3.PPO,
    "target_entropy": sb3.SAC,
    "policy_delay": sb3.TD3,
    "exploration_rate": sb3.DQN,
}


def load_zip(path: Path) -> BaseAlgorithm:
    """This unpickles the file, which can run code. So only a user may name one."""
    try:
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read("data"))
        algorithm: Any = next((each for setting, each in _TELLING_SETTINGS.items() if setting in stored), sb3.A2C)
        model: BaseAlgorithm = algorithm.load(path, device="cpu")
    except Exception as error:
        raise InputError(f"{path} is not a model that Stable-Baselines3 can load: {error}") from error
    return model
