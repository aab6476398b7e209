"""A saved `VecNormalize`, and a model that acts through one."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem

MAX_BYTES = 1_000_000_000
_REMEDY = "Give --vec-normalize the file that VecNormalize.save wrote, such as rl-zoo3's vecnormalize.pkl."


@dataclass(frozen=True)
class NormalisedModel:
    """A policy of raw observations: it normalises them with statistics that no longer move, and asks the model."""

    model: BaseAlgorithm
    normaliser: VecNormalize

    @property
    def action_space(self) -> gym.Space[Any]:
        return self.model.action_space

    @property
    def cbp_model_and_map(self) -> tuple[BaseAlgorithm, Any]:
        """Tells the scoring that `predict` does no more than this, so that the model's noise can be integrated over."""
        return self.model, self.normaliser.normalize_obs

    def predict(
        self, observation: Array, state: Any = None, episode_start: Array | None = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """As Stable-Baselines3's."""
        return self.model.predict(self.normaliser.normalize_obs(observation), state, episode_start, deterministic)


def load_normaliser(path: Path, problem: Problem) -> VecNormalize:
    """The `VecNormalize` in a file, checked to fit `problem`. Loading unpickles, so only a user names one."""
    content = files.read_bytes(path, MAX_BYTES)
    try:
        normaliser = pickle.loads(content)
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path} is damaged, or is no saved VecNormalize ({cause}). {_REMEDY}") from error
    if not isinstance(normaliser, VecNormalize):
        raise InputError(f"{path} holds a {type(normaliser).__name__}, not a VecNormalize. {_REMEDY}")
    shape = normaliser.observation_space.shape
    if shape != (problem.layout.width,):
        raise InputError(
            f"The VecNormalize in {path} is for observations of shape {shape}, and this env's have shape "
            f"{(problem.layout.width,)}. Give the file and the env that the model was trained with."
        )
    if not _has_usable_statistics(normaliser, problem.layout.width):
        raise InputError(f"The statistics of the VecNormalize in {path} are damaged. Restore the file.")
    return normaliser


def _has_usable_statistics(normaliser: VecNormalize, width: int) -> bool:
    observation = np.zeros(width, np.float32)
    try:
        with np.errstate(all="ignore"):
            restored = normaliser.unnormalize_obs(normaliser.normalize_obs(observation))
    except Exception:
        return False
    return bool(np.isfinite(np.asarray(restored)).all())
