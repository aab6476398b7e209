"""The state of an episode, in the problem's own units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbp_gym.arrays import Array


@dataclass(frozen=True)
class State:
    """A batch of states.

    Attributes:
        level: Each machine's wear level, shape (rows, machines).
        time_left: The time to the maintenance, shape (rows,).
        exposure: The integral of the wear curve so far, shape (rows,). None where the base rate is known.
        base_rate: The drawn base rate, shape (rows,). None unless it is drawn and shown.
        context: The number of each episode's context, shape (rows,). None where the problem has no contexts.
        number: In a declared system, the state's number in its tables, shape (rows,). `level` is then only for show,
            and has no columns in a user's system.
        at_decision: In a declared system, whether a step that begins now reads the switches, shape (rows,).
    """

    level: Array
    time_left: Array
    exposure: Array | None = None
    base_rate: Array | None = None
    context: Array | None = None
    number: Array | None = None
    at_decision: Array | None = None

    @classmethod
    def joined(cls, batches: Sequence["State"]) -> "State":
        """One batch of all these, in their order."""
        names = [name for name, entries in vars(batches[0]).items() if entries is not None]
        return cls(**{name: np.concatenate([getattr(batch, name) for batch in batches]) for name in names})

    def select(self, rows: Array | slice) -> "State":
        """The states at these indices, or under this mask."""
        return State(**{name: entries[rows] for name, entries in vars(self).items() if entries is not None})
