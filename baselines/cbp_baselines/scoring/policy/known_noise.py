"""Read the distribution that a policy samples from, where that is certain to be all that it does.

Nothing here imports torch or Stable-Baselines3: a policy from either has loaded them already.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from cbp_baselines.scoring.policy.distributions import Categorical, Distribution, Gaussian, SquashedGaussian
from cbp_gym.arrays import Array

# From a batch of observations to the distribution of their actions, or None if that is of another kind.
Describe = Callable[[Any], Distribution | None]

# The libraries' own steps from `predict` to a draw. A class that overrides one may do anything else.
_MODEL_PREDICTS = ("BaseAlgorithm.predict", "WithSurrogate.predict")
_NETWORK_PREDICT = "BasePolicy.predict"
_DRAWS = ("ActorCriticPolicy._predict", "SACPolicy._predict", "TQCPolicy._predict")


def describer(policy: Any) -> Describe | None:
    """For a model of Stable-Baselines3, its `policy`, or one of this project's policies that says so itself."""
    if hasattr(policy, "cbp_distribution"):
        describe: Describe = policy.cbp_distribution
        return describe
    if hasattr(policy, "cbp_model_and_map"):
        model, observation_map = policy.cbp_model_and_map
        inner = describer(model)
        return inner and (lambda observations: inner(observation_map(observations)))
    network = policy.policy if _is_method(policy, "predict", *_MODEL_PREDICTS) else policy
    if _is_method(network, "predict", _NETWORK_PREDICT) and _is_method(network, "_predict", *_DRAWS):
        return lambda observations: _of_network(network, observations)
    return None


def _is_method(owner: Any, name: str, *qualified_names: str) -> bool:
    method = getattr(owner, name, None)
    return getattr(method, "__qualname__", None) in qualified_names and getattr(method, "__self__", None) is owner


def _of_network(network: Any, observations: Any) -> Distribution | None:
    """A deterministic `predict` leaves its distribution behind in `action_dist`."""
    network.predict(observations, deterministic=True)
    sampler = getattr(network, "actor", network).action_dist
    kind = type(sampler).__name__
    space = network.action_space
    if kind == "DiagGaussianDistribution" and not network.squash_output:
        return Gaussian(*_mean_and_std(sampler.distribution), space.low, space.high)
    if kind == "SquashedDiagGaussianDistribution" and network.squash_output:
        centre = (space.high + space.low) / 2
        return SquashedGaussian(*_mean_and_std(sampler.distribution), centre, space.high - centre)
    if kind == "CategoricalDistribution" and space.start == 0:
        return of_torch(sampler.distribution)
    if kind == "MultiCategoricalDistribution":
        probabilities = np.zeros((len(sampler.distribution[0].probs), len(space.nvec), max(space.nvec)))
        for entry, each in enumerate(sampler.distribution):  # A switch has fewer values than a rate.
            probabilities[:, entry, : space.nvec[entry]] = _array(each.probs)
        return Categorical(probabilities)
    return None


def of_torch(answer: Any) -> Distribution | None:
    """What a module returned, if that is torch's `Normal`, its tanh, or `Categorical`."""
    kinds = sys.modules["torch"].distributions
    if type(answer) is kinds.Independent:
        return of_torch(answer.base_dist)
    if type(answer) is kinds.Normal:
        return Gaussian(*_mean_and_std(answer))
    if type(answer) is kinds.Categorical:
        probabilities = _array(answer.probs)
        return Categorical(probabilities.reshape(len(probabilities), -1, probabilities.shape[-1]))
    if type(answer) is kinds.TransformedDistribution and list(map(type, answer.transforms)) == [kinds.TanhTransform]:
        base = of_torch(answer.base_dist)
        return SquashedGaussian(base.mean, np.asarray(base.std)) if isinstance(base, Gaussian) else None
    return None


def _mean_and_std(normal: Any) -> tuple[Array, Array]:
    mean = _array(normal.loc)
    return mean.reshape(len(mean), -1), _array(normal.scale).reshape(len(mean), -1)


def _array(tensor: Any) -> Array:
    return np.asarray(tensor.detach().cpu().double().numpy())
