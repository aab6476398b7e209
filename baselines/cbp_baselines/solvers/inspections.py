"""When a machine is inspected. A period is the time from one reading to the next, or to the maintenance."""

import math
from dataclasses import dataclass

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem, later_intervals

_MOST_READINGS = 1e15  # Beyond this, a float no longer counts them.


@dataclass(frozen=True)
class Inspections:
    """A reading now, the next after `first`, and the others `spacing` apart. They are numbered from 0.

    Attributes:
        time_left: The time to the maintenance.
        first: The length of the first period, at most `time_left`.
        spacing: The length of the later ones. The maintenance may cut the last one short.
    """

    time_left: float
    first: float
    spacing: float

    @property
    def count(self) -> int:
        """How many there are before the maintenance."""
        return int(later_intervals(self.time_left - self.first + self.spacing, self.spacing)) + 1

    def elapsed(self, numbers: Array) -> Array:
        """The time from now to each of these readings. The number `count` stands for the maintenance."""
        after_first = np.where(numbers < self.count, self.first + (numbers - 1) * self.spacing, self.time_left)
        return np.where(numbers == 0, 0.0, after_first)

    def lengths(self, most: int) -> Array:
        """The lengths of about `most` periods at most, in their order.

        Where there are more, readings are skipped as between Chebyshev's points: fewest at the start, where most is
        learnt, and near the maintenance, where a shock matters most. The first period is never merged.
        """
        count = self.count
        if count <= most:
            return np.diff(self.elapsed(np.arange(count + 1)))
        kept = [0, 1]
        while kept[-1] < count:
            gap = math.pi / most * math.sqrt(kept[-1] * (count - kept[-1]))
            kept.append(kept[-1] + 2 ** max(round(math.log2(gap)), 0))  # Periods of one length share their tables.
        return np.diff(self.elapsed(np.array(kept)))


def inspections_of(problem: Problem, time_left: float, inspect_every: float | None) -> Inspections | None:
    """The readings from now on, or None under continuous monitoring.

    Args:
        problem: The problem.
        time_left: The time to the maintenance.
        inspect_every: The time between readings, 0 for continuous monitoring, or None for the problem's own.
    """
    if inspect_every is None:
        if problem.react_to_shocks:
            return None
        to_next_decision = time_left - float(problem.next_decision(np.array(time_left)))
        return Inspections(time_left, to_next_decision, problem.interval)
    if checks.number("inspect_every", inspect_every, 0, math.inf) == 0:
        return None
    spacing = float(min(max(inspect_every, time_left / _MOST_READINGS), time_left))
    return Inspections(time_left, spacing, spacing)
