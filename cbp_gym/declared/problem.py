"""A `Problem` whose dynamics are those of an enumerated system."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared.answers import shown
from cbp_gym.declared.graph import OWN_INFO, TIME_ENTRIES, StateGraph
from cbp_gym.declared.pictures import StateMap, StatePanel, map_of_all_states, panel_of_observations, sorted_numbers
from cbp_gym.declared.sensor import GraphSensor
from cbp_gym.errors import InputError
from cbp_gym.model.curves import Curve, Demand
from cbp_gym.model.problem import STEP_ARGUMENTS, Problem
from cbp_gym.model.sensor import Layout, Sensor
from cbp_gym.model.state import State
from cbp_gym.model.tables import Tables

_OBSERVATION_ROUNDING = 1e-4
_SPED_UP_SHOCKS = 200  # What importance sampling may raise an episode's shocks to


class _NoLevels:
    """Stands in for a field of the paper's machines, so that code which reads it is refused."""

    def __get__(self, problem: Any, variant: type) -> Any:
        if problem is None:
            return self
        raise NoLevelsError("This needs the model of CBP-v0 or CBP-Fleet-v0, and this env is a declared system.")


class NoLevelsError(InputError, AttributeError):
    """Code for the paper's machines was given a declared system."""


@dataclass(frozen=True, kw_only=True)
class DeclaredProblem(Problem):
    """A subclass turns its arguments into a `System`, and that into `graph`.

    Attributes:
        demand_argument: What several machines share, or None for one machine.
        graph: The states and their tables.
        graph_digest: Its hash, by which problems are compared.
    """

    demand_argument: Demand | None
    graph: StateGraph = field(compare=False, repr=False)
    graph_digest: str

    base_rates: ClassVar[Any] = _NoLevels()  # type: ignore[misc]
    costs: ClassVar[Any] = _NoLevels()  # type: ignore[misc]
    failure_level: ClassVar[Any] = _NoLevels()  # type: ignore[misc]

    foreign_arguments: ClassVar[dict[str, str]] = {
        "max_failure_probability": (
            "a cap on risk is not solved for a declared system, nor for the ids with orders, a market, large shocks "
            "or noisy readings. CBP-Safe-v0 has one"
        )
    }
    ends_at_failure: ClassVar[bool] = False
    has_levels: ClassVar[bool] = False
    start_options: ClassVar[tuple[str, ...]] = ("state", "time_left")

    # From arguments to a problem, and back.

    @classmethod
    def _parse_own(cls, given: Mapping[str, Any], max_rate: float) -> NoReturn:
        raise NotImplementedError("A declared system parses all its fields at once.")

    def to_arguments(self) -> dict[str, Any]:
        return {**self._own_to_arguments(), **{name: getattr(self, name) for name in STEP_ARGUMENTS}}

    def __reduce__(self) -> tuple[Any, ...]:
        return self.parse, (self.to_arguments(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Nothing in it changes.

    # What is shown.

    def _make_sensor(self) -> Sensor:
        return GraphSensor(self, self.graph, self._make_layout())

    def _make_layout(self) -> Layout:
        return Layout(
            entries=(*self.graph.entry_names, *TIME_ENTRIES),
            scales={"horizon": self.horizon, "n_intervals": self.n_intervals, "n_switches": self.n_switches},
            info=(*self.info_lines, *OWN_INFO),
        )

    @property
    def info_lines(self) -> dict[str, tuple[type, int | slice]]:
        """Each key that the system adds to the info, with its type and its columns of `graph.infos`."""
        return {key: (kind, place) for place, (key, kind) in enumerate(self.graph.info_types.items())}

    @property
    def switch_names(self) -> list[str]:
        """What tables and pictures call them."""
        return [f"switch_{switch}" for switch in range(self.n_switches)]

    def state_table(self) -> tuple[Array, dict[str, Array]]:
        """The states' numbers in the order of a table, and the columns that describe them."""
        numbers = sorted_numbers(self.graph)
        return numbers, {"state": np.array([repr(self.graph.states[number]) for number in numbers], object)}

    def state_maps(self) -> list[StateMap]:
        """The states that pictures of a policy show."""
        return [map_of_all_states(self.graph, self.n_intervals)]

    def state_panels(self) -> list[StatePanel]:
        """What pictures of an episode show of its states."""
        return [panel_of_observations(self.graph)]

    def decode(self, observations: Array) -> State:
        state = super().decode(observations)
        entries = self.graph.observations[state.number]
        if (np.abs(observations[:, : entries.shape[1]] - entries) > _OBSERVATION_ROUNDING).any():
            raise InputError(
                "Some of these observations show no state of the env that this was built on. Use that env's raw "
                "observations, or build it anew on an env with other arguments."
            )
        return state

    # The states.

    @property
    def tables(self) -> Tables:
        return self.graph.tables

    @property
    def n_states(self) -> int:
        return len(self.graph.states)

    def state_numbers(self, state: State) -> Array:
        assert state.number is not None
        return state.number

    def numbered_states(self, numbers: Array, time_left: Array, at_decision: Array) -> State:
        no_levels = np.zeros((numbers.size, 0), np.int64)
        return State(no_levels, time_left, number=numbers, at_decision=at_decision)

    def numbers_of(self, given: Any, time_left: Array) -> Array:
        """The numbers of a user's state or list of states. The result broadcasts with `time_left`."""
        is_list = isinstance(given, list | range | np.ndarray)
        number_of = self.graph.number_of
        return np.array([number_of(each) for each in given] if is_list else number_of(given), np.int64)

    def start_numbers(self, options: Mapping[str, Any], time_left: float) -> Array:
        starts = np.flatnonzero(self.tables.start_probabilities)
        return np.full(starts.size, self.graph.number_of(options["state"])) if "state" in options else starts

    @property
    def phases(self) -> Array:
        """Where each state is in a schedule that repeats, shape (states,). Interval `k` has the phase `k` modulo
        their number, and begins in no state of another."""
        return np.zeros(self.n_states, np.int64)

    def is_in_phase(self, numbers: Array, intervals: Array) -> Array:
        """Whether these intervals can begin in these states."""
        return np.asarray(self.phases[numbers] == intervals % (self.phases.max() + 1))

    def first_state(self, time_left: Array) -> State:
        return self.numbered_states(np.zeros(time_left.size, np.int64), time_left, np.ones(time_left.size, bool))

    def has_failed(self, state: State) -> Array:
        return np.asarray(self.tables.has_failed[state.number])

    def rate_limits(self, state: State) -> Array:
        return np.asarray(self.tables.rate_limits[state.number])

    # The machines and switches.

    @property
    def machines(self) -> int:
        return len(self.wear)

    @property
    def machine_shape(self) -> tuple[int, ...]:
        return (self.machines,) if self.machines > 1 else ()

    @property
    def n_switches(self) -> int:
        return int(math.log2(self.tables.switch_costs.shape[1]))

    @property
    def shared_demand(self) -> float | None:
        return None if self.demand_argument is None else self.demand_argument.demand

    @property
    def demand_terms(self) -> Demand | None:
        return self.demand_argument

    # The sizes of things.

    @cached_property
    def _top_intensities(self) -> Array:
        """Each source's, at the highest rates, shape (states, sources)."""
        intensities = self.tables.intensities.copy()
        intensities[:, : self.machines] *= self.wear_at(self.tables.rate_limits)
        return intensities

    @cached_property
    def top_intensity(self) -> float:
        return float(self._top_intensities.max())

    @property
    def top_intensity_in_words(self) -> str:
        number, source = np.unravel_index(self._top_intensities.argmax(), self._top_intensities.shape)
        state = shown(self.graph.states[number])
        return (
            f"The intensity of shocks({state}) × wear(max_rate)"
            if source < self.machines
            else f"The intensity of events({state})"
        )

    @cached_property
    def most_steps(self) -> int:
        """Jumps may cycle, so no episode is the longest. One in 1e20 is longer than this."""
        if not self.react_to_shocks:
            return self.n_intervals
        mean_jumps = float(self._top_intensities.sum(axis=1).max()) * self.horizon
        return self.n_intervals + int(mean_jumps + 10 * math.sqrt(mean_jumps) + 30)

    @property
    def shocks_to_failure(self) -> int:
        return min(self.n_states, _SPED_UP_SHOCKS // 10)

    @property
    def largest_speed_up(self) -> float:
        top_shocks = float(self._top_intensities[:, : self.machines].max()) * self.horizon
        return max(_SPED_UP_SHOCKS / max(top_shocks, 1e-6), 2.0)

    @cached_property
    def profit_scale(self) -> float:
        top_revenue = float(np.abs(self.revenue([0.0, self.machines * self.max_rate])).max())
        earned = top_revenue * float(np.abs(self.tables.prices).max()) * self.horizon
        least_cost = float(np.abs(self.tables.final_costs).min())
        return max(earned, least_cost, 1e-3 * self.machines * self.cost_scale) / self.machines or 1.0

    @cached_property
    def largest_cost(self) -> float:
        return self._largest_cost_with(self.tables.switch_costs)

    @cached_property
    def cost_scale(self) -> float:
        """Only the cheapest setting of the switches counts, since a huge cost is the usual way to forbid another."""
        return self._largest_cost_with(self.tables.switch_costs.min(axis=1))

    def _largest_cost_with(self, switch_costs: Array) -> float:
        costs = (self.tables.final_costs, switch_costs, self.tables.tick_costs)
        return max(float(np.abs(each).max()) for each in costs) / self.machines

    @property
    def least_cost(self) -> float:
        return 0.0

    @cached_property
    def in_continuous_time(self) -> Self:
        """The decision times stay, since switches and ticks happen at them."""
        return replace(self, react_to_shocks=True, random_start=0.0)


def check_shareable(subject: str, wear: Sequence[Curve]) -> None:
    """Refuse wear for which several machines' best rates are not solved. `subject` ends in "so"."""
    if not all(curve.is_convex or curve.is_concave for curve in wear):
        raise InputError(f"{subject} each wear curve must be convex or concave.")
