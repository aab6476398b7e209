"""What a policy earns."""

from dataclasses import dataclass

from cbp_gym.arrays import Array


@dataclass(frozen=True)
class Outcome:
    """A policy's expectations over an episode.

    Attributes:
        revenue: What it earns.
        cost: What it pays at the maintenance.
        failure_probability: In a fleet, the machines' mean.
        error: The numerical error of `value`, or its standard error if it was simulated.
    """

    revenue: float
    cost: float
    failure_probability: float
    error: float

    @property
    def value(self) -> float:
        """The profit."""
        return self.revenue - self.cost


@dataclass(frozen=True, eq=False)
class FixedRates:
    """A rate for each machine, shape (machines,), and the outcome of holding them throughout."""

    rates: Array
    outcome: Outcome
