"""One agent for many machines: each episode draws one from a list, and shows its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.episodes import Episodes
from cbp_gym.dynamics.packed_model import Model
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.arguments import Argument
from cbp_gym.model.contexts import Context
from cbp_gym.model.curves import Curve, Power
from cbp_gym.model.problem import Problem
from cbp_gym.model.sensor import Layout, Sensor
from cbp_gym.model.state import State
from cbp_gym.variants import context_lists
from cbp_gym.variants.context_lists import MAX_CONTEXTS, USUAL_LENGTHS, Range, Values
from cbp_gym.variants.entries import decode_level, decode_time, inverse_levels_left_of, level_entry_of, time_entry
from cbp_gym.variants.known_rate import MACHINE_ENTRIES, NEEDS_ONE_KNOWN_MACHINE, UNCAPPED_ARGUMENTS, KnownRate

_LEVEL, _TIME_LEFT, _INVERSE_LEVELS_LEFT, _FIRST_PARAMETER = range(len(MACHINE_ENTRIES) + 1)
_MOST_PARAMETERS = len(Context._fields)
_USUAL_RANGES = {
    "base_rate": [0.25, 4],
    "wear_power": [0.5, 3],
    "revenue_power": [0.5, 2],
    "corrective_cost": [2, 20],
    "failure_level": [5, 20],
}
# The argument of one machine that each parameter sets.
_ARGUMENT_OF = {name: name.removesuffix("_power") for name in Context._fields}
_LIST_ARGUMENTS = ("vary", "contexts", "n_contexts")
_LARGEST_MISREADING = 1e-5  # Of a context's entries


class ContextSensor:
    """Shows the machine against its own failure level, and then each parameter that varies."""

    def __init__(self, problem: "Contextual") -> None:
        self._problem = problem
        columns = [
            each.entries(column) for each, column in zip(problem.ranges, np.array(problem.values).T, strict=True)
        ]
        # The entries of each context, shape (contexts, ranges).
        self.context_entries: Array = np.column_stack(columns).clip(-1, 1).astype(np.float32)
        scales = {"horizon": problem.horizon, "failure_level": problem.failure_level}
        if "failure_level" in problem.varied:
            del scales["failure_level"]
        for each in problem.ranges:
            scales[f"the low end of {each.name}"] = each.low
            scales[f"the high end of {each.name}"] = each.high
        self.layout = Layout(
            entries=(*MACHINE_ENTRIES, *problem.varied),
            scales=scales,
            info=(*Layout.info, "context"),
            constants=tuple(self.context_entries.ravel().tolist()),
        )

    @staticmethod
    def write(model: Model, episodes: Episodes, out: Array) -> None:
        parameters = model.sensor_constants.size // model.n_contexts
        for row in range(episodes.rows):
            level = episodes.level[0, row]
            out[row, _LEVEL] = level_entry_of(episodes.failure_level[row], level)
            out[row, _TIME_LEFT] = time_entry(model, episodes.time_left[row])
            out[row, _INVERSE_LEVELS_LEFT] = inverse_levels_left_of(episodes.failure_level[row], level)
            first = episodes.context[row] * parameters
            for place in range(_MOST_PARAMETERS):  # A fixed count lets the loop unroll.
                if place < parameters:
                    out[row, _FIRST_PARAMETER + place] = model.sensor_constants[np.uint64(first + place)]

    def decode(self, observations: Array) -> State:
        """Each row is taken for the nearest context in the list."""
        entries = observations[:, _FIRST_PARAMETER:]
        is_new = np.ones(len(entries), bool)  # A grid of states shows one context many times over.
        is_new[1:] = (entries[1:] != entries[:-1]).any(axis=1)
        context = self._tree.query(entries[is_new])[1][is_new.cumsum() - 1]
        failure_levels = self._problem.failure_levels_by_context[context]
        level = decode_level(failure_levels, observations[:, _LEVEL])
        return State(level[:, None], decode_time(self._problem, observations[:, _TIME_LEFT]), context=context)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.context_entries)


@dataclass(frozen=True, kw_only=True)
class Contextual(KnownRate):
    """A list of machines with known base rates, which differ only in some parameters.

    Attributes:
        ranges: The parameters that vary.
        values: Theirs in each context.
        list_name: "train", "test" or "shifted"; or None for the user's own list.
        n_contexts: The length that was asked of a named list, which holds for the next one too; or None.
    """

    ranges: tuple[Range, ...]
    values: tuple[Values, ...]
    list_name: str | None
    n_contexts: int | None = field(compare=False)

    own_arguments: ClassVar[dict[str, Argument]] = {
        "vary": Argument(_USUAL_RANGES, "The range of each parameter that varies. Any of these may be left out."),
        "contexts": Argument("train", 'The list: "train", "test", "shifted", or dicts with the keys of vary.'),
        "n_contexts": Argument(None, 'Use only the start of the list. By default 1,000 of "train", and 200 of others.'),
        **UNCAPPED_ARGUMENTS,
    }
    foreign_arguments: ClassVar[dict[str, str]] = {**KnownRate.foreign_arguments, **NEEDS_ONE_KNOWN_MACHINE}
    sampling_arguments: ClassVar[tuple[str, ...]] = (*Problem.sampling_arguments, "contexts", "n_contexts")

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> Self:
        """An argument that is given fixes its parameter, which then leaves the default `vary`."""
        usual = {name: ends for name, ends in _USUAL_RANGES.items() if not _fixed_by(arguments, name)}
        vary = arguments.get("vary", usual)
        for name in vary if isinstance(vary, Mapping) else ():
            if argument := _fixed_by(arguments, name):
                raise InputError(f"{argument} has no effect while vary holds {name}. Leave out one of the two.")
        return super().parse({**arguments, "vary": vary})

    @classmethod
    def _parse_fields(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The shared ones are the first context's."""
        machine_with = partial(_parse_machine, {name: given[name] for name in given if name not in _LIST_ARGUMENTS})
        ranges = context_lists.parse_ranges(given["vary"], machine_with)
        values = _parse_list(given["contexts"], given["n_contexts"], ranges, machine_with)
        first = machine_with(dict(zip((each.name for each in ranges), values[0], strict=True)))
        list_name = given["contexts"] if isinstance(given["contexts"], str) else None
        n_contexts = len(values) if list_name and given["n_contexts"] is not None else None
        return {
            **_shared_fields(first),
            "ranges": ranges,
            "values": values,
            "list_name": list_name,
            "n_contexts": n_contexts,
        }

    def to_arguments(self) -> dict[str, Any]:
        overridden = {_ARGUMENT_OF[name] for name in self.varied}
        return {name: value for name, value in super().to_arguments().items() if name not in overridden}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        """A user's own list is taken whole, whatever was asked of the named one before it."""
        is_own_list = not isinstance(arguments.get("contexts", ""), str)
        return super().with_arguments({"n_contexts": None, **arguments} if is_own_list else arguments)

    def _own_to_arguments(self) -> dict[str, Any]:
        return {
            "vary": {each.name: [each.low, each.high] for each in self.ranges},
            "contexts": self.list_name or [dict(zip(self.varied, values, strict=True)) for values in self.values],
            "n_contexts": self.n_contexts,
            **super()._own_to_arguments(),
        }

    def _make_sensor(self) -> Sensor:
        return ContextSensor(self)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Caches ask for it often, and the list is long."""
        return hash((self.in_context(0), self.values))

    @property
    def varied(self) -> tuple[str, ...]:
        """The names of the parameters that vary."""
        return tuple(each.name for each in self.ranges)

    @cached_property
    def contexts(self) -> tuple[Context, ...]:
        first = Context(
            base_rate=self.base_rates[0],
            wear_power=_power_of(self.wear[0]),
            revenue_power=_power_of(self.revenue),
            corrective_cost=self.costs[-1],
            failure_level=self.failure_level,
        )
        varied = self.varied
        return tuple(first._replace(**dict(zip(varied, values, strict=True))) for values in self.values)  # type: ignore[arg-type]

    def in_context(self, number: int) -> KnownRate:
        context = self.contexts[number]
        working_costs = (self.costs[0],) * context.failure_level if "failure_level" in self.varied else self.costs[:-1]
        own_fields: dict[str, Any] = {
            "base_rates": (context.base_rate,),
            "wear": (_with_power(self.wear[0], context.wear_power),),
            "revenue": _with_power(self.revenue, context.revenue_power),
            "costs": (*working_costs, context.corrective_cost),
            "failure_level": context.failure_level,
        }
        return KnownRate(**_shared_fields(self) | own_fields)

    @cached_property
    def all_machines(self) -> tuple[KnownRate, ...]:
        return tuple(map(self.in_context, range(len(self.values))))

    @property
    def list_text(self) -> str:
        """The list, for a sentence."""
        kind = f"{self.list_name} " if self.list_name else ""
        return f"{len(self.values):,} {kind}{'context' if len(self.values) == 1 else 'contexts'}"

    @property
    def held_out_arguments(self) -> dict[str, Any]:
        return {"contexts": "test", "n_contexts": None} if self.list_name == "train" else {}

    def decode(self, observations: Array) -> State:
        state = super().decode(observations)
        expected = self.context_entries[state.context]
        if (np.abs(observations[:, _FIRST_PARAMETER:] - expected) > _LARGEST_MISREADING).any():
            raise InputError(
                "An observation shows a context that is not in the list that this policy was built for. Build it on "
                "the env that it acts in, with the same contexts and n_contexts."
            )
        return state

    @property
    def context_entries(self) -> Array:
        """What each context adds to a machine's observation, shape (contexts, ranges)."""
        assert isinstance(self.sensor, ContextSensor)
        return self.sensor.context_entries

    def usual_state(self, level: Array, time_left: Array) -> State:
        return State(level, time_left, context=np.zeros(time_left.size, np.int64))

    def _column(self, name: str) -> Array:
        return np.array([getattr(context, name) for context in self.contexts])

    @cached_property
    def failure_levels_by_context(self) -> Array:
        return self._column("failure_level")

    @cached_property
    def _base_rates_by_context(self) -> Array:
        return self._column("base_rate")

    def base_rates_in(self, state: State) -> Array:
        return np.asarray(self._base_rates_by_context[state.context, None])

    def failure_levels(self, state: State) -> Array:
        return np.asarray(self.failure_levels_by_context[state.context, None])

    def maintenance_costs(self, state: State) -> Array:
        working_costs = np.array(self.costs)[np.minimum(state.level, self.failure_level - 1)]
        return np.where(self.has_failed(state), self._column("corrective_cost")[state.context, None], working_costs)

    @cached_property
    def profit_scale(self) -> float:
        return float(np.mean([machine.profit_scale for machine in self.all_machines]))

    @property
    def most_steps(self) -> int:
        return self.in_context(int(self.failure_levels_by_context.argmax())).most_steps


def _shared_fields(problem: Problem) -> dict[str, Any]:
    return {each.name: getattr(problem, each.name) for each in fields(Problem)}


def _power_of(curve: Curve) -> float:
    return curve.power if isinstance(curve, Power) else 0.0


def _with_power(curve: Curve, power: float) -> Curve:
    return replace(curve, power=power) if isinstance(curve, Power) else curve


def _fixed_by(arguments: Mapping[str, Any], parameter: str) -> str | None:
    """The argument that sets this parameter, if one is given."""
    if parameter in ("corrective_cost", "failure_level") and arguments.get("maintenance_cost") is not None:
        return "maintenance_cost"
    argument = _ARGUMENT_OF.get(parameter)
    return argument if argument in arguments else None


def _parse_machine(shared: Mapping[str, Any], parameters: Mapping[str, float]) -> KnownRate:
    own = {
        _ARGUMENT_OF[name]: value if _ARGUMENT_OF[name] == name else {"power": value}
        for name, value in parameters.items()
    }
    return KnownRate.parse({**shared, **own})


def _parse_list(
    contexts: Any, length: Any, ranges: tuple[Range, ...], check: context_lists.Check
) -> tuple[Values, ...]:
    if not isinstance(contexts, str):
        values = context_lists.parse_own_list(contexts, ranges, check)
        return values if length is None else values[: checks.whole("n_contexts", length, 1, len(values))]
    if contexts not in USUAL_LENGTHS:
        raise unknown_name("list of contexts", contexts, USUAL_LENGTHS)
    length = USUAL_LENGTHS[contexts] if length is None else checks.whole("n_contexts", length, 1, MAX_CONTEXTS)
    sides = context_lists.open_sides(ranges, check) if contexts == "shifted" else ()
    return context_lists.draw_list(contexts, ranges, length, sides)
