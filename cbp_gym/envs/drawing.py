"""An episode as a picture: the state and the rates over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from cbp_gym.arrays import Array
from cbp_gym.declared.pictures import StatePanel
from cbp_gym.declared.problem import DeclaredProblem
from cbp_gym.envs.episode import Episode
from cbp_gym.model.problem import Problem
from cbp_gym.model.tables import effective_switches

SWITCH_MARKERS = "v^sDo"
_SPAN_STYLES: tuple[dict[str, Any], ...] = ({"alpha": 0.15}, {"alpha": 0.45, "hatch": "////"})


def episode_image(episode: Episode) -> Array:
    """The picture as RGB values, shape (height, width, 3)."""
    figure = Figure(figsize=(6.4, 4.8), dpi=100)
    room_for_legends = {} if episode.problem.has_levels else {"top": 0.92, "hspace": 0.3}
    figure.subplots_adjust(**{"left": 0.12, "right": 0.97, "top": 0.97, "bottom": 0.1} | room_for_legends)
    axes = list(figure.subplots(episode_panels(episode.problem), 1, sharex=True, squeeze=False).flat)
    draw_episode(axes, episode)
    canvas: Any = FigureCanvasAgg(figure)  # type: ignore[no-untyped-call,unused-ignore]
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def episode_panels(problem: Problem) -> int:
    """How many axes `draw_episode` needs."""
    state_panels = len(problem.state_panels()) if isinstance(problem, DeclaredProblem) else 1
    return state_panels + 1 + (problem.shared_demand is not None)


def draw_episode(axes: list[Axes], episode: Episode, **style: Any) -> None:
    """Draw the state, the rates and, for a fleet, the total against the demand, on an axis each."""
    problem = episode.problem
    lines = {"linewidth": 1.6 if problem.machines <= 10 else 0.5, **style}
    if isinstance(problem, DeclaredProblem):
        panels = problem.state_panels()
        for axis, panel in zip(axes, panels, strict=False):
            _draw_panel(axis, panel, episode)
        if episode.reading is not None:
            axes[0].plot(episode.time, episode.reading, ".", color="0.15", label="reading")
            _add_legend(axes[0])
        rate_axis = axes[len(panels)]
        _draw_switches(rate_axis, problem, episode)
    else:
        level_axis, rate_axis = axes[:2]
        level_axis.step(episode.time, episode.level, where="post", **lines)
        level_axis.axhline(problem.failure_level, color="0.4", linestyle=":")
        level_axis.set(ylabel="wear level", ylim=(-0.03 * problem.failure_level, 1.07 * problem.failure_level))
    held = episode.rate.copy()
    if len(held) > 1:
        held[0] = held[1]  # No rate led up to the start, so the line begins at the first step's.
    rate_axis.step(episode.time, held, where="pre", **lines)
    rate_axis.set(ylabel="rate", ylim=(-0.05 * problem.max_rate, 1.05 * problem.max_rate))
    if problem.shared_demand is not None:
        total_axis = axes[-1]
        top = max(problem.shared_demand, problem.machines * problem.max_rate)
        total_axis.step(episode.time, held.sum(axis=1), where="pre", **{"color": "black", **style})
        total_axis.axhline(problem.shared_demand, color="0.4", linestyle=":")
        total_axis.set(ylabel="total rate\n(dots: demand)", ylim=(-0.05 * top, 1.05 * top))
    axes[-1].set(xlabel="time", xlim=(0, problem.horizon))


def _held_states(episode: Episode) -> Array:
    """The state from each entry's time on, once the switches are set."""
    assert episode.number is not None
    assert episode.setting is not None
    states = episode.number[:-1]
    settings = episode.setting[1:]
    switched = np.where(settings > 0, episode.problem.tables.switch_targets[states, settings], states)
    return np.append(switched, episode.number[-1])


def _draw_panel(axis: Axes, panel: StatePanel, episode: Episode) -> None:
    states = _held_states(episode)
    low = float(panel.values.min(initial=0))
    high = float(panel.values.max(initial=low + 1e-9))
    for line, values in enumerate(panel.values[states].T):
        name = panel.names[line] if panel.names else None
        (drawn,) = axis.step(episode.time, values, where="post", linewidth=1.6, alpha=0.85, label=name)
        for (span, is_in_span), style in zip(panel.spans.items(), _SPAN_STYLES, strict=False):
            heights = np.where(is_in_span[states, line], values, low)
            if is_in_span[:, line].any():
                shade = {"facecolor": drawn.get_color(), "linewidth": 0, "label": None if line else span, **style}
                axis.fill_between(episode.time, low, heights, step="post", **shade)
    if panel.limit is not None:
        axis.axhline(panel.limit, color="0.4", linestyle=":")
    margin = 0.05 * (high - low)
    axis.set(ylabel=panel.label, ylim=(low - margin, high + margin))
    _add_legend(axis)


def _draw_switches(axis: Axes, problem: DeclaredProblem, episode: Episode) -> None:
    """Mark the decision times at which each switch was on, and had an effect."""
    assert episode.number is not None
    assert episode.setting is not None
    are_on = effective_switches(problem.tables, episode.number[:-1], episode.setting[1:])
    for switch, name in enumerate(problem.switch_names):
        times = episode.time[:-1][are_on[:, switch]]
        height = np.full(times.size, 0.08 * switch * problem.max_rate)
        axis.plot(times, height, SWITCH_MARKERS[switch % len(SWITCH_MARKERS)], color="0.15", markersize=4, label=name)
    _add_legend(axis)


def _add_legend(axis: Axes) -> None:
    """Above the axis, where it hides no line. A user's names are shown as they are."""
    labels = axis.get_legend_handles_labels()[1]
    if labels:
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "borderpad": 0.1}
        for text in axis.legend(fontsize="x-small", ncols=min(len(labels), 5), frameon=False, **place).get_texts():
            text.set_parse_math(False)
