"""Tell from a Stable-Baselines3 model that it was trained on normalised observations. A `.zip` holds no normaliser."""

import warnings
from typing import Any

import numpy as np

from cbp_gym.dynamics.encoding import are_raw
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem

_LEAST_SEEN_SHARE = 0.1
_REMEDY = (
    "Pass that VecNormalize as the env, as in VecNormalize.load(FILE, make_vec_env(ENV, 1)), or give a command "
    "--vec-normalize FILE."
)


def check_normaliser(policy: Any, problem: Problem, wrappers: list[Any]) -> None:
    """Refuse a model that needs a `VecNormalize`, if `wrappers` hold none."""
    if not hasattr(policy, "get_vec_normalize_env"):
        return
    normaliser = policy.get_vec_normalize_env()
    given = [each for each in wrappers if hasattr(type(each), "normalize_obs")]
    if given:
        if given[-1] is not normaliser:
            _check_given(policy, problem, given[-1])
        return
    was_normalised = normaliser.norm_obs if normaliser is not None else _was_normalised(policy, problem)
    if was_normalised:
        raise InputError(f"This model was trained inside VecNormalize, and the env has none. {_REMEDY}")
    if was_normalised is None:
        warnings.warn(
            "This model was trained inside VecNormalize. If that normalised observations, this score is wrong. "
            + _REMEDY,
            stacklevel=6,
        )


def _check_given(model: Any, problem: Problem, normaliser: Any) -> None:
    """Warn of a `VecNormalize` that cannot be the one that the model was trained in."""
    seen = getattr(model, "_last_obs", None)
    statistics = normaliser.obs_rms
    counts = [each.count for each in (statistics.values() if isinstance(statistics, dict) else [statistics])]
    if isinstance(seen, np.ndarray) and model.num_timesteps and _are_raw(seen, problem):
        warning_text = "This model was trained on raw observations, and the env normalises them."
    elif min(counts) < _LEAST_SEEN_SHARE * model.num_timesteps:
        warning_text = (
            f"The env's VecNormalize has seen {min(counts):,.0f} of this model's {model.num_timesteps:,} steps."
        )
    else:
        return
    warnings.warn(f"{warning_text} The score is for this pair. Pass the env that it was trained in.", stacklevel=7)


def _was_normalised(model: Any, problem: Problem) -> bool | None:
    """None where it cannot be told.

    The only trace is in two private attributes, which a `.zip` keeps: the last observations that the model saw, and
    some from before any normaliser. An on-policy model has the second only if there was a `VecNormalize`.
    """
    seen = getattr(model, "_last_obs", None)
    original = getattr(model, "_last_original_obs", None)
    if original is None:
        return False
    if isinstance(seen, np.ndarray) and isinstance(original, np.ndarray):
        if _are_raw(seen, problem):
            return False
        if _are_raw(original, problem) or np.abs(seen).max() > 1 >= np.abs(original).max():
            return True
    return None if hasattr(model, "rollout_buffer") else False


def _are_raw(observations: Any, problem: Problem) -> bool:
    """Whether the env could have shown these, or in a stack of frames the last of each."""
    latest = observations.reshape(len(observations), -1)[:, -problem.layout.width :]
    return latest.shape[1] == problem.layout.width and are_raw(problem, latest) is not False
