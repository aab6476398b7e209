"""What every variant shares: machines that wear in shocks until a planned maintenance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.curves import Curve

# A time this close to a decision time, as a share of the horizon, is that decision time.
SNAP = 1e-6

_SHARED_DEFAULTS: dict[str, Any] = {
    "failure_level": 10,
    "horizon": 15,
    "max_rate": 1,
    "wear": {"power": 2},
    "preventive_cost": 1,
    "corrective_cost": 5,
    "maintenance_cost": None,
    "n_intervals": 30,
    "react_to_shocks": True,
    "n_rates": None,
    "random_start": 0,
}


@dataclass(frozen=True)
class State:
    """A batch of states. `level` has a row a state and a column a machine; the rest have an entry a state."""

    level: Array
    time_left: Array
    exposure: Array | None = None
    base_rate: Array | None = None

    def select(self, rows: Array) -> "State":
        return State(**{name: entries[rows] for name, entries in vars(self).items() if entries is not None})


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Validated arguments. A variant is a subclass, and `parse` is the way in.

    Machine `i` takes shocks at intensity `base_rates[i]·wear[i](s)` (the paper's λ·f(s)) and fails at
    `failure_level` (ξ). The total rate earns `revenue` (r). At `horizon` (T) each machine pays
    `costs[level]` (c_m).
    """

    base_rates: tuple[float, ...]
    wear: tuple[Curve, ...]
    revenue: Curve
    costs: tuple[float, ...]
    failure_level: int
    horizon: float
    max_rate: float
    n_intervals: int
    react_to_shocks: bool
    n_rates: int | None
    random_start: float

    own_defaults: ClassVar[dict[str, Any]]
    # Why an argument of another variant has no place in this one.
    foreign_arguments: ClassVar[dict[str, str]]

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {**cls.own_defaults, **_SHARED_DEFAULTS}

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> Self:
        given = cls.defaults()
        for name in arguments:
            if name in cls.foreign_arguments:
                raise InputError(f"{name} is not an argument of this env: {cls.foreign_arguments[name]}.")
            if name not in given:
                raise unknown_name("argument", name, given)
        given.update(arguments)
        failure_level = checks.whole("failure_level", given["failure_level"], 1, checks.MAX_LEVELS)
        max_rate = checks.positive("max_rate", given["max_rate"])
        n_rates = given["n_rates"]
        problem = cls(
            failure_level=failure_level,
            horizon=checks.positive("horizon", given["horizon"]),
            max_rate=max_rate,
            costs=_parse_costs(given, failure_level),
            n_intervals=checks.whole("n_intervals", given["n_intervals"], 1, checks.MAX_INTERVALS),
            react_to_shocks=checks.flag("react_to_shocks", given["react_to_shocks"]),
            n_rates=None if n_rates is None else checks.whole("n_rates", n_rates, 2, checks.MAX_RATES),
            random_start=checks.number("random_start", given["random_start"], 0, 1),
            **cls._parse_own(given, max_rate),
        )
        shocks = problem.top_intensity * problem.horizon
        if shocks > checks.MAX_SHOCKS:
            raise InputError(
                f"base rate × wear(max_rate) × horizon is {shocks:.3g} shocks, over the limit of "
                f"{checks.MAX_SHOCKS:g}. Check the units, or lower one of the three."
            )
        return problem

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        raise NotImplementedError

    def _own_arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_arguments(self) -> dict[str, Any]:
        """Plain JSON arguments that `parse` turns back into this problem."""
        costs: dict[str, Any] = {"maintenance_cost": list(self.costs)}
        if self.has_two_costs:
            costs = {"preventive_cost": self.costs[0], "corrective_cost": self.costs[-1]}
        shared = ("failure_level", "horizon", "max_rate", "n_intervals", "react_to_shocks", "n_rates", "random_start")
        return {**self._own_arguments(), **costs, **{name: getattr(self, name) for name in shared}}

    @property
    def observation_names(self) -> tuple[str, ...]:
        raise NotImplementedError

    def _decode(self, observations: Array) -> State:
        raise NotImplementedError

    def decode(self, observations: Array) -> State:
        """The states that a batch of observations shows."""
        return self._decode(np.asarray(observations, dtype=float))

    def _decode_level(self, entries: Array) -> Array:
        return np.asarray(np.rint((entries + 1) * (self.failure_level / 2)).clip(0, self.failure_level), np.int64)

    def _decode_time(self, entries: Array) -> Array:
        ticks = (entries.clip(-1, 1) + 1) * (self.n_intervals / 2)
        nearest = np.rint(ticks)
        ticks = np.where(np.abs(ticks - nearest) <= SNAP * self.n_intervals, nearest, ticks)
        return np.asarray(np.minimum(ticks * self.interval, self.horizon))

    def next_decision(self, time_left: Array) -> Array:
        """The time left at the next evenly spaced decision time."""
        return np.asarray(np.maximum(np.ceil(time_left / self.interval - 1e-9) - 1, 0) * self.interval)

    def hazard(self, state: State, wear: Array, duration: Array) -> Array:
        """Each machine's expected shock intensity, summed over `duration` without a shock."""
        return np.asarray(wear * duration[:, None] * self.base_rates)

    def wear_at(self, rates: Array) -> Array:
        """Each machine's wear curve at its own column of `rates`."""
        if len(self._machines_by_curve) == 1:
            return self.wear[0](rates)
        wear = np.empty(rates.shape)
        for curve, machines in self._machines_by_curve.items():
            wear[..., machines] = curve(rates[..., machines])
        return wear

    @cached_property
    def _machines_by_curve(self) -> dict[Curve, list[int]]:
        machines: dict[Curve, list[int]] = {}
        for machine, curve in enumerate(self.wear):
            machines.setdefault(curve, []).append(machine)
        return machines

    @property
    def machines(self) -> int:
        return len(self.base_rates)

    @property
    def interval(self) -> float:
        """The time between two evenly spaced decision times."""
        return self.horizon / self.n_intervals

    @property
    def has_two_costs(self) -> bool:
        return self.costs[0] == self.costs[-2]

    @cached_property
    def idle_revenue(self) -> float:
        """What a stopped or failed machine earns per unit of time."""
        return float(self.revenue(0.0))

    @cached_property
    def top_intensity(self) -> float:
        """The largest shock intensity of any machine, at its (mean) base rate."""
        return float((self.wear_at(np.full(self.machines, self.max_rate)) * self.base_rates).max())

    @cached_property
    def money(self) -> float:
        """The size of a machine's optimal profit. A failure that dwarfs it is avoided, so counts for little."""
        extremes = np.abs(self.revenue([0.0, self.machines * self.max_rate])).max()
        return max(float(extremes) * self.horizon / self.machines, self.costs[0], 1e-3 * self.costs[-1]) or 1.0

    @cached_property
    def in_continuous_time(self) -> Self:
        """This problem without the arguments that only shape an episode's steps."""
        return replace(self, n_intervals=1, react_to_shocks=True, random_start=0.0)


def _parse_costs(given: Mapping[str, Any], failure_level: int) -> tuple[float, ...]:
    preventive = checks.number("preventive_cost", given["preventive_cost"])
    corrective = checks.number("corrective_cost", given["corrective_cost"])
    if given["maintenance_cost"] is None:
        if corrective < preventive:
            raise InputError(
                f"corrective_cost ({corrective:g}) must be at least preventive_cost ({preventive:g}): "
                "costs increase with wear."
            )
        return (preventive,) * failure_level + (corrective,)
    size = failure_level + 1
    entries = checks.listed(
        "maintenance_cost", given["maintenance_cost"], size, size, "costs, one a level from 0 to failure_level"
    )
    costs = tuple(checks.number(f"maintenance_cost[{level}]", cost) for level, cost in enumerate(entries))
    for level in range(failure_level):
        if costs[level + 1] < costs[level]:
            raise InputError(f"maintenance_cost must be increasing, but it falls after level {level}.")
    return costs
