"""What a policy earns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cbp_gym.arrays import Array


@dataclass(frozen=True)
class Outcome:
    """A policy's expectations over an episode.

    Attributes:
        revenue: What it earns.
        cost: What it pays at the maintenance.
        failure_probability: In a fleet, the machines' mean.
        error: The numerical error of `value`, or its standard error if it was simulated.
        risk_error: The same for `failure_probability`. It is found only under a cap on risk.
    """

    revenue: float
    cost: float
    failure_probability: float
    error: float
    risk_error: float = 0.0

    @property
    def value(self) -> float:
        """The profit."""
        return self.revenue - self.cost


@dataclass(frozen=True, eq=False)
class FixedRates:
    """Rates of shape (machines,), or (contexts, machines), and the outcome of holding them throughout."""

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
        next_reading: The time to the next reading, or to the maintenance if that comes first. None under continuous
            monitoring.
        risk_before_next_reading: The probability of a failure by then, at `rates`. None under continuous monitoring.
        alarm_profit: What the best plain alarm earns under the same monitoring: it runs at one rate, and stops for
            good once a reading shows its level or more. None for a fleet.
        alarm_rate: That alarm's rate.
        alarm_level: Its level. The failure level means that it never stops.
        schedule: Gives the rates to come, with the present level as 0. None for a fleet, and for a failed machine.
    """

    rates: Array
    profit: float
    failure_probability: float
    fixed_rates: Array
    fixed_profit: float
    posterior_mean: float | None = None
    warnings: tuple[str, ...] = ()
    next_reading: float | None = None
    risk_before_next_reading: float | None = None
    alarm_profit: float | None = None
    alarm_rate: float | None = None
    alarm_level: int | None = None
    schedule: Callable[[], "Schedule"] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The whole policy of one machine, from new to the maintenance.

    Attributes:
        time_left: The reading times, or evenly spaced times under continuous monitoring, from the horizon down,
            shape (times,).
        rates: The rate to run at each working level, shape (levels, times). An unknown base rate is taken at each
            level's usual exposure.
        value: The expected profit from new.
        warnings: As for a `Plan`. Of very many readings only some are listed, and a warning says so.
    """

    time_left: Array
    rates: Array
    value: float
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Attainable:
    """The most that any policy can earn in an env as it is stepped.

    For an unknown base rate the tables are at each level's usual exposure, and `error` is for `value` alone.
    From the engine they have a line a state, and only the decision times and the first machine's rates.

    Attributes:
        value: The expected profit over the whole horizon.
        error: The true optimum lies within this of `value`, and of each of `values`.
        time_left: The rising time nodes from 0 to the horizon, shape (nodes,). They include the decision times. With
            `react_to_shocks`, straight lines between them are within `error` too. Without, there are no others.
        values: The optimal expected profit from each level and node, shape (levels, nodes).
        rates: The best rate to hold from there, shape (levels, nodes). It is 0 at failure and with no time left.
    """

    value: float
    error: float
    time_left: Array = field(repr=False)
    values: Array = field(repr=False)
    rates: Array = field(repr=False)
