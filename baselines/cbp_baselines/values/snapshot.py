"""A policy as it is now, for values that must not move when it learns on."""

import copy
from dataclasses import replace
from typing import Any

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.scoring.exact.integrating import are_alike
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.calling import is_torch_module
from cbp_baselines.scoring.policy.probing import random_states
from cbp_gym.errors import InputError
from cbp_gym.model.state import State


class Snapshot:
    """A network's weights are copied. Any other policy cannot be, so it is checked each time that it is asked."""

    def __init__(self, adapted: AdaptedPolicy) -> None:
        self._adapted = replace(adapted, policy=_with_own_weights(adapted.policy))
        self._probes = random_states(adapted.problem)
        self._answers = self._adapted.actions_in(self._probes)

    def actions_in(self, state: State) -> ActionDistribution:
        if not are_alike(self._adapted.actions_in(self._probes), self._answers, self._adapted.problem.max_rate):
            raise InputError(
                "The policy has changed since true_values was called, and v needs its actions. Call true_values "
                "again, or pass it a copy of the policy."
            )
        return self._adapted.actions_in(state)


def _with_own_weights(policy: Any) -> Any:
    """A copy of a torch module, or of a model whose `policy` is one. Anything else is given back as it is."""
    try:
        if is_torch_module(getattr(policy, "__self__", policy)):
            return copy.deepcopy(policy)
        if is_torch_module(getattr(policy, "policy", None)):
            model = copy.copy(policy)
            model.policy = copy.deepcopy(policy.policy)
            return model
    except Exception:  # Such as a module that holds a tensor with a gradient's history
        return policy
    return policy
