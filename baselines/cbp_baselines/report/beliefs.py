"""Episodes under noisy readings: the true level and the readings, over the exact belief."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from cbp_baselines.noisy.beliefs import true_beliefs
from cbp_baselines.report.plots import COLOURS, literal
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.episodes import play_out
from cbp_baselines.scoring.sampled.simulation import scoring_batch
from cbp_gym.arrays import Array
from cbp_gym.maintenance.noisy import NoisyMachine
from cbp_gym.model.spaces import action_shape

_EPISODE_WIDTH = 3.1  # inches
_HEIGHT = 3.9


@dataclass(frozen=True, eq=False)
class BeliefPath:
    """One episode at its decision times and at the horizon.

    Attributes:
        time: Shape (times,).
        levels: The true ones, shape (times,).
        readings: Shape (times,).
        beliefs: Shape (times, levels).
        rates: As each interval begins, shape (times − 1,).
    """

    time: Array
    levels: Array
    readings: Array
    beliefs: Array
    rates: Array


def belief_paths(adapted: AdaptedPolicy, count: int, seed: int) -> list[BeliefPath]:
    """One seed gives common random numbers."""
    problem = adapted.problem
    assert isinstance(problem, NoisyMachine)
    batch = scoring_batch(problem, count, seed)
    observations = [batch.reset()]
    states = [problem.state_numbers(batch.state())]
    actions = []
    rates = []
    for _, taken, latest in play_out(adapted.act, batch, observations[0]):
        observations.append(latest)
        states.append(problem.state_numbers(batch.state()))
        actions.append(taken.reshape(count, *action_shape(problem)))
        rates.append(batch.rate[:, 0].copy())

    histories = np.stack(observations, axis=1)
    beliefs = true_beliefs(problem, histories, np.stack(actions, axis=1))
    levels = problem.gauge.levels[np.transpose(states)]
    time = problem.interval * np.arange(len(observations))
    return [
        BeliefPath(time, levels[row], problem.gauge.readings(histories[row]), beliefs[row], np.array(rates)[:, row])
        for row in range(count)
    ]


def beliefs_figure(problem: NoisyMachine, name: str, paths: list[BeliefPath]) -> Figure:
    """A column an episode, with the rate under the belief."""
    figure = Figure(figsize=(_EPISODE_WIDTH * len(paths), _HEIGHT), layout="constrained")
    upper, lower = figure.subplots(2, len(paths), sharex=True, sharey="row", height_ratios=(3, 1), squeeze=False)
    for level_axis, rate_axis, path in zip(upper, lower, paths, strict=True):
        image = _draw_belief(level_axis, problem, path)
        rate_axis.stairs(path.rates, path.time, baseline=None, color=COLOURS[0], linewidth=1.5)
        rate_axis.set(xlabel="time", ylim=(-0.08 * problem.max_rate, 1.08 * problem.max_rate))
    upper[0].set_ylabel("wear level")
    lower[0].set_ylabel("rate")
    figure.colorbar(image, ax=upper, label="belief")
    figure.legend(*upper[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(literal(name))
    return figure


def _draw_belief(axis: Axes, problem: NoisyMachine, path: BeliefPath) -> AxesImage:
    margin = problem.interval / 2
    extent = (-margin, problem.horizon + margin, -0.5, problem.system.failure_level + 0.5)
    image = axis.imshow(path.beliefs.T, "Blues", origin="lower", aspect="auto", extent=extent, vmin=0, vmax=1)
    axis.plot(path.time, path.levels, drawstyle="steps-mid", color=COLOURS[1], label="true level")
    axis.plot(path.time, path.readings, "o", color="black", markeredgecolor="white", markersize=5, label="reading")
    axis.yaxis.set_major_locator(MaxNLocator(integer=True))
    return image
