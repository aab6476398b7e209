"""Rates that are held throughout: what they earn, and the best of them."""

from collections.abc import Callable

import numpy as np

from cbp_baselines.engine.bellman import PeriodicStep, bytes_a_rate, held_seconds
from cbp_baselines.engine.candidates import maximise
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.outcome import FixedRates, Outcome
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.tables import Tables, stopped_at_failure

_SEARCH_SECONDS = 1.0  # For the first candidates, unless even the fewest take longer
_MOST_CANDIDATES = 1024
_FEWEST_CANDIDATES = 9
_HALVINGS = 18
_HALVINGS_IF_SLOW = 8
_BYTES_AT_ONCE = 200_000_000
_RELATIVE_ERROR = 1e-10

# From an interval to the probability of each setting of the switches as it begins, shape (states, settings).
SettingProbabilities = Callable[[int], Array]


def held_outcome(problem: Problem, rates: Array, settings: SettingProbabilities | None = None) -> Outcome:
    """The outcome of holding `rates` (machines,). With no `settings`, the switches are off."""
    tables = problem.tables
    step = PeriodicStep(problem, rates[None], problem.interval)
    value = _expected_total(problem, tables, step, step.revenues, settings).item()
    cost = -_expected_total(problem, tables, step, 0.0, settings).item()

    failures = np.zeros(problem.machines)
    for machine in np.flatnonzero(tables.has_failed.any(axis=0)).tolist():
        counting_failures = stopped_at_failure(tables, machine)._replace(
            switch_costs=np.zeros(tables.switch_costs.shape),
            tick_costs=np.zeros(problem.n_states),
            final_costs=-1.0 * tables.has_failed[:, machine],
        )
        stopped = PeriodicStep(problem, rates[None], problem.interval, counting_failures)
        failures[machine] = _expected_total(problem, counting_failures, stopped, 0.0, settings).item()
    error = _RELATIVE_ERROR * (problem.profit_scale * problem.machines + abs(cost))
    return Outcome(value + cost, cost, float(failures.mean().clip(0, 1)), error)


def best_held_rates(problem: Problem) -> FixedRates:
    """With all switches off."""
    seconds = held_seconds(problem)
    trials = _FEWEST_CANDIDATES + 2 * _HALVINGS_IF_SLOW * problem.machines**2
    remedy = "Use fewer states, or lower intensities."
    check_affordable(f"The best fixed rate for {problem.n_states:,} states", trials * seconds, 0, remedy)
    at_once = max(_BYTES_AT_ONCE // bytes_a_rate(problem), 1)

    def profit(rates: Array) -> Array:
        parts = np.split(rates[:, 0], range(at_once, len(rates), at_once))
        steps = (PeriodicStep(problem, part, problem.interval) for part in parts)
        return np.concatenate([_expected_total(problem, problem.tables, step, step.revenues) for step in steps])[
            :, None
        ]

    count = int(np.clip(_SEARCH_SECONDS / seconds, _FEWEST_CANDIDATES, _MOST_CANDIDATES))
    halvings = _HALVINGS if count > _FEWEST_CANDIDATES else _HALVINGS_IF_SLOW
    with track_progress("Seeking the best rate to hold"):
        (rates,) = maximise(problem, profit, 1, count, halvings)
    return FixedRates(rates, held_outcome(problem, rates))


def _expected_total(
    problem: Problem,
    tables: Tables,
    step: PeriodicStep,
    revenues: Array | float,
    settings: SettingProbabilities | None = None,
) -> Array:
    """The `revenues` of each interval less the costs in `tables`, from the start. Shape (rates,)."""
    all_off = np.ones((problem.n_states, 1))
    values = np.repeat(-tables.final_costs[:, None], len(step.rates), axis=1)
    with track_progress("Holding the rates", problem.n_intervals) as show:
        for later in range(problem.n_intervals):
            if later:
                values = values[tables.tick_targets] - tables.tick_costs[:, None]
            values = revenues + step.expected_by_rate(values)
            probabilities = settings(problem.n_intervals - 1 - later) if settings else all_off
            used = slice(probabilities.shape[1])
            by_setting = values[tables.switch_targets[:, used]] - tables.switch_costs[:, used, None]
            values = np.einsum("sk,skr->sr", probabilities, by_setting)
            show(later + 1)
    return np.asarray(tables.start_probabilities @ values)
