"""A user's rule, in the problem's own units."""

from collections.abc import Callable
from typing import Any, Self

import cloudpickle
import numpy as np

from cbp_baselines.policies.base import ReferencePolicy
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model.state import State


class _ByValue:
    """Stands for a function, and is that function again once it is unpickled or deep-copied."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self._function),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self._function


class RulePolicy(ReferencePolicy):
    """Play a rule that is written in levels, times and rates, with no thought for observations and actions.

    Args:
        env: An id, a scenario file, an env or a vector env.
        rule: A function of the arrays `level` and `time_left`, each of shape (rows,), that returns rates. They are
            clipped and, with `n_rates`, rounded. In a fleet, `level` and the rates have shape (rows, machines), and
            `time_left` has shape (rows, 1).

    Example:
        >>> from cbp_baselines import evaluate
        >>> policy = RulePolicy("CBP-v0", lambda level, time_left: 1 - level / 10)
        >>> round(evaluate(policy, "CBP-v0").value, 4)
        10.4874
    """

    name = "rule"

    def __init__(self, env: EnvLike, rule: Callable[[Array, Array], Any]) -> None:
        super().__init__(env)
        if not self.problem.has_levels:
            raise InputError(
                "RulePolicy needs a state of levels alone, and this env is a declared system. "
                "Use a function of its observations."
            )
        if not callable(rule):
            raise InputError(f"rule must be a function of level and time_left, not {rule!r:.60}.")
        self.rule = rule

    def __reduce__(self) -> tuple[Any, ...]:
        """`pickle` alone cannot store a lambda or a local function."""
        is_local = "<" in getattr(self.rule, "__qualname__", "")
        return object.__new__, (type(self),), {**vars(self), "rule": _ByValue(self.rule) if is_local else self.rule}

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def rates(self, state: State) -> Array:
        machine_shape = self.problem.machine_shape
        level = state.level.reshape(-1, *machine_shape)
        time_left = state.time_left[:, None] if machine_shape else state.time_left
        rates = np.asarray(self.rule(level, time_left), dtype=float)
        try:
            rates = np.broadcast_to(rates, level.shape)
        except ValueError:
            raise InputError(f"The rule returned shape {rates.shape}, and must return shape {level.shape}.") from None
        if np.isnan(rates).any():
            raise InputError("The rule returned NaN. It must give a rate for every level and time.")
        return rates.reshape(state.level.shape)
