"""A policy as it is now, for values that must not move when it learns on."""

import copy
import io
import pickle
import sys
from dataclasses import replace
from typing import Any

import cloudpickle

from cbp_baselines.scoring.exact.integrating import are_alike
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.calling import is_torch_module
from cbp_baselines.scoring.policy.probing import random_states
from cbp_gym.errors import InputError

# What a model of Stable-Baselines3 holds for its training. Some of it is open files and processes.
_FOR_TRAINING = ("env", "env_pair", "make_env_pair", "_same_arguments", "_logger", "rollout_buffer", "replay_buffer")


class Snapshot:
    """A network's weights are copied. Any other policy cannot be, so it is checked each time that it is asked.

    One whose answers are random draws cannot be checked either.
    """

    def __init__(self, adapted: AdaptedPolicy, draws: bool = False) -> None:
        self._adapted = replace(adapted, policy=with_own_weights(adapted.policy))
        self._probes = random_states(adapted.problem)
        self._answers = None if draws else self._adapted.actions_in(self._probes)

    def unchanged(self) -> AdaptedPolicy:
        adapted = self._adapted
        if self._answers and not are_alike(adapted.actions_in(self._probes), self._answers, adapted.problem.max_rate):
            raise InputError(
                "The policy has changed since true_values was called, and these values need its actions. Call "
                "true_values again, or pass it a copy of the policy."
            )
        return adapted

    def __deepcopy__(self, memo: dict[int, Any]) -> "Snapshot":
        return self  # Nothing in it changes.

    def __reduce__(self) -> tuple[Any, ...]:
        """By cloudpickle, since policies and wrappers' maps are often lambdas."""
        file = io.BytesIO()
        _Pickler(file).dump(vars(self))
        return _restored, (file.getvalue(),)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """TorchScript has a format of its own, and refuses any other."""

    def reducer_override(self, part: Any) -> Any:
        torch = sys.modules.get("torch")
        if not (torch and isinstance(part, torch.jit.ScriptModule)):
            return super().reducer_override(part)
        file = io.BytesIO()
        torch.jit.save(part, file)
        return torch.jit.load, (io.BytesIO(file.getvalue()),)


def _restored(pickled: bytes) -> Snapshot:
    snapshot = object.__new__(Snapshot)
    vars(snapshot).update(pickle.loads(pickled))
    return snapshot


def with_own_weights(policy: Any) -> Any:
    """A copy of a torch module, or of a model whose `policy` is one. Anything else is given back as it is."""
    try:
        if is_torch_module(getattr(policy, "__self__", policy)):
            return copy.deepcopy(policy)
        if is_torch_module(getattr(policy, "policy", None)):
            model = copy.copy(policy)
            model.policy = copy.deepcopy(policy.policy)
            if hasattr(model, "get_vec_normalize_env"):
                vars(model).update({name: None for name in _FOR_TRAINING if name in vars(model)})
            return model
    except Exception:  # Such as a module that holds a tensor with a gradient's history
        return policy
    return policy
