"""The optimum of a problem as its env is stepped, where rates are held from one decision to the next."""

from dataclasses import dataclass

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.bellman import PeriodicStep, bytes_a_rate, seconds_a_rate
from cbp_baselines.engine.candidates import candidates_of
from cbp_baselines.engine.decisions import with_decision_column
from cbp_baselines.engine.induction import induct
from cbp_baselines.engine.model import top_jump_rate
from cbp_baselines.engine.reacting_optimum import ReactingSearch
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import check_affordable
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

# Work is counted and not timed, so that every computer gives one answer.
_MOST_RATES = 16_384
_FEWEST_RATES_A_MACHINE = 9
_FEWEST_CELLS = 2
_MOST_CELLS = 256
_GRIDS = 3  # The fewest that give an error
_TARGET_ERROR = 1e-5  # Of the profit's scale
_LEAST_ERROR = 1e-8


@dataclass(frozen=True, eq=False)
class SteppedOptimum:
    """The best policy on a grid.

    Attributes:
        policy: With leading shape (intervals, states, columns).
        values: The optimum from each decision time, shape (intervals, states).
        error: An estimate of how far any of those may be off.
    """

    policy: ActionDistribution
    values: Array
    error: float


def periodic_optimum_among(problem: Problem, rates: Array, gamma: float = 1.0, coarse: int = 0) -> SteppedOptimum:
    """The optimum under periodic inspection, among `rates` (rates, machines).

    Its error is what the first `coarse` of those would lose in the worst states, if any are so marked.
    """
    shape = (problem.n_intervals, problem.n_states)
    check_affordable(
        f"The best policy for {problem.n_intervals:,} inspections of {problem.n_states:,} states",
        seconds=len(rates) * seconds_a_rate(problem, problem.n_intervals),
        memory=len(rates) * bytes_a_rate(problem) + 8 * shape[0] * shape[1] * (2 + 3 * problem.action_width),
        remedy="Use fewer intervals, levels or states, or a small n_rates.",
    )
    best_rates = np.zeros((*shape, 1, problem.machines))
    settings = np.zeros(shape, np.int64)
    values = np.zeros(shape)
    error = 0.0
    with track_progress("Solving periodic inspection", problem.n_intervals) as show:
        step = PeriodicStep(problem, rates, problem.interval)
        for stage in induct(problem, problem.n_intervals, lambda period, at_end: step, gamma):
            best_rates[stage.period, :, 0] = rates[stage.chosen]
            settings[stage.period] = stage.settings
            values[stage.period] = stage.values
            if coarse:
                best = stage.action_values[np.arange(problem.n_states), stage.chosen]
                error += float((best - stage.action_values[:, :coarse].max(axis=1)).max())
            show(problem.n_intervals - stage.period)
    best_rates[:, problem.n_running_states :] = 0.0
    return SteppedOptimum(with_decision_column(problem, best_rates, settings), values, error)


def _fewest_rates(problem: Problem) -> int:
    return int(min(_FEWEST_RATES_A_MACHINE, problem.n_rates or _FEWEST_RATES_A_MACHINE) ** problem.machines)


def periodic_seconds(problem: Problem) -> float:
    """About the least that `periodic_optimum` takes."""
    return float(_fewest_rates(problem) * seconds_a_rate(problem, problem.n_intervals))


def periodic_optimum(problem: Problem, seconds: float, gamma: float = 1.0) -> SteppedOptimum:
    """The optimum under periodic inspection, among as many rates as about `seconds` allow."""
    affordable = min(seconds / seconds_a_rate(problem, problem.n_intervals), 1e9 / bytes_a_rate(problem)) / 2
    count = max(int(min(affordable, _MOST_RATES)), _fewest_rates(problem))
    fine = candidates_of(problem, count)
    if not fine.spacings.any():  # These are all the rates that the env allows.
        return periodic_optimum_among(problem, fine.rates, gamma)

    coarse = candidates_of(problem, count // 2**problem.machines)
    found = periodic_optimum_among(problem, np.concatenate([coarse.rates, fine.rates]), gamma, len(coarse.rates))
    # With few states the coarse rates may happen to be as good. What is lost goes as the square of their spacing.
    least_error = problem.profit_scale * count ** (-2 / problem.machines) / 4
    return SteppedOptimum(found.policy, found.values, max(found.error, least_error))


def reacting_optimum(problem: Problem, seconds: float) -> SteppedOptimum | None:
    """Double the cells until the grids agree, and extrapolate. None if three grids take over about `seconds`."""
    seconds_a_cell = problem.n_intervals * problem.n_states * ReactingSearch(problem, 1.0, 1).seconds_a_node
    # The first grid's cells hold a jump at most, or else the grids may agree and all be wrong.
    cells = max(_FEWEST_CELLS, int(np.ceil(top_jump_rate(problem) * problem.interval / 2)))
    if cells * 2 ** (_GRIDS - 1) > _MOST_CELLS or (2**_GRIDS - 1) * cells * seconds_a_cell > seconds:
        return None

    all_values: list[Array] = []
    while True:
        policy, values = ReactingSearch(problem, 1.0, cells).best_policy()
        all_values.append(values)
        seconds -= cells * seconds_a_cell
        cells *= 2
        if len(all_values) < _GRIDS:
            continue
        coarse, middle, fine = all_values[-_GRIDS:]
        # At second order the latest change is a quarter of the earlier, and three times the fine grid's error.
        change = max(np.abs(fine - middle).max(), np.abs(middle - coarse).max() / 4)
        error = float(change) + _LEAST_ERROR * problem.profit_scale
        if error <= _TARGET_ERROR * problem.profit_scale or cells > _MOST_CELLS or cells * seconds_a_cell > seconds:
            return SteppedOptimum(policy, (4 * fine - middle) / 3, error)
