"""The best rates at each node of the grid, for any discount and number of machines.

The value of a step need not be concave in its rates. So each node tries a spread of candidates, and improves the
best by a pattern search. A fleet's revenue has a ridge where the total rate meets the demand, and its search also
tries the moves that lead onto that ridge and along it.
"""

from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.backward import final_values, value_ahead
from cbp_baselines.engine.occupancy import joint_levels, mean_duration, shock_strides, step_discounts
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import blocks
from cbp_baselines.solvers.rates.held_rate import spread_rates
from cbp_baselines.solvers.rates.market import copy_rates
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts
from cbp_gym.dynamics.packed_curves import curve_at, pack_curve, pack_each, power_at, view_curve
from cbp_gym.model.problem import Problem

_CANDIDATES = 33  # Of all machines together
_MOST_LISTED = 1000  # Up to this many combinations of discrete rates are all tried.
_HALVINGS = 13
_SECONDS_A_TRIAL = 150e-9
_NO_DEMAND = -1.0


class _Model(NamedTuple):
    curves: Array  # The revenue, and then each distinct wear curve
    curve_starts: Array  # (1 + machines,)
    base_rates: Array
    strides: Array
    discounts: Array
    cell_length: float
    max_rate: float
    rate_step: float  # The distance between allowed rates, or 0 where rates are continuous
    demand: float


class _Scratch(NamedTuple):
    """Each has shape (machines,)."""

    trial: Array
    intensities: Array


class RateSearch:
    """The search at every node of one problem's grid.

    Args:
        problem: It reacts to shocks.
        gamma: A step's discount.
        cells: In an interval.
        fineness: Multiplies the number of candidates.
    """

    def __init__(self, problem: Problem, gamma: float, cells: int, fineness: int = 1) -> None:
        self._problem = problem
        self._cells = cells
        self._candidates, self._spacings = _candidates(problem, fineness * _CANDIDATES)
        self._is_working = joint_levels(problem) < problem.failure_level
        self._model = _Model(
            *pack_each([problem.revenue, *problem.wear], pack_curve),
            base_rates=np.array(problem.base_rates, float),
            strides=shock_strides(problem),
            discounts=step_discounts(problem, gamma),
            cell_length=problem.interval / cells,
            max_rate=problem.max_rate,
            rate_step=problem.max_rate / (problem.n_rates - 1) if problem.n_rates else 0.0,
            demand=_NO_DEMAND if problem.shared_demand is None else problem.shared_demand,
        )

    @property
    def seconds_a_node(self) -> float:
        machines = self._problem.machines
        return (len(self._candidates) + _HALVINGS * machines) * (machines + 1) * _SECONDS_A_TRIAL

    def best_rates(self) -> Array:
        """Back from the maintenance. Shape (intervals, states, cells, machines)."""
        problem = self._problem
        states = len(self._is_working)
        rates = np.zeros((problem.n_intervals, states, self._cells, problem.machines))
        values = np.empty((states, self._cells + 1))
        values[:, 0] = final_values(problem)
        self.rates_at_decisions(np.zeros((1, *values.shape)))  # So that a first compile does not pass for the pace.
        with track_progress("Seeking the best rates", problem.n_intervals) as show:
            for done, interval in enumerate(reversed(range(problem.n_intervals)), start=1):
                self._search(values, rates[interval], first_node=1)
                values[:, 0] = self._model.discounts * values[:, -1]
                show(done)
        return rates

    def rates_at_decisions(self, values: Array) -> Array:
        """The best for one step before `values`, from `node_values`. Shape (intervals, states, 1, machines)."""
        rates = np.zeros((*values.shape[:2], 1, self._problem.machines))
        for interval, within in enumerate(values):
            self._search(within.copy(), rates[interval], first_node=self._cells)
        return rates

    def _search(self, values: Array, rates: Array, first_node: int) -> None:
        states, nodes, machines = rates.shape
        scratch = _Scratch(np.empty(machines), np.empty(machines))
        for block in reversed(blocks(states, states * nodes * self.seconds_a_node)):
            choice = (self._is_working, self._candidates, self._spacings)
            _search_states(self._model, scratch, *choice, block.start, block.stop, first_node, values, rates)


def _candidates(problem: Problem, count: int) -> tuple[Array, Array]:
    """Combinations of rates, shape (candidates, machines), and the first step of a search from each."""
    machines = problem.machines
    if problem.n_rates and problem.n_rates**machines <= _MOST_LISTED:
        rates = np.linspace(0, problem.max_rate, problem.n_rates)
        spacings = np.zeros(rates.size)
    else:
        points = max(int(count ** (1 / machines)), 2)
        rates = spread_rates(problem, points) if machines == 1 else np.linspace(0, problem.max_rate, points)
        gaps = np.diff(rates, prepend=rates[0], append=rates[-1])
        spacings = np.maximum(gaps[:-1], gaps[1:]) / 2
    picks = np.indices((rates.size,) * machines).reshape(machines, -1).T
    return np.ascontiguousarray(rates[picks]), spacings[picks].max(axis=1)


@inlined
def _curve(model: _Model, number: int, rate: float) -> float:
    curve = view_curve(model.curves, model.curve_starts[number])
    return power_at(curve.scale, curve.power, rate) if curve.power > 0 else curve_at(curve, rate)


@without_refcounts
def _try(
    model: _Model, scratch: _Scratch, is_working: Array, values: Array, state: int, node: int, best: Array
) -> bool:
    """Make the trial's rates playable. If they earn more than `values[state, node]`, keep that, and them as `best`."""
    trial, intensities = scratch
    for machine in range(trial.size):
        rate = min(max(trial[machine], 0.0), model.max_rate) if is_working[machine] else 0.0
        if model.rate_step > 0:
            rate = np.rint(rate / model.rate_step) * model.rate_step
        trial[machine] = rate
        intensities[machine] = model.base_rates[machine] * _curve(model, 1 + machine, rate) if rate > 0 else 0.0
    revenue = _curve(model, 0, trial.sum()) * mean_duration(intensities.sum(), node * model.cell_length)
    value = revenue + value_ahead(values, state, node, intensities, model.strides, model.discounts, model.cell_length)
    if value <= values[state, node]:
        return False
    values[state, node] = value
    copy_rates(trial, best)
    return True


@without_refcounts
def _try_around(
    model: _Model, scratch: _Scratch, is_working: Array, values: Array, state: int, node: int, best: Array, step: float
) -> bool:
    """Try each move of `step` from `best`, and the moves onto the demand. Returns whether any earned more."""
    trial = scratch.trial
    has_improved = False
    for machine in range(trial.size):
        if not is_working[machine]:
            continue
        for move in (step, -step):
            copy_rates(best, trial)
            trial[machine] += move
            has_improved |= _try(model, scratch, is_working, values, state, node, best)
        if model.demand != _NO_DEMAND:
            copy_rates(best, trial)
            trial[machine] += model.demand - best.sum()
            has_improved |= _try(model, scratch, is_working, values, state, node, best)
        for other in range(trial.size):
            if other != machine and is_working[other]:
                moved = min(step, best[other], model.max_rate - best[machine])
                copy_rates(best, trial)
                trial[machine] += moved
                trial[other] -= moved
                has_improved |= _try(model, scratch, is_working, values, state, node, best)
    return has_improved


@without_refcounts
def _try_candidate(
    model: _Model, scratch: _Scratch, is_working: Array, values: Array, state: int, node: int, best: Array, rates: Array
) -> bool:
    """Try `rates`, and in a fleet each way in which one machine can take them onto the demand."""
    trial = scratch.trial
    copy_rates(rates, trial)
    has_improved = _try(model, scratch, is_working, values, state, node, best)
    shortfall = model.demand - trial.sum()
    for machine in range(trial.size):
        if model.demand != _NO_DEMAND and is_working[machine] and rates[machine] == 0 and shortfall > 0:
            copy_rates(rates, trial)
            trial[machine] = shortfall
            has_improved |= _try(model, scratch, is_working, values, state, node, best)
    return has_improved


@without_refcounts
def _search_states(
    model: _Model,
    scratch: _Scratch,
    is_working: Array,
    candidates: Array,
    spacings: Array,
    first_state: int,
    end_state: int,
    first_node: int,
    values: Array,
    rates: Array,
) -> None:
    """Fill one interval's `values` (states, cells + 1) and `rates` (states, nodes, machines) from `first_node` up."""
    for state in range(end_state - 1, first_state - 1, -1):
        working = is_working[state]
        for node in range(first_node, values.shape[1]):
            best = rates[state, node - first_node]
            values[state, node] = -np.inf
            step = 0.0
            for candidate in range(len(candidates)):
                if _try_candidate(model, scratch, working, values, state, node, best, candidates[candidate]):
                    step = spacings[candidate]
            smallest_step = max(step / 2**_HALVINGS, model.rate_step / 2)
            while step > smallest_step:
                if not _try_around(model, scratch, working, values, state, node, best, step):
                    step /= 2
