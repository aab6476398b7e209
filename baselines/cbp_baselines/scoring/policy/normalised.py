"""Whether a policy is scored under the normaliser that it learned under. A model's `.zip` holds none."""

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
    """Refuse a model that needs a `VecNormalize` if `wrappers` hold none, and warn of one that cannot be its own."""
    is_model = hasattr(policy, "get_vec_normalize_env")
    normaliser = policy.get_vec_normalize_env() if is_model else None
    for given in wrappers:
        if vars(given).get("obs_rms") is not None and given is not normaliser:
            _check_given(policy, problem, given)
    if not is_model or any(hasattr(type(each), "normalize_obs") for each in wrappers):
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


def _check_given(policy: Any, problem: Problem, normaliser: Any) -> None:
    """Its statistics are frozen for the score, so they must be those that the policy learned under."""
    name = type(normaliser).__name__
    statistics = normaliser.obs_rms
    count = min(each.count for each in (statistics.values() if isinstance(statistics, dict) else [statistics]))
    is_models_kind = hasattr(policy, "get_vec_normalize_env") and hasattr(type(normaliser), "normalize_obs")
    steps = policy.num_timesteps if is_models_kind else 0
    if steps and isinstance(seen := getattr(policy, "_last_obs", None), np.ndarray) and _are_raw(seen, problem):
        warning_text = "This model was trained on raw observations, and the env normalises them."
    elif count < _LEAST_SEEN_SHARE * steps:
        warning_text = f"The env's {name} has seen {count:,.0f} of this model's {steps:,} steps."
    elif count < problem.n_intervals * getattr(normaliser, "num_envs", 1):
        warning_text = f"The env's {name} has seen {count:,.0f} observations, which is less than an episode's."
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
