"""A policy on a declared system, as maps of its rate and its switches over some states and the time."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from cbp_baselines.report.plots import literal
from cbp_gym.arrays import Array
from cbp_gym.declared.pictures import UNREACHABLE, StateMap, evenly_spread
from cbp_gym.declared.problem import DeclaredProblem
from cbp_gym.envs.drawing import SWITCH_MARKERS
from cbp_gym.model.state import State
from cbp_gym.model.tables import effective_switches

_FEWEST_TIMES = 120  # Columns of a map
_MOST_COLUMNS = 2  # Of maps in a figure
_MAP_WIDTH = 4.2  # inches
_MAP_HEIGHT = 2.9
_LINE_HEIGHT = 0.13  # Where each line has a label
_LABEL_WIDTH = 1.8
_MOST_LEVEL_TICKS = 11
_LONGEST_LABEL = 44


class Decisions(Protocol):
    """A policy or a solution, as a function of the state."""

    def rates(self, state: State) -> Array: ...

    def switches(self, state: State) -> Array: ...


@dataclass(frozen=True, eq=False)
class MappedPolicy:
    """What a policy does in the states of one map.

    Attributes:
        states: Which those are.
        time_left: Shape (times,).
        rates: The first machine's between decision times, as it is applied. NaN where there is no state.
            Shape (lines, times).
        switches: Whether each is on at a decision time, and has an effect. Shape (lines, intervals, switches).
    """

    states: StateMap
    time_left: Array
    rates: Array
    switches: Array


def map_policy(problem: DeclaredProblem, policy: Decisions) -> list[MappedPolicy]:
    return [_mapped(problem, policy, states) for states in problem.state_maps()]


def _mapped(problem: DeclaredProblem, policy: Decisions, states: StateMap) -> MappedPolicy:
    lines, intervals = states.numbers.shape
    exists = states.numbers != UNREACHABLE
    numbers = np.where(exists, states.numbers, 0)
    start = problem.horizon - states.first_interval * problem.interval

    def states_at(numbers: Array, time_left: Array, at_decision: bool) -> State:
        return problem.numbered_states(numbers.ravel(), np.tile(time_left, lines), np.full(numbers.size, at_decision))

    times_an_interval = -(-_FEWEST_TIMES // intervals)
    time_left = start - problem.interval * (np.arange(intervals * times_an_interval) + 0.5) / times_an_interval
    between = states_at(numbers.repeat(times_an_interval, axis=1), time_left, at_decision=False)
    rates = np.minimum(policy.rates(between), problem.rate_limits(between))[:, 0].reshape(lines, -1)
    rates[~exists.repeat(times_an_interval, axis=1)] = np.nan

    deciding = states_at(numbers, start - problem.interval * np.arange(intervals), at_decision=True)
    settings = (policy.switches(deciding) > 0.5) @ 2 ** np.arange(problem.n_switches)
    switches = effective_switches(problem.tables, numbers, settings.reshape(lines, intervals))
    return MappedPolicy(states, time_left, rates, switches & exists[..., None])


def maps_figure(problem: DeclaredProblem, name: str, maps: list[MappedPolicy]) -> Figure:
    """One policy's maps. Time runs to the right, towards the horizon."""
    columns = min(len(maps), _MOST_COLUMNS)
    rows = -(-len(maps) // columns)
    labelled_lines = max(len(each.states.labels) * (each.states.levels is None) for each in maps)
    width = _MAP_WIDTH * columns + _LABEL_WIDTH * bool(labelled_lines)
    height = max(_MAP_HEIGHT, 1 + _LINE_HEIGHT * labelled_lines) * rows + 0.6
    figure = Figure(figsize=(width, height), layout="constrained")

    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(maps))]
    for axis, mapped in zip(axes, maps, strict=True):
        image = _draw(axis, problem, mapped)
    figure.colorbar(image, ax=axes, label="rate", aspect=20 * rows)
    figure.suptitle(literal(name))
    if problem.n_switches:
        handles, labels = axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, fontsize="small", loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw(axis: Axes, problem: DeclaredProblem, mapped: MappedPolicy) -> AxesImage:
    states = mapped.states
    lines, intervals = states.numbers.shape
    start = problem.horizon - states.first_interval * problem.interval
    extent = (start, start - intervals * problem.interval, -0.5, lines - 0.5)
    look = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    image = axis.imshow(mapped.rates, extent=extent, vmin=0, vmax=problem.max_rate, **look)  # type: ignore[arg-type]
    axis.set_xlabel("time left")
    axis.set_title(states.title.replace("; ", "\n"), fontsize="medium")
    if states.levels is None:
        labels = [each if len(each) <= _LONGEST_LABEL else f"{each[: _LONGEST_LABEL - 1]}…" for each in states.labels]
        axis.set_yticks(range(lines), labels, fontsize="x-small", parse_math=False)
    else:
        ticks = evenly_spread(lines, _MOST_LEVEL_TICKS)
        axis.set_yticks(ticks, states.levels[ticks])
        axis.set_ylabel("wear level")

    for switch, name in enumerate(problem.switch_names):
        marked_lines, marked_intervals = np.nonzero(mapped.switches[..., switch])
        # Each switch has a place of its own within the interval that begins at its decision time.
        time_left = start - (marked_intervals + (switch + 0.5) / problem.n_switches) * problem.interval
        marker = SWITCH_MARKERS[switch % len(SWITCH_MARKERS)]
        style = {"color": "white", "markeredgecolor": "black", "markeredgewidth": 0.4, "markersize": 4}
        axis.plot(time_left, marked_lines, marker, label=name, **style)  # type: ignore[arg-type]
    return image
