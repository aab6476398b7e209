"""A system's states, with all that its methods say of each."""

import hashlib
import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use.

from cbp_gym.arrays import Array
from cbp_gym.declared import answers
from cbp_gym.declared.answers import AnswerError, refusal, shown
from cbp_gym.declared.search import StateSearch
from cbp_gym.errors import InputError
from cbp_gym.model.checks import LARGEST
from cbp_gym.model.tables import Tables
from cbp_gym.system import System

MAX_MACHINES = 12
MAX_SWITCHES = 12
MAX_ENTRIES = 100_000_000  # Of all states' observations, or infos

TIME_ENTRIES = ("time_left", "time_to_decision")
OWN_INFO = ("time_left", "rate")

_LIBRARIES_INFO = ("episode", "final_info", "final_obs", "terminal_observation")
_ENTRY_ROUNDING = 1e-9  # An entry may pass ±1 by this much.


@dataclass(frozen=True, eq=False)
class StateGraph:
    """The enumerated system.

    Attributes:
        states: The user's own values, by number.
        numbers: The inverse of `states`.
        tables: The dynamics.
        entry_names: The names that `observe` gives.
        observations: Its entries, as float32, shape (states, entries).
        info_types: The names that `info` gives. Each is an `int` if it is a whole number's type in every state.
        infos: Its values, shape (states, names).
    """

    states: list[Any]
    numbers: dict[Any, int]
    tables: Tables
    entry_names: tuple[str, ...]
    observations: Array
    info_types: dict[str, type]
    infos: Array

    @cached_property
    def digest(self) -> str:
        """A hash of all that an env can show of the system."""
        digest = hashlib.sha256(repr((self.entry_names, list(self.info_types))).encode())
        for table in (*self.tables, self.observations, self.infos):
            digest.update(np.ascontiguousarray(table).data)
        return digest.hexdigest()[:16]

    def number_of(self, state: Any) -> int:
        try:
            return self.numbers[state]
        except (KeyError, TypeError):
            raise InputError(
                f"The system never reaches the state {shown(state)}. One that it does is {shown(self.states[-1])}."
            ) from None

    def nearest(self, entries: Array) -> tuple[Array, Array]:
        """The states whose observations are nearest to `entries` (rows, entries), and their largest differences."""
        if not self.entry_names:
            return np.zeros(len(entries), np.int64), np.zeros(len(entries))
        distances, numbers = self._tree.query(entries, p=np.inf)
        return np.asarray(numbers, np.int64), distances

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.observations, balanced_tree=False)


def enumerate_system(system: System, machines: int, switches: int, max_rate: float) -> StateGraph:
    """Ask the system about every state that it can reach. A bad answer raises `InputError`."""
    search = StateSearch(system, machines, switches)
    states = search.states
    ask = partial(_ask_all, system, states)

    def ask_machines(method: str, check: Callable[[Any], Any]) -> Array:
        return np.hstack([ask(method, check, machine) for machine in range(machines)])

    has_failed = ask_machines("has_failed", lambda answer: [answers.flag(answer)]).astype(bool)
    limits = ask_machines("rate_limit", lambda answer: [answers.number("the limit", answer, 0, math.inf)])
    switch_costs, switch_targets = search.moves("switch")
    tick_costs, tick_targets = search.moves("tick")
    tables = Tables(
        **search.jumps(),
        prices=ask("price", partial(_price, machines)).ravel(),
        rate_limits=np.where(has_failed, 0.0, np.minimum(limits, max_rate)),
        has_failed=has_failed,
        switch_costs=switch_costs,
        switch_targets=switch_targets,
        tick_costs=tick_costs,
        tick_targets=tick_targets,
        final_costs=ask("final_cost", lambda answer: [answers.number("the cost", answer)]).ravel(),
        start_probabilities=search.start_probabilities(),
    )
    return StateGraph(states, search.numbers, tables, *_observations(system, states), *_infos(system, states))


def _ask_all(system: System, states: list[Any], method: str, check: Callable[[Any], Any], *others: Any) -> Array:
    """A method's answers, shape (states, numbers). `check` turns one into a list of numbers."""
    function = getattr(system, method)
    table = array("d")
    for state in states:
        try:
            table.extend(check(function(state, *others)))
        except Exception as error:
            cause = None if isinstance(error, AnswerError) else error
            raise refusal(system, method, (state, *others), error) from cause
    return np.frombuffer(table).reshape(len(states), len(table) // len(states))


def _price(machines: int, answer: Any) -> list[float]:
    price = answers.number("the price", answer)
    if price < 0 and machines > 1:
        raise AnswerError(f"gives the price {price:g}. With several machines no price may be negative.")
    return [price]


def _names(system: System, states: list[Any], method: str, reserved: tuple[str, ...]) -> tuple[str, ...]:
    """The names in the first state's answer."""
    names: list[str] = []

    def keep_names(answer: Any) -> list[float]:
        names.extend(answers.names_of(answer, reserved))
        if len(names) * len(states) > MAX_ENTRIES:
            raise AnswerError(
                f"gives {len(names):,} numbers for each of {len(states):,} states, over the limit of "
                f"{MAX_ENTRIES:,} in all. Give fewer."
            )
        return []

    _ask_all(system, states[:1], method, keep_names)
    return tuple(names)


def _observations(system: System, states: list[Any]) -> tuple[tuple[str, ...], Array]:
    names = _names(system, states, "observe", TIME_ENTRIES)
    entries = _ask_all(system, states, "observe", lambda answer: answers.entries(answer, names, 1 + _ENTRY_ROUNDING))
    observations = entries.astype(np.float32) + np.float32(0)  # Which turns −0 into 0.

    first_to_show: dict[bytes, int] = {}
    for number, observation in enumerate(observations):
        first = first_to_show.setdefault(observation.tobytes(), number)
        if first != number:
            raise InputError(
                f"{type(system).__name__}.observe gives {shown(system.observe(states[number]))} for both "
                f"{shown(states[first])} and {shown(states[number])}. Its entries must tell the states apart, also "
                "as float32."
            )
    return names, observations


def _infos(system: System, states: list[Any]) -> tuple[dict[str, type], Array]:
    names = _names(system, states, "info", OWN_INFO + _LIBRARIES_INFO)
    types: dict[str, type] = dict.fromkeys(names, int)

    def check(answer: Any) -> list[float]:
        values = answers.entries(answer, names, LARGEST)
        for name in names:
            if not isinstance(answer[name], int | np.integer | np.bool_):
                types[name] = float
        return values

    return types, _ask_all(system, states, "info", check)
