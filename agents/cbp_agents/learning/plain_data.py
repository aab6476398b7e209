"""A Stable-Baselines3 model, apart from its weights, as plain JSON data and back."""

import json
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import nn

from cbp_agents.learning.widened_box import WidenedBox
from cbp_gym.errors import InputError

_ACTIVATIONS = {
    name: getattr(nn, name)
    for name in ("ELU", "GELU", "LeakyReLU", "Mish", "ReLU", "Sigmoid", "SiLU", "Softplus", "Tanh")
}
_USE_SB3 = "Use the model's own save(), whose .zip holds a pickle."


def describe_model(model: BaseAlgorithm, networks: dict[str, type]) -> dict[str, Any]:
    """`networks` are the policy classes that can be stored, by name."""
    network = next((name for name, policy_class in networks.items() if type(model.policy) is policy_class), None)
    if network is None:
        raise InputError(f"Cannot save a {type(model.policy).__name__} as plain data. {_USE_SB3}")
    normaliser = model.get_vec_normalize_env()
    if normaliser is not None and normaliser.norm_obs:
        raise InputError(f"Cannot save a model that needs VecNormalize's statistics. {_USE_SB3}")
    return {
        "network": network,
        "policy_kwargs": _describe_policy_kwargs(model.policy_kwargs),
        "use_sde": model.use_sde,
        "gamma": getattr(model, "gamma", 1.0),
        "observation_space": _describe_space(model.observation_space),
        "action_space": _describe_space(model.action_space),
        "is_widened": isinstance(model.action_space, WidenedBox),
        "num_timesteps": model.num_timesteps,
        "training": getattr(model, "cbp_training", None),
    }


def rebuild_model(
    description: dict[str, Any], algorithm: Any, networks: dict[str, type], arguments: dict[str, Any]
) -> BaseAlgorithm:
    """The described model, with fresh weights and no env. `arguments` go to the class `algorithm`."""
    policy_kwargs = dict(description["policy_kwargs"])
    if "activation_fn" in policy_kwargs:
        policy_kwargs["activation_fn"] = _ACTIVATIONS[policy_kwargs["activation_fn"]]
    # With no env, the spaces must be set between the two halves of building, as Stable-Baselines3's own `load` does.
    model: BaseAlgorithm = algorithm(
        networks[description["network"]],
        env=None,
        policy_kwargs=policy_kwargs,
        use_sde=description["use_sde"],
        gamma=description["gamma"],
        device="cpu",
        _init_setup_model=False,
        **arguments,
    )
    model.observation_space = _build_space(description["observation_space"])
    model.action_space = _build_action_space(description)
    model.n_envs = 1
    with torch.random.fork_rng(devices=[]):  # Loading must not move the user's random numbers.
        model._setup_model()
    training = description["training"]
    model.num_timesteps = int(description.get("num_timesteps", training["steps"] if training else 0))
    if training is not None:
        vars(model)["cbp_training"] = {
            **training,
            "arguments": dict(training["arguments"]),
            "wrappers": list(training["wrappers"]),
        }
    return model


def _describe_policy_kwargs(policy_kwargs: dict[str, Any]) -> dict[str, Any]:
    described = {name: value for name, value in policy_kwargs.items() if not name.startswith("optimizer")}
    if described.get("activation_fn") in _ACTIVATIONS.values():
        described["activation_fn"] = described["activation_fn"].__name__
    for name, value in described.items():
        try:
            json.dumps(value)
        except TypeError:
            raise InputError(f"Cannot save the policy's {name} as plain data. {_USE_SB3}") from None
    return described


def _describe_space(space: spaces.Space[Any]) -> dict[str, Any]:
    if isinstance(space, spaces.Box):
        return {"low": space.low.tolist(), "high": space.high.tolist(), "dtype": space.dtype.name}  # type: ignore[union-attr,unused-ignore]
    if isinstance(space, spaces.Discrete):
        return {"n": int(space.n)}
    if isinstance(space, spaces.MultiDiscrete):
        return {"nvec": space.nvec.tolist()}
    raise InputError(f"Cannot save a model with the space {space}. {_USE_SB3}")


def _build_action_space(description: dict[str, Any]) -> spaces.Space[Any]:
    """Release 0.1.0 did not say which were widened: those from `train` under no wrappers are."""
    space = _build_space(description["action_space"])
    training = description["training"]
    is_widened = description.get("is_widened", training is not None and not training["wrappers"])
    if is_widened and isinstance(space, spaces.Box) and space.high.max() > 1:
        return WidenedBox(spaces.Box(-1, 1, space.shape, np.float32), stretch=float(space.high.max()))
    return space


def _build_space(description: dict[str, Any]) -> spaces.Space[Any]:
    if "low" in description:
        low, high = (np.array(description[end], description["dtype"]) for end in ("low", "high"))
        return spaces.Box(low, high, dtype=low.dtype.type)
    return spaces.Discrete(description["n"]) if "n" in description else spaces.MultiDiscrete(description["nvec"])
