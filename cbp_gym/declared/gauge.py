"""A sensor that shows a noisy reading in place of one machine's wear level."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.

from cbp_gym.arrays import Array
from cbp_gym.model.sensor import Layout

GAUGE_ENTRIES = ("reading", "failed", "last_rate")
READING, FAILED, LAST_RATE = range(len(GAUGE_ENTRIES))
_LEAST_LIKELIHOOD = 1e-40  # So that a ratio stays finite


@dataclass(frozen=True, eq=False)
class Gauge:
    """A working machine reads its level plus normal noise, rounded to a working level. A failed one reads its own.

    Attributes:
        layout: It begins with `GAUGE_ENTRIES`.
        noise: The standard deviation, in levels.
        failure_level: The only level that the noise never hides.
        levels: Each state's, shape (states,).
        entries_in_view: Those that follow `GAUGE_ENTRIES` and come before the times, shape (states, entries).
    """

    layout: Layout
    noise: float
    failure_level: int
    levels: Array
    entries_in_view: Array

    @staticmethod
    def write(model: Any, episodes: Any, out: Array) -> None:
        raise NotImplementedError("A gauge has a step of its own.")

    def decode(self, observations: Array) -> None:
        return None

    def readings(self, observations: Array) -> Array:
        """In levels, from observations of shape (rows, width)."""
        return np.asarray(np.rint((observations[:, READING] + 1) / 2 * self.failure_level), np.int64)

    def with_readings(self, observations: Array, readings: Array) -> Array:
        """These observations with other `readings` (rows,), except where the machine has failed."""
        changed = observations.copy()
        is_working = observations[:, FAILED] == 0
        changed[is_working, READING] = 2 * readings[is_working] / self.failure_level - 1
        return changed

    def even_likelihood_ratios(self, numbers: Array, observations: Array) -> Array:
        """How many times likelier each reading would be in its state, if a working machine read all levels alike."""
        levels = self.levels[numbers]
        likelihoods = np.maximum(self.probabilities[levels, self.readings(observations)], _LEAST_LIKELIHOOD)
        return np.where(levels < self.failure_level, 1 / (self.failure_level * likelihoods), 1.0)

    @cached_property
    def probabilities(self) -> Array:
        """Of each reading at each level, shape (levels, readings). Both run from 0 to the failure level."""
        working = np.arange(self.failure_level)
        edges = np.concatenate([[-np.inf], working[1:] - 0.5, [np.inf]])
        deviations = (edges - working[:, None]) / self.noise
        low, high = deviations[:, :-1], deviations[:, 1:]
        below = scipy.special.ndtr
        in_upper_tail = below(-low) - below(-high)  # This form keeps its digits there.
        return np.asarray(scipy.linalg.block_diag(np.where(low > 0, in_upper_tail, below(high) - below(low)), 1.0))
