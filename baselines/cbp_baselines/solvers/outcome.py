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


@dataclass(frozen=True, eq=False)
class Plan:
    """What to run in one state, and what to expect from there up to and including the maintenance.

    Attributes:
        rates: The rates to run now, shape (machines,).
        profit: The expected profit.
        failure_probability: In a fleet, the machines' mean.
        fixed_rates: The best rates to hold from now on, shape (machines,).
        fixed_profit: What those earn.
        posterior_mean: The estimate of an unknown base rate.
        warnings: What a reader must know to trust these figures.
    """

    rates: Array
    profit: float
    failure_probability: float
    fixed_rates: Array
    fixed_profit: float
    posterior_mean: float | None = None
    warnings: tuple[str, ...] = ()
