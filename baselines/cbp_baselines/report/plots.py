"""The figures that the commands, the report and the studies share."""

import io
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from cbp_baselines.interval.search import Interval
from cbp_baselines.report.policy_grid import PolicyGrid
from cbp_baselines.report.risk_front import RiskFront
from cbp_baselines.scoring.regret import RegretMap
from cbp_gym.arrays import Array
from cbp_gym.envs.drawing import draw_episode, episode_panels
from cbp_gym.envs.episode import Episode
from cbp_gym.model.problem import Problem

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv"
_PANEL_WIDTH = 4.2  # inches
_PANEL_HEIGHT = 3.2
_ROOM_FOR_A_LEGEND = 20  # points
_LONGEST_LABEL = 22
_SMALLEST_GAP = 1e-3  # per cent, where a logarithmic axis stops


def literal(text: str) -> str:
    """A user's text as Matplotlib shows it unchanged: no formula between dollars, and not hidden from legends."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def panels(rows: int = 1, columns: int = 1, height: float = _PANEL_HEIGHT, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, line by line. `sharing` takes Matplotlib's `sharex` and `sharey`."""
    figure = Figure(figsize=(_PANEL_WIDTH * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)


def to_png(figure: Figure, dpi: int = 150) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def _draw_map(axis: Axes, cells: Array, horizon: float, label: str, levels: int, **colours: Any) -> None:
    """Draw `cells`, which has a line a level and a column a time, from the whole horizon left down to none."""
    image = axis.imshow(
        cells,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(horizon, 0, -0.5, levels - 0.5),
        **colours,
    )
    axis.set(xlabel="time left", ylabel="wear level")
    axis.yaxis.set_major_locator(MaxNLocator(integer=True))
    assert axis.figure is not None
    axis.figure.colorbar(image, ax=axis, label=label)


def policy_figure(grids: Mapping[str, PolicyGrid]) -> Figure:
    """Each policy's rate by level and time, side by side. Time runs to the right, towards the maintenance."""
    figure, axes = panels(1, len(grids))
    for axis, (name, grid) in zip(axes, grids.items(), strict=True):
        problem = grid.problem
        _draw_map(axis, grid.rates, problem.horizon, "rate", problem.failure_level, vmin=0, vmax=problem.max_rate)
        axis.set_title(literal(name))
    return figure


def regret_figure(name: str, found: RegretMap) -> Figure:
    """The regret of each cell, signed by whether the policy runs too fast or too slow there."""
    figure, (axis,) = panels()
    signed = found.regret.clip(0) * np.sign(np.nan_to_num(found.excess_rate))
    largest = float(np.abs(signed).max()) or 1.0
    label = "too slow ← profit lost → too fast"
    _draw_map(axis, signed, found.time_left[0], label, len(signed), cmap="RdBu_r", vmin=-largest, vmax=largest)
    axis.set_title(f"{literal(name)}: regret {found.total:.3g}")
    return figure


def risk_figure(front: RiskFront, policies: Mapping[str, tuple[float, float]]) -> Figure:
    """The front of profit against risk and its cap, with each policy's pair of risk and profit."""
    figure, (axis,) = panels(height=3.8)
    span = 100 * front.risks[-1]
    cap = 100 * front.cap
    axis.plot(100 * front.risks, front.profits, color="0.2", label="the optimum at each risk")
    axis.axvline(cap, color="0.4", linestyle="--", linewidth=1, label=f"the cap, {cap:.4g}%")
    axis.axvspan(cap, span, color="0.93", zorder=0)
    for (name, (risk, profit)), colour, marker in zip(policies.items(), cycle(COLOURS), cycle(_MARKERS)):
        axis.plot(100 * risk, profit, marker, color=colour, alpha=0.85, clip_on=False, label=literal(name))
    axis.set(xlabel="probability of failure (%)", ylabel="expected profit", xlim=(-0.02 * span, span))
    figure.legend(fontsize="small", loc="outside upper center", ncols=2, frameon=False)
    return figure


def training_figure(
    curves: Mapping[str, Sequence[tuple[int, float]]], floors: Mapping[str, float], label: str
) -> Figure:
    """Gaps over training, from pairs of steps and gap. `floors` are the references' gaps, drawn as level lines."""
    figure, (axis,) = panels()
    for number, (name, points) in enumerate(curves.items()):
        steps, gaps = np.array(points).T
        axis.plot(
            steps / 1e6, gaps.clip(_SMALLEST_GAP), marker=".", color=COLOURS[number % len(COLOURS)], label=literal(name)
        )
    for (name, gap), style in zip(floors.items(), ("--", ":", "-."), strict=False):
        axis.axhline(max(gap, _SMALLEST_GAP), color="0.3", linestyle=style, linewidth=1, label=literal(name))
    axis.set(xlabel="training steps (millions)", ylabel=label, yscale="log")
    figure.legend(fontsize="small", loc="outside upper center", ncols=2, frameon=False)
    return figure


def learning_curves_figure(curves: Mapping[str, Sequence[Array]], title: str) -> Figure:
    """Each learner's median gap and its range. A run's curve has a line of steps and gap for each point."""
    figure, (axis,) = panels(height=3.6)
    for (name, runs), colour, marker in zip(curves.items(), cycle(COLOURS), cycle(_MARKERS)):
        if not runs:
            continue
        # Runs may report at different steps. They are joined from where all have begun.
        steps = np.unique(np.concatenate([run[:, 0] for run in runs]))
        steps = steps[steps >= max(run[0, 0] for run in runs)]
        gaps = np.exp([np.interp(steps, run[:, 0], np.log(run[:, 1].clip(_SMALLEST_GAP))) for run in runs])
        label = literal(name if len(name) <= _LONGEST_LABEL else f"…{name[1 - _LONGEST_LABEL :]}")
        axis.fill_between(steps / 1e6, gaps.min(axis=0), gaps.max(axis=0), color=colour, alpha=0.2, linewidth=0)
        axis.plot(steps / 1e6, np.median(gaps, axis=0), color=colour, marker=marker, markevery=[-1], label=label)
    axis.set(xlabel="training steps (millions)", ylabel="gap (%)", yscale="log", title=literal(title))
    figure.legend(fontsize="small", loc="outside lower center", ncols=3, frameon=False)
    return figure


def has_many_lines(problem: Problem) -> bool:
    """Whether one episode's lines fill a figure, as those of a fleet or of a declared system's entries do."""
    return bool(problem.machine_shape) or not problem.has_levels


def paths_figure(problem: Problem, episodes: Mapping[str, Episode], title: str = "") -> Figure:
    """Episodes on shared axes, with a colour a policy. One episode of a fleet has a colour a machine."""
    figure, axes = panels(episode_panels(problem), height=1.7, sharex=True)
    if has_many_lines(problem) and len(episodes) == 1:
        for axis in axes:
            axis.set_prop_cycle(color=COLOURS)
        draw_episode(axes, *episodes.values())
        if problem.has_levels and problem.machines <= 4:
            names = [f"machine {i} (base rate {rate:g})" for i, rate in enumerate(problem.base_rates)]
            axes[0].legend(axes[0].lines[: problem.machines], names, fontsize="x-small", loc="best")
    else:
        for number, (name, episode) in enumerate(episodes.items()):
            draw_episode(axes, episode, color=COLOURS[number % len(COLOURS)], label=literal(name), alpha=0.85)
        if len(episodes) > 1:
            figure.legend(
                *axes[0].get_legend_handles_labels(),
                fontsize="small",
                loc="outside lower center",
                ncols=3,
                frameon=False,
            )
    axes[0].set_title(literal(title), pad=None if problem.has_levels else _ROOM_FOR_A_LEGEND)
    return figure


def posterior_figure(problem: Problem, episode: Episode, base_rate: float, title: str) -> Figure:
    """The posterior of an unknown base rate along one episode, beside the true `base_rate`."""
    assert problem.prior is not None
    figure, (axis,) = panels()
    shape = problem.prior.shape + episode.level[:, 0]
    rate = problem.prior.rate + episode.exposure
    low, high = (special.gammaincinv(shape, share) / rate for share in (0.05, 0.95))
    axis.fill_between(episode.time, low, high, step="post", alpha=0.2, color=COLOURS[0], label="90% interval")
    axis.step(episode.time, shape / rate, where="post", color=COLOURS[0], label="posterior mean")
    axis.axhline(base_rate, color=COLOURS[1], linestyle="--", label="true rate")
    axis.set(xlabel="time", ylabel="base rate", xlim=(0, problem.horizon), ylim=(0, None), title=literal(title))
    axis.legend(fontsize="small")
    return figure


def draw_profit_rate(axis: Axes, found: Interval) -> None:
    """The profit rate by interval, with the best and the age-based interval marked."""
    rates = found.profit_rates
    axis.plot(found.horizons, rates, color=COLOURS[0])
    marks = {
        "best": (found.horizon, found.profit_rate),
        "sequential": (found.sequential_horizon, found.sequential_profit_rate),
    }
    for (name, (horizon, rate)), colour in zip(marks.items(), COLOURS[1:], strict=False):
        if horizon is not None:
            axis.axvline(horizon, color=colour, linestyle="--", label=f"{name}: {horizon:.4g}, earning {rate:.4g}")
    # The rate falls without bound towards interval 0, so the view keeps to the part that matters.
    low = float(rates[found.horizons >= found.horizons[-1] / 12].min())
    high = float(rates.max())
    margin = 0.15 * (high - low) or 1.0
    axis.set(
        xlabel="maintenance interval",
        ylabel="profit per unit of time",
        xlim=(0, None),
        ylim=(low - margin, high + margin),
    )
    if axis.get_legend_handles_labels()[0]:
        axis.legend(fontsize="small", loc="lower right")


def interval_figure(found: Interval) -> Figure:
    figure, (axis,) = panels()
    draw_profit_rate(axis, found)
    title = f"A reading every {found.inspect_every:.4g}" if found.inspect_every else "Continuous monitoring"
    axis.set_title(title if found.trusted else f"{title}: do not trust the fit", fontsize="medium")
    return figure
