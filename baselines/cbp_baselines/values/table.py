"""What `TrueValues` asks of the solution of one machine or one fleet."""

from typing import Protocol

from cbp_baselines.engine.actions import ActionDistribution
from cbp_gym.arrays import Array
from cbp_gym.model.state import State


class ValueTable(Protocol):
    """A policy's values. The states are those of running episodes.

    Attributes:
        error: Of any value that it gives.
    """

    error: float

    def action_values(self, state: State, choices: ActionDistribution) -> Array:
        """What it earns to make these choices for one step and then to follow the policy, shape (rows,)."""

    def best_values(self, state: State) -> Array:
        """The states' own values, shape (rows,), if the policy is the optimum."""

    def visits(self) -> tuple[State, Array]:
        """The states where steps begin, and the expected discounted number that do, shape (rows,)."""
