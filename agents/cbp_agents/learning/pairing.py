"""Which saved `VecNormalize` belongs to which model. Neither file names the other."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from cbp_agents.learning.normalisers import NormalisedModel, load_normaliser
from cbp_agents.learning.zips import load_zip
from cbp_gym.dynamics.encoding import are_raw
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem


@dataclass(frozen=True)
class Pair:
    """A model with the normaliser from the file `path`. `is_confirmed` if it was trained on those statistics."""

    model: BaseAlgorithm
    normaliser: VecNormalize
    path: Path
    is_confirmed: bool

    def policy(self) -> NormalisedModel:
        if not self.is_confirmed:
            warnings.warn(
                f"The statistics in {self.path} cannot be confirmed as those that this model last trained with. "
                "They may be from another moment of its training, or from another run. The result is for this pair.",
                stacklevel=1,
            )
        return NormalisedModel(self.model, self.normaliser)


def pair_up(zips: Sequence[str], paths: Sequence[Path], problem: Problem) -> dict[str, Pair]:
    """Give each file to the model that confirms it, and the other files in their order to the models that need one.

    Args:
        zips: The models' files.
        paths: The normalisers' files.
        problem: What the models will act in.

    Returns:
        The pairs, by the model's file. Models without a normaliser are left out.

    Raises:
        InputError: A file is damaged, fits no model, or could belong to several.
    """
    normalisers = [(path, load_normaliser(path, problem)) for path in paths]
    free = {name: load_zip(Path(name)) for name in zips}
    pairs = {}
    unconfirmed = []
    for path, normaliser in normalisers:
        owners = [name for name, model in free.items() if _confirms(model, normaliser, problem)]
        if owners:
            pairs[owners[0]] = Pair(free.pop(owners[0]), normaliser, path, is_confirmed=True)
        else:
            unconfirmed.append((path, normaliser))
    for place, (path, normaliser) in enumerate(unconfirmed):
        name = _next_in_order(free, path, normaliser, problem, files_left=len(unconfirmed) - place)
        pairs[name] = Pair(free.pop(name), normaliser, path, is_confirmed=False)
    return pairs


def _next_in_order(
    free: Mapping[str, BaseAlgorithm], path: Path, normaliser: VecNormalize, problem: Problem, files_left: int
) -> str:
    """The name of the first model that the normaliser fits, if the order of the files settles that."""
    misfits = {name: _misfit(model, normaliser, problem) for name, model in free.items()}
    fitting = [name for name, misfit in misfits.items() if misfit is None]
    if not fitting:
        reasons = "; ".join(f"{name} {misfit}" for name, misfit in misfits.items()) or "each .zip has its file already"
        raise InputError(f"--vec-normalize {path} fits no policy: {reasons}. Drop it, or give the model's own file.")
    if len(fitting) > files_left:
        raise InputError(
            f"--vec-normalize {path} could belong to {' or '.join(fitting)}. Repeat the flag, with a file for each "
            "in their order."
        )
    return fitting[0]


def _misfit(model: BaseAlgorithm, normaliser: VecNormalize, problem: Problem) -> str | None:
    """Why this cannot be the model's normaliser, or None if it may be."""
    if model.observation_space.shape != normaliser.observation_space.shape:
        return f"takes observations of shape {model.observation_space.shape}, not {normaliser.observation_space.shape}"
    last, last_original = _last_observations(model)
    if last is None and last_original is None:
        return None  # It has not learned since it was given its env.
    if last_original is None or (last is not None and are_raw(problem, last)):
        return "was not trained on observations from VecNormalize"
    if not normaliser.norm_obs:
        return "was trained on normalised observations, and this file has norm_obs=False"
    return None


def _confirms(model: BaseAlgorithm, normaliser: VecNormalize, problem: Problem) -> bool:
    """Whether the normaliser turns what the model last saw back into the env's observations, as only its own does."""
    last, _ = _last_observations(model)
    if last is None or model.observation_space.shape != normaliser.observation_space.shape:
        return False
    return bool(are_raw(problem, np.asarray(normaliser.unnormalize_obs(last))))


def _last_observations(model: BaseAlgorithm) -> tuple[Any, Any]:
    """What the model last saw, and what it keeps from before any normaliser. A `.zip` has no other trace of one."""
    return model._last_obs, model._last_original_obs
