"""What pictures show of a system's states: a map of a policy, or a panel of an episode."""

from dataclasses import dataclass, field

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared.graph import StateGraph

UNREACHABLE = -1
_MOST_LINES = 40
_MOST_ENTRIES = 10


@dataclass(frozen=True, eq=False)
class StateMap:
    """The states of one picture, which has time across and a line for each of some states.

    Attributes:
        title: What its states have in common, if anything.
        numbers: Each line's state in each interval, or `UNREACHABLE`. Shape (lines, intervals).
        levels: The wear level of each line, or None where `labels` name them.
        labels: What each line stands for.
        first_interval: Where the picture begins.
    """

    title: str
    numbers: Array
    levels: Array | None
    labels: list[str]
    first_interval: int = 0


@dataclass(frozen=True, eq=False)
class StatePanel:
    """Numbers of the state that the picture of an episode draws over time, on one axis.

    Attributes:
        label: The axis's.
        names: Each line's, or none if they need no legend.
        values: Shape (states, lines).
        limit: A value to mark, if any.
        spans: By name, where a line is in a condition that is drawn as a band around it. Shape (states, lines).
    """

    label: str
    names: list[str]
    values: Array
    limit: float | None = None
    spans: dict[str, Array] = field(default_factory=dict)


def panel_of_observations(graph: StateGraph) -> StatePanel:
    return StatePanel("observation", list(graph.entry_names[:_MOST_ENTRIES]), graph.observations[:, :_MOST_ENTRIES])


def sorted_numbers(graph: StateGraph) -> Array:
    """The states by their observations, with the first entry running fastest."""
    entries = graph.observations
    return np.asarray(np.lexsort(entries.T)) if entries.shape[1] else np.arange(len(graph.states))


def evenly_spread(size: int, most: int) -> Array:
    """Up to `most` of the indices below `size`, from the first to the last."""
    return np.unique(np.linspace(0, size - 1, most).round().astype(np.int64))


def map_of_all_states(graph: StateGraph, intervals: int) -> StateMap:
    """Or of a sample, if they are many."""
    numbers = sorted_numbers(graph)[evenly_spread(len(graph.states), _MOST_LINES)]
    labels = [repr(graph.states[number]) for number in numbers]
    return StateMap("", np.repeat(numbers[:, None], intervals, axis=1), None, labels)
