"""Episodes as pictures: the state and the rate over time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.errors import EpisodeOverError, InputError, unknown_name
from cbp_gym.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SWITCH_MARKERS = "v^sDo"
_MOST_NAMED_ENTRIES = 10

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 8}


def check_render_mode(render_mode: str | None) -> None:
    if render_mode in ("human", "rgb_array_list"):
        raise InputError(
            f'The render_mode {render_mode!r} works for one env from gymnasium.make, and not here. Use "rgb_array".'
        )
    if render_mode not in (None, *RENDER_METADATA["render_modes"]):
        raise unknown_name("render_mode", render_mode, RENDER_METADATA["render_modes"])


@dataclass(frozen=True)
class Episode:
    """An entry for the start and one for each step.

    Attributes:
        time: The time since the horizon began, shape (entries,).
        level: Shape (entries, machines).
        rate: Shape (entries, machines). `rate[k]` held from `time[k − 1]` to `time[k]`.
        exposure: Shape (entries,).
        problem: What was played. Of a list of contexts, that one.
        number: For a declared system, the state's, shape (entries,).
        setting: For a declared system, that of the switches which were read at `time[k − 1]`, or else 0.
    """

    time: Array
    level: Array
    rate: Array
    exposure: Array
    problem: Problem
    number: Array | None = None
    setting: Array | None = None


class Recorder:
    """The running episode of each row of a batch."""

    def __init__(self, problem: Problem, rows: int) -> None:
        self._problems = [problem] * rows
        self._steps: list[list[tuple[Any, ...]]] = [[] for _ in range(rows)]

    @classmethod
    def for_mode(cls, render_mode: str | None, problem: Problem, rows: int) -> "Recorder | None":
        """A recorder if the env is to be rendered. Otherwise nothing is kept, which is faster."""
        check_render_mode(render_mode)
        return cls(problem, rows) if render_mode else None

    def record(self, batch: Batch, restarted: Array | None = None, rows: Array | None = None) -> None:
        """Add the state of each row, or of those masked by `rows`. The `restarted` ones begin a new record."""
        lines = batch.stepper.drawn_lines(batch.reals, batch.counts, batch.rows)
        for row, steps in enumerate(self._steps):
            if rows is not None and not rows[row]:
                continue
            if restarted is not None and restarted[row]:
                steps.clear()
                self._problems[row] = batch.problem.in_context(batch.context[row])
            time = batch.problem.horizon - batch.time_left[row]
            shared = (time, batch.level[row].copy(), batch.rate[row].copy(), batch.exposure[row])
            steps.append((*shared, *(line[row] for line in lines)))

    def episode(self, row: int) -> Episode:
        if not self._steps[row]:
            raise EpisodeOverError("There is nothing to render yet. Call reset() first.")
        columns = zip(*self._steps[row], strict=True)
        time, level, rate, exposure, *others = map(np.array, columns)
        return Episode(time, level, rate, exposure, self._problems[row], *others)

    def frame(self, row: int) -> Array:
        """One row's episode so far, as an RGB image."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        figure.subplots_adjust(left=0.12, right=0.97, top=0.97, bottom=0.1)
        episode = self.episode(row)
        axes = list(figure.subplots(episode_panels(episode.problem), 1, sharex=True, squeeze=False).flat)
        draw_episode(axes, episode)
        canvas: Any = FigureCanvasAgg(figure)  # type: ignore[no-untyped-call,unused-ignore]
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()


def episode_panels(problem: Problem) -> int:
    """How many axes `draw_episode` needs."""
    return 2 if problem.shared_demand is None else 3


def draw_episode(axes: "list[Axes]", episode: Episode, **style: Any) -> None:
    """Draw the levels, the rates and, for a fleet, the total against the demand, on an axis each."""
    problem = episode.problem
    lines = {"linewidth": 1.6 if problem.machines <= 10 else 0.5, **style}
    level_axis, rate_axis = axes[:2]
    if problem.has_levels:
        level_axis.step(episode.time, episode.level, where="post", **lines)
        level_axis.axhline(problem.failure_level, color="0.4", linestyle=":")
        level_axis.set(ylabel="wear level", ylim=(-0.03 * problem.failure_level, 1.07 * problem.failure_level))
    else:
        _draw_entries(level_axis, episode)
        _draw_switches(rate_axis, episode)
    held = episode.rate.copy()
    if len(held) > 1:
        held[0] = held[1]  # No rate led up to the start, so the line begins at the first step's.
    rate_axis.step(episode.time, held, where="pre", **lines)
    rate_axis.set(ylabel="rate", ylim=(-0.05 * problem.max_rate, 1.05 * problem.max_rate))
    if problem.shared_demand is not None:
        total_axis = axes[2]
        top = max(problem.shared_demand, problem.machines * problem.max_rate)
        total_axis.step(episode.time, held.sum(axis=1), where="pre", **{"color": "black", **style})
        total_axis.axhline(problem.shared_demand, color="0.4", linestyle=":")
        total_axis.set(ylabel="total rate\n(dots: demand)", ylim=(-0.05 * top, 1.05 * top))
    axes[-1].set(xlabel="time", xlim=(0, problem.horizon))


def _draw_entries(axis: "Axes", episode: Episode) -> None:
    """A declared system's state, as its `observe` shows it."""
    problem: Any = episode.problem
    names = problem.graph.entry_names[:_MOST_NAMED_ENTRIES]
    for name, entries in zip(names, problem.graph.observations[episode.number].T, strict=False):
        axis.step(episode.time, entries, where="post", linewidth=1.6, alpha=0.85, label=name)
    axis.set(ylabel="observation", ylim=(-1.1, 1.1))
    if names:
        for text in axis.legend(fontsize="x-small", loc="best", ncols=min(len(names), 5)).get_texts():
            text.set_parse_math(False)


def _draw_switches(axis: "Axes", episode: Episode) -> None:
    """Mark the decision times at which each switch was on."""
    assert episode.setting is not None
    for switch in range(episode.problem.n_switches):
        times = episode.time[:-1][(episode.setting[1:] >> switch) & 1 == 1]
        height = np.full(times.size, 0.08 * switch * episode.problem.max_rate)
        marker = SWITCH_MARKERS[switch % len(SWITCH_MARKERS)]
        axis.plot(times, height, marker, color="0.15", markersize=4, label=f"switch {switch} on")
    if episode.problem.n_switches:
        axis.legend(fontsize="x-small", loc="best")
