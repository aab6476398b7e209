"""Find the states that a system can reach, and the transitions between them, by a breadth-first search."""

import dataclasses
import sys
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared import answers
from cbp_gym.declared.answers import AnswerError, refusal, shown
from cbp_gym.errors import InputError
from cbp_gym.model.tables import switch_settings
from cbp_gym.system import System

MAX_STATES = 1_000_000
MAX_TRANSITIONS = 10_000_000  # Jumps, ticks and settings of the switches, over all states
_MAX_STATE_BYTES = 1_000_000_000  # Of all states together
_SIZED_EVERY = 256  # The size of one state in this many stands for theirs.
_PROBABILITY_ROUNDING = 2e-7  # They may be float32.


def is_declared(system: System, method: str) -> bool:
    """Whether the system has a method of its own in place of the default."""
    return getattr(type(system), method) is not getattr(System, method)


class StateSearch:
    """Numbers the states in the order in which it finds them.

    Attributes:
        states: All that are reachable. A jump of intensity 0 reaches nothing.
        numbers: The inverse of `states`.
    """

    def __init__(self, system: System, machines: int, switches: int) -> None:
        self.states: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self._system = system
        self._sources = machines + 1
        self._settings = 2**switches
        self._transitions = 0
        self._state_bytes = 0
        self._starts: dict[int, float] = {}
        self._jump_ends = array("q", [0])
        self._jump_targets = array("q")
        self._jump_intensities = array("d")
        self._moves = {"switch": (array("d"), array("q")), "tick": (array("d"), array("q"))}

        self._ask(self._add_starts, "starts", ())
        questions: list[tuple[Callable[[str, Any], None], str, tuple[Any, ...]]] = [
            *((self._add_jumps, "shocks", (machine,)) for machine in range(machines)),
            (self._add_jumps, "events", ()),
        ]
        if is_declared(system, "switch"):
            questions += [(self._add_move, "switch", (tuple(on),)) for on in switch_settings(switches).tolist()]
        if is_declared(system, "tick"):
            questions.append((self._add_move, "tick", ()))
        for state in self.states:  # The list grows meanwhile.
            for add, method, others in questions:
                self._ask(add, method, (state, *others))

    def _ask(self, add: Callable[[str, Any], None], method: str, arguments: tuple[Any, ...]) -> None:
        try:
            add(method, getattr(self._system, method)(*arguments))
        except Exception as error:
            cause = None if isinstance(error, AnswerError) else error
            raise refusal(self._system, method, arguments, error) from cause

    def _add_starts(self, method: str, answer: Any) -> None:
        for each in answers.pairs("a probability", answer):
            self._count_transition()
            given, state = answers.pair("a probability", each)
            probability = answers.number(f"the state {shown(state)} the probability", given, 0)
            if probability > 0:
                number = self._number(state)
                self._starts[number] = self._starts.get(number, 0.0) + probability
        total = sum(self._starts.values())
        if abs(total - 1) > _PROBABILITY_ROUNDING:
            states = [self.states[number] for number in list(self._starts)[:5]]
            raise AnswerError(
                f"gives probabilities that add up to {total:.12g}, for {shown(states)}. They must add up to 1."
            )

    def _add_jumps(self, method: str, answer: Any) -> None:
        for each in answers.pairs("an intensity", answer):
            self._count_transition()
            given, target = answers.pair("an intensity", each)
            intensity = answers.number("the intensity", given, 0)
            if intensity > 0:
                self._jump_targets.append(self._number(target))
                self._jump_intensities.append(intensity)
        self._jump_ends.append(len(self._jump_targets))

    def _add_move(self, method: str, answer: Any) -> None:
        self._count_transition()
        cost, target = answers.pair("a cost", answer)
        costs, targets = self._moves[method]
        costs.append(answers.number("the cost", cost))
        targets.append(self._number(target))

    def _count_transition(self) -> None:
        self._transitions += 1
        if self._transitions > MAX_TRANSITIONS:
            raise AnswerError(
                f"takes the system over the limit of {MAX_TRANSITIONS:,} transitions, after {len(self.states):,} "
                f"states of the {MAX_STATES:,} allowed. Bound every part of the state, and use fewer jumps or switches."
            )

    def _number(self, state: Any) -> int:
        try:
            number = self.numbers.setdefault(state, len(self.states))
        except TypeError as error:
            raise AnswerError(
                f"gives the state {shown(state)}, which cannot be hashed ({error}). Use numbers, text, tuples or "
                "frozen dataclasses."
            ) from None
        if number == len(self.states):
            self.states.append(state)
            if number % _SIZED_EVERY == 0 or number == MAX_STATES:
                self._check_size(state)
        return number

    def _check_size(self, latest: Any) -> None:
        remedy = f"Bound every part of the state. The latest is {shown(latest)}."
        if len(self.states) > MAX_STATES:
            raise AnswerError(f"takes the system over the limit of {MAX_STATES:,} states. {remedy}")
        self._state_bytes += _SIZED_EVERY * _bytes_of(latest)
        if self._state_bytes > _MAX_STATE_BYTES:
            raise AnswerError(f"takes the system's {len(self.states):,} states over the limit of 1 GB. {remedy}")

    def start_probabilities(self) -> Array:
        probabilities = np.zeros(len(self.states))
        probabilities[list(self._starts)] = list(self._starts.values())
        return np.asarray(probabilities / probabilities.sum())

    def jumps(self) -> dict[str, Array]:
        """The four fields of `Tables` that describe the jumps."""
        counts = np.diff(self._jump_ends).reshape(-1, self._sources)
        if not counts[:, -1].any():  # There are no events.
            counts = counts[:, :-1]
        groups = np.repeat(np.arange(counts.size), counts.ravel())
        intensities = np.array(self._jump_intensities)
        totals = np.bincount(groups, intensities, minlength=counts.size).astype(float)
        return {
            "intensities": totals.reshape(counts.shape),
            "first_jump": np.concatenate([[0], counts.cumsum()]),
            "jump_targets": np.array(self._jump_targets, np.int64),
            "jump_probabilities": intensities / totals[groups],
        }

    def moves(self, method: str) -> tuple[Array, Array]:
        """The costs and the next states of "switch", shape (states, settings), or of "tick", shape (states,)."""
        states = len(self.states)
        costs, targets = self._moves[method]
        if not is_declared(self._system, method):
            if method == "switch" and self._settings > 1:
                raise InputError(f"{type(self._system).__name__} has switches, and no method switch that reads them.")
            costs, targets = np.zeros(states), np.arange(states)  # type: ignore[assignment]
        shape = (states, self._settings) if method == "switch" else (states,)
        return np.array(costs, float).reshape(shape), np.array(targets, np.int64).reshape(shape)


def _bytes_of(state: Any) -> int:
    """The memory of a state's containers and long texts. Short values are mostly shared with other states."""
    total = 0
    parts = [state]
    while parts:
        part = parts.pop()
        size = sys.getsizeof(part)
        if isinstance(part, tuple | frozenset):
            parts.extend(part)
        elif dataclasses.is_dataclass(part):
            parts.extend(getattr(part, field.name, None) for field in dataclasses.fields(part))
        elif size < 100:
            continue
        total += size
    return total
