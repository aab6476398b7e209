"""The two pytrees that pass through an env: its parameters, and the state of an episode."""

import dataclasses
from dataclasses import field
from typing import Any

import jax
import numpy as np

from cbp_gym.errors import InputError
from cbp_gym.jax.dynamics import Dynamics
from cbp_gym.jax.pytrees import STATIC, pytree
from cbp_gym.model import checks

MOST_STEPS = np.iinfo(np.int32).max - 1  # Some libraries add 1 to the limit.


@pytree
class Params:
    """All that an env's episodes depend on.

    Attributes:
        dynamics: The problem.
        max_steps_in_episode: An episode is truncated after this many steps. By default none gets so far.
        spaces: What observations and actions hold, by name. An env takes any parameters that agree with it in this.
    """

    dynamics: Dynamics[Any]
    max_steps_in_episode: int
    spaces: tuple[tuple[str, Any], ...] = field(metadata=STATIC)

    def replace(self, **changes: Any) -> "Params":
        """These parameters with another `max_steps_in_episode`. All else is derived from arguments, and is refused."""
        for name, value in changes.items():
            if name != "max_steps_in_episode":
                raise InputError(
                    f"params.replace cannot change {name}, only max_steps_in_episode. Pass the argument to "
                    "cbp_gym.jax.make, which checks it, and use the params that it returns."
                )
            if not isinstance(value, jax.Array):
                checks.whole(name, value, 1, MOST_STEPS)
        return dataclasses.replace(self, **changes)


@pytree
class State:
    """One episode.

    Attributes:
        time: How many steps it has taken.
        terminated: Whether it has ended.
        plant: The machines and the clock.
    """

    time: jax.Array
    terminated: jax.Array
    plant: Any
