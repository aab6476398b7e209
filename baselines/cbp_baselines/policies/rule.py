"""A user's rule, in the problem's own units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbp_baselines.policies.base import ReferencePolicy
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet


class RulePolicy(ReferencePolicy):
    """`rule(level, time_left)` maps arrays to rates, which are clipped and, with `n_rates`, rounded.

    Both arrays have an entry a state. In a fleet, `level` has a column a machine and `time_left` one column.
    """

    name = "rule"

    def __init__(self, env: EnvLike, rule: Callable[[Array, Array], Any]) -> None:
        super().__init__(env)
        if not callable(rule):
            raise InputError(f"rule must be a function of level and time_left, not {rule!r:.60}.")
        self.rule = rule

    def rates(self, state: State) -> Array:
        level, time_left = state.level[:, 0], state.time_left
        if isinstance(self.problem, Fleet):
            level, time_left = state.level, state.time_left[:, None]
        rates = np.asarray(self.rule(level, time_left), dtype=float)
        try:
            rates = np.broadcast_to(rates, level.shape)
        except ValueError:
            raise InputError(f"The rule returned shape {rates.shape}, and must return shape {level.shape}.") from None
        if np.isnan(rates).any():
            raise InputError("The rule returned NaN. It must give a rate for every level and time.")
        return rates.reshape(state.level.shape)
