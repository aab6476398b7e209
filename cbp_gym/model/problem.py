"""What every variant shares: machines that wear in shocks until a planned maintenance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError, KeywordError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.arguments import (
    IDS_BY_ARGUMENT,
    SHARED_ARGUMENTS,
    Argument,
    costs_to_arguments,
    merged_arguments,
    parse_costs,
)
from cbp_gym.model.contexts import Context
from cbp_gym.model.curves import Curve, Demand
from cbp_gym.model.prior import GammaPrior
from cbp_gym.model.sensor import Layout, Sensor, Tracker
from cbp_gym.model.state import State
from cbp_gym.model.tables import Tables, joint_levels, level_strides, level_tables

# What every problem has, a declared system too, and keeps as it was given
STEP_ARGUMENTS = ("horizon", "max_rate", "n_intervals", "react_to_shocks", "n_rates", "random_start")


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """Validated arguments. A variant is a subclass, and `parse` is the way in.

    Other code asks a variant about separate choices, and never tests its type:

    - what is shown: `sensor`, `hides_level` and `gauge`;
    - how base rates are drawn: `prior`;
    - whether each episode has parameters of its own: `contexts`;
    - whether the risk of a failure is capped: `max_failure_probability`;
    - how many machines there are: `machine_shape`, `ends_at_failure` and `shared_demand`;
    - what the states are and how they move: `tables`. A declared system has these, and not `has_levels`.

    Attributes:
        base_rates: Each machine's shocks per unit of time where its wear curve is 1 (the paper's λ).
        wear: Each machine's wear curve (f). At rate `s` it takes shocks at intensity `base_rate·wear(s)`.
        revenue: What the machines' total rate earns per unit of time (r).
        costs: What a machine pays at the maintenance, by level from 0 to failure (c_m).
        failure_level: The level at which a machine has failed (ξ).
        horizon: The time to the maintenance (T).
        max_rate: The largest production rate of a machine.
        n_intervals: The number of evenly spaced decision times.
        react_to_shocks: Whether a shock is a decision time too.
        n_rates: The number of evenly spaced rates that are allowed, or None for any rate.
        random_start: The share of episodes that begin in a random state.
        max_failure_probability: The most that the chance of a failure may be, or None for no cap.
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
    max_failure_probability: float | None = None

    # The arguments that this variant adds to the shared ones.
    own_arguments: ClassVar[dict[str, Argument]] = {}
    # Why an argument of another variant has no place in this one.
    foreign_arguments: ClassVar[dict[str, str]] = {}
    # Arguments that choose among episodes, so that an agent fits the problem whatever they are.
    sampling_arguments: ClassVar[tuple[str, ...]] = ("random_start",)
    # Whether a failure ends the episode. A fleet runs on with its failed machines off.
    ends_at_failure: ClassVar[bool] = True
    # Whether the state is a wear level a machine. If not, `base_rates`, `costs` and `failure_level` are refused.
    has_levels: ClassVar[bool] = True
    # The options of `reset` that choose a start, beside those of a prior or of contexts.
    start_options: ClassVar[tuple[str, ...]] = ("level", "time_left")

    # From arguments to a problem, and back.

    @classmethod
    def all_arguments(cls) -> dict[str, Argument]:
        return {**cls.own_arguments, **SHARED_ARGUMENTS}

    @classmethod
    def theory_keys(cls) -> tuple[type, ...]:
        """The classes under which its theory may be registered, in the order in which they are tried."""
        return (cls,)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {name: argument.default for name, argument in cls.all_arguments().items()}

    @property
    def own_defaults(self) -> dict[str, Any]:
        return {name: argument.default for name, argument in self.own_arguments.items()}

    @classmethod
    def with_defaults(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """`arguments`, and the defaults for the rest. A name that is not this variant's raises `InputError`."""
        given = cls.defaults()
        for name in arguments:
            if name in cls.foreign_arguments:
                raise InputError(f"{name} is not an argument of this env: {cls.foreign_arguments[name]}.")
            if name == "frameskip":
                raise KeywordError(
                    "Got an unexpected keyword argument 'frameskip'. For longer steps, lower n_intervals."
                )
            if name not in given and name in IDS_BY_ARGUMENT:
                raise InputError(f"{name} is not an argument of this env. Use {IDS_BY_ARGUMENT[name]}.")
            if name not in given:
                raise unknown_name("argument", name, given)
        return given | dict(arguments)

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> Self:
        """The problem with these arguments, and the defaults for the rest. A bad one raises `InputError`."""
        problem = cls(**cls._parse_fields(cls.with_defaults(arguments)))
        shocks = problem.top_intensity * problem.horizon
        if shocks > checks.MAX_SHOCKS:
            raise InputError(
                f"{problem.top_intensity_in_words} × horizon is {shocks:.3g} shocks, over the limit of "
                f"{checks.MAX_SHOCKS:g}. Check the units, or lower one of those."
            )
        return problem

    @classmethod
    def _parse_fields(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        failure_level = checks.whole("failure_level", given["failure_level"], 1, checks.MAX_LEVELS)
        steps = cls._parse_steps(given)
        costs = parse_costs(given, failure_level)
        return {"failure_level": failure_level, "costs": costs, **steps, **cls._parse_own(given, steps["max_rate"])}

    @staticmethod
    def _parse_steps(given: Mapping[str, Any]) -> dict[str, Any]:
        """The fields of `STEP_ARGUMENTS`."""
        n_rates = given["n_rates"]
        return {
            "horizon": checks.positive("horizon", given["horizon"]),
            "max_rate": checks.positive("max_rate", given["max_rate"]),
            "n_intervals": checks.whole("n_intervals", given["n_intervals"], 1, checks.MAX_INTERVALS),
            "react_to_shocks": checks.flag("react_to_shocks", given["react_to_shocks"]),
            "n_rates": None if n_rates is None else checks.whole("n_rates", n_rates, 2, checks.MAX_RATES),
            "random_start": checks.number("random_start", given["random_start"], 0, 1),
        }

    def to_arguments(self) -> dict[str, Any]:
        """Plain JSON arguments that `parse` turns back into this problem."""
        shared = {name: getattr(self, name) for name in ("failure_level", *STEP_ARGUMENTS)}
        return {**self._own_to_arguments(), **costs_to_arguments(self.costs, self.has_two_costs), **shared}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        """This problem with some arguments changed."""
        return self.parse(merged_arguments(self.to_arguments(), arguments))

    @classmethod
    @abstractmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> dict[str, Any]:
        """The fields `base_rates`, `wear`, `revenue` and the variant's own, from all arguments."""

    @abstractmethod
    def _own_to_arguments(self) -> dict[str, Any]:
        """The inverse of `_parse_own`."""

    # What is shown.

    @abstractmethod
    def _make_sensor(self) -> Sensor:
        """What an agent sees of this problem."""

    @cached_property
    def sensor(self) -> Sensor:
        return self._make_sensor()

    @property
    def layout(self) -> Layout:
        return self.sensor.layout

    @property
    def hides_level(self) -> bool:
        """Whether an agent needs memory to know all that it can of the level."""
        return isinstance(self.sensor, Tracker) or self.gauge is not None

    @property
    def gauge(self) -> Any:
        """The `Gauge` that reads the level with noise, or None."""
        return None

    @property
    def observation_names(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def observation_meanings(self) -> dict[str, Any]:
        """All that fixes what an observation means, by name."""
        return {"observation_names": self.observation_names, **self.layout.scales}

    def names_by_machine(self, name: str) -> list[str]:
        """For the columns of a table. A fleet's are numbered."""
        return [f"{name}_{machine}" for machine in range(self.machines)] if self.machine_shape else [name]

    def decode(self, observations: Array) -> State:
        """The states behind observations of shape (rows, width)."""
        state = self.sensor.decode(np.asarray(observations, dtype=float))
        if state is None:
            raise InputError(
                "This env's observations hide the state, so a rule of the state cannot act on "
                "them. Use a policy that takes the observations themselves."
            )
        return state

    # How base rates are drawn.

    @property
    def prior(self) -> GammaPrior | None:
        """The distribution that each episode draws its base rate from, or None where that rate is known."""
        return None

    @property
    def shows_drawn_rate(self) -> bool:
        """Whether the agent sees the base rate that was drawn, as the Oracle does."""
        return False

    def with_drawn_rate_shown(self) -> Self:
        """This problem as the Oracle has it."""
        return self

    def usual_state(self, level: Array, time_left: Array) -> State:
        """The states at `level` (rows, machines) and `time_left` (rows,), with anything else at its usual value."""
        return State(level, time_left)

    def hazard(self, state: State, wear: Array, duration: Array) -> Array:
        """Each machine's expected shock intensity, summed over `duration` (rows,) without a shock.

        `wear` holds the values of the wear curves. It and the result have shape (rows, machines).
        """
        return np.asarray(wear * duration[:, None] * self.base_rates_in(state))

    # Whether each episode has parameters of its own.

    @property
    def contexts(self) -> tuple[Context, ...]:
        """What each episode draws one of, if anything. The fields above are then those of the first."""
        return ()

    def in_context(self, number: int) -> "Problem":
        """One context, as a problem of its own."""
        return self

    @property
    def held_out_arguments(self) -> dict[str, Any]:
        """What tables change, so that they rank agents on episodes unlike those of their training."""
        return {}

    def base_rates_in(self, state: State) -> Array:
        """The base rates that are known in these states, or a prior's mean. It broadcasts to (rows, machines)."""
        return np.array(self.base_rates) if state.base_rate is None else state.base_rate[:, None]

    def failure_levels(self, state: State) -> Array:
        """Shape (rows, 1)."""
        return np.full((state.time_left.size, 1), self.failure_level)

    def has_failed(self, state: State) -> Array:
        """Shape (rows, machines)."""
        return np.asarray(state.level >= self.failure_levels(state))

    def maintenance_costs(self, state: State) -> Array:
        """What each machine would pay in these states, shape (rows, machines)."""
        return np.asarray(np.array(self.costs)[state.level])

    # What the states are, and how they move. With a prior or contexts, this is for the known or the first machine.

    @property
    def tables(self) -> Tables:
        """Ask `n_states` first: a large fleet has too many to list."""
        return level_tables(self.base_rates, self.costs, self.max_rate)

    @property
    def n_states(self) -> int:
        return int((self.failure_level + 1) ** self.machines)

    @property
    def n_running_states(self) -> int:
        """How many states a policy acts in. They come first, and any other ends the episode."""
        return self.n_states - self.ends_at_failure

    def state_numbers(self, state: State) -> Array:
        """The lines of `tables` for these states, shape (rows,)."""
        return np.asarray(state.level @ level_strides(self.failure_level, self.machines))

    def numbered_states(self, numbers: Array, time_left: Array, at_decision: Array) -> State:
        """The inverse of `state_numbers`. Each argument has shape (rows,), and the last is as in `State`."""
        return State(joint_levels(self.failure_level, self.machines).take(numbers, axis=0), time_left)

    def start_numbers(self, options: Mapping[str, Any], time_left: float) -> Array:
        """For a declared system: the state that `reset`'s options put in place of each of its usual first states."""
        raise InputError("This env is no declared system. Its states are levels.")

    def first_state(self, time_left: Array) -> State:
        """State number 0, which is that of new machines, at each of these decision times."""
        return self.usual_state(np.zeros((time_left.size, self.machines), np.int64), time_left)

    def rate_limits(self, state: State) -> Array:
        """A higher rate is lowered to these, shape (rows, machines). A failed machine's is 0."""
        return np.where(self.has_failed(state), 0.0, self.max_rate)

    # How many machines there are.

    @property
    def machines(self) -> int:
        return len(self.base_rates)

    @property
    def n_switches(self) -> int:
        """The number of on-or-off decisions that follow the rates in an action."""
        return 0

    @property
    def action_width(self) -> int:
        return self.machines + self.n_switches

    @property
    def machine_shape(self) -> tuple[int, ...]:
        """The shape of a level or a rate as users give and get it: () for one machine, (machines,) in a fleet."""
        return ()

    @property
    def shared_demand(self) -> float | None:
        """The total rate that a fleet aims for, or None for a machine on its own."""
        return None

    @property
    def demand_terms(self) -> Demand | None:
        """That demand with its penalty and bonus."""
        return None

    @property
    def last_running_level(self) -> int:
        """The highest level at which an episode goes on."""
        return self.failure_level - 1 if self.ends_at_failure else self.failure_level

    # Quantities of every variant.

    @property
    def interval(self) -> float:
        """The time between two evenly spaced decision times."""
        return self.horizon / self.n_intervals

    @property
    def most_steps(self) -> int:
        """The length of the longest episode. A failure that ends one takes the place of a decision time."""
        if not self.react_to_shocks:
            return self.n_intervals
        return self.n_intervals + self.machines * self.last_running_level

    def next_decision(self, time_left: Array) -> Array:
        """The time left at the next evenly spaced decision time."""
        return np.asarray(later_intervals(time_left, self.interval) * self.interval)

    def wear_at(self, rates: Array) -> Array:
        """Each machine's wear curve at its own column of `rates`, shape (..., machines)."""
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
    def wear_argument(self) -> Any:
        """One curve if all machines share it, and otherwise a list."""
        if len(self._machines_by_curve) == 1:
            return self.wear[0].to_argument()
        return [curve.to_argument() for curve in self.wear]

    @property
    def least_cost(self) -> float:
        """What a machine pays at best."""
        return self.costs[0]

    @property
    def largest_cost(self) -> float:
        """The most that a machine pays at once."""
        return self.costs[-1]

    @property
    def cost_scale(self) -> float:
        """The most that the state can make a machine pay at once."""
        return self.largest_cost

    @property
    def shocks_to_failure(self) -> int:
        """About how many shocks take a machine to its worst state."""
        return self.failure_level

    @property
    def largest_speed_up(self) -> float:
        """By how much scoring may multiply the shock intensities without making episodes far longer."""
        return math.inf

    @property
    def has_two_costs(self) -> bool:
        """Whether every working machine pays the same, preventive cost."""
        return self.costs[0] == self.costs[-2]

    @cached_property
    def idle_revenue(self) -> float:
        """What a stopped or failed machine earns per unit of time."""
        return float(self.revenue(0.0))

    @cached_property
    def top_intensity(self) -> float:
        """The largest shock intensity of any machine, at its (mean) base rate."""
        top_wear = self.wear_at(np.full(self.machines, self.max_rate))
        return float((top_wear * self.base_rates).max())

    @property
    def top_intensity_in_words(self) -> str:
        return "base rate × wear(max_rate)"

    @cached_property
    def profit_scale(self) -> float:
        """The size of a machine's optimal profit. A failure that dwarfs it is avoided, so counts for little."""
        top_revenue = float(np.abs(self.revenue([0.0, self.machines * self.max_rate])).max())
        return max(top_revenue * self.horizon / self.machines, self.costs[0], 1e-3 * self.costs[-1]) or 1.0

    @property
    def money(self) -> float:
        """Another name for `profit_scale`."""
        return self.profit_scale

    @cached_property
    def in_continuous_time(self) -> Self:
        """This problem without the arguments that only shape an episode's steps."""
        return replace(self, n_intervals=1, react_to_shocks=True, random_start=0.0)


def later_intervals(time_left: Any, interval: float) -> Any:
    """How many whole intervals follow the one under way. The step compiles this same function.

    The margin makes a time that rounding left just above a decision time count as that time.
    """
    return np.maximum(np.ceil(time_left / interval - 1e-9) - 1, 0.0)
