"""The best thresholds, by a grid and then a pattern search. Every trial's profit is exact.

The best level moves with the rate, so each level that the search tries gets its own best rates.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.candidates import allowed, rate_step, rates_to_reach, search_directions
from cbp_baselines.engine.stationary import Transitions, profits_by_end, transitions_of
from cbp_baselines.maintenance.readings import ReadingRule, profits_on_readings, seconds_a_trial
from cbp_baselines.maintenance.thresholds import ThresholdRule, Thresholds, rates_by_state, settings_by_state
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import check_affordable
from cbp_gym.arrays import Array
from cbp_gym.declared.pictures import evenly_spread
from cbp_gym.maintenance.noisy import NoisyMachine
from cbp_gym.maintenance.problem import MaintenanceProblem

_GRID_RATES = 9
_GRID_LEVELS = (11, 6)  # For one machine, and for a fleet, which has pairs of them
_HALVINGS = 10  # Of the step in a rate, while levels are compared
_LAST_HALVINGS = 16
_LEAST_GAIN = 1e-10  # Of the profit's scale

# Work is counted and not timed, so that every computer gives one answer.
_SECONDS_A_TRIAL = 2e-4
_SECONDS_AN_ENTRY = 4e-7  # To find one of the transition matrix
_SECONDS_A_PRODUCT = 3e-9  # For an entry and an interval
_GRID_SECONDS = 10.0  # After these, the rest of the grid is tried with the best levels to order at so far.
_CLIMBING_SECONDS = 20.0  # After these, a search keeps what it has.
_FEWEST_TRIALS = 100


class _Moves(NamedTuple):
    """How the search may change the rates. Both arrays broadcast to (markets, machines) on their last axes.

    Attributes:
        directions: Those of its steps.
        highest: No rate goes above this, since the profit is flat there and a search would stick.
    """

    directions: Array
    highest: Array


def rule_of(problem: MaintenanceProblem, thresholds: Thresholds) -> ThresholdRule:
    return (ReadingRule if isinstance(problem, NoisyMachine) else ThresholdRule)(problem, thresholds)


@lru_cache(maxsize=16)
def best_orders(problem: MaintenanceProblem, rates: tuple[float, ...]) -> Thresholds:
    """For machines that hold these rates throughout."""
    with track_progress("Seeking the best level to order at"):
        search = _Search(problem)
        held = Thresholds((rates,) * problem.system.market.size, problem.system.failure_level)
        return search.finished(search.climb(search.best_on_grid([held]), _order_levels(problem), lambda found: found))


@lru_cache(maxsize=16)
def best_fixed_thresholds(problem: MaintenanceProblem) -> Thresholds:
    """With a rate a machine, whatever the market and the level."""
    with track_progress("Seeking the best rate to hold"):
        search = _Search(problem)
        highest = _highest_rates(problem).max(keepdims=True)
        never = problem.system.failure_level
        start = search.best_on_grid(Thresholds(rates, never) for rates in _grid_rates(problem, 2 * _GRID_RATES - 1))
        return search.best_from(
            start, _order_levels(problem), _Moves(search_directions(problem.machines)[:, None], highest)
        )


@lru_cache(maxsize=16)
def best_thresholds(problem: MaintenanceProblem, fixed: Thresholds) -> Thresholds:
    """With a rate for each market state and a level to stop at too. It earns at least what `fixed` does."""
    markets = problem.system.market.size
    steps = np.vstack([np.eye(markets), np.ones((int(markets > 1), markets))])
    moves = _Moves(np.vstack([steps, -steps])[..., None], _highest_rates(problem))
    levels = ("stop_level", *_order_levels(problem))

    with track_progress("Seeking the best thresholds"):
        search = _Search(problem)
        start = search.best_on_grid(
            Thresholds(rates, int(stop_level), shares_demand=problem.machines > 1)
            for stop_level in _grid_levels(problem)[:0:-1]
            for rates in _grid_rates(problem, _GRID_RATES)[::-1]
        )
        return max((search.best_from(each, levels, moves) for each in (start, fixed)), key=search.profit)


def _order_levels(problem: MaintenanceProblem) -> tuple[str, ...]:
    return ("order_level", "opportunistic_level")[: problem.n_switches]


def _grid_levels(problem: MaintenanceProblem) -> Array:
    return evenly_spread(problem.system.failure_level + 1, _GRID_LEVELS[problem.machines > 1])


def _highest_rates(problem: MaintenanceProblem) -> Array:
    """For each market state, the least rate to ask for that runs a machine at its limit. Shape (markets, 1)."""
    market = problem.system.market
    limits = np.minimum([market.rate_limit(state) for state in range(market.size)], problem.max_rate)
    if not (problem.react_to_shocks or market.is_schedule):  # The rate holds on after a jump of the market.
        limits[:] = limits.max()
    return allowed(problem, rates_to_reach(problem, limits))[:, None]


def _grid_rates(problem: MaintenanceProblem, count: int) -> list[tuple[tuple[float, ...], ...]]:
    """Each has one rate for all machines and market states. They rise from 0."""
    equal_share = (problem.shared_demand or 0) / problem.machines
    limits = np.unique(_highest_rates(problem))
    kinks = [equal_share, *limits[evenly_spread(limits.size, _GRID_RATES)]]
    rates = np.unique(allowed(problem, np.append(np.linspace(0, limits[-1], count), kinks)))
    return [((rate,) * problem.machines,) * problem.system.market.size for rate in rates.tolist()]


class _Search:
    """Tries thresholds on one problem. Each is taken with its best `order_times`."""

    def __init__(self, problem: MaintenanceProblem) -> None:
        self._problem = problem
        self._least_gain = _LEAST_GAIN * problem.profit_scale
        self._seconds = 0.0
        self._profits = lru_cache(maxsize=None)(self._profits_by_order_times)
        self._transitions = lru_cache(maxsize=1)(self._find_transitions)

    def profit(self, thresholds: Thresholds) -> float:
        return float(self._profits(replace(thresholds, order_times=0)).max())

    def finished(self, thresholds: Thresholds) -> Thresholds:
        """With the fewest `order_times` that earn its profit."""
        profits = self._profits(replace(thresholds, order_times=0))
        return replace(thresholds, order_times=int(np.argmax(profits >= profits.max() - self._least_gain)))

    def best_on_grid(self, starts: Iterable[Thresholds]) -> Thresholds:
        """The best of `starts`, each with a spread of levels to order at."""
        names = _order_levels(self._problem)
        falling = _grid_levels(self._problem)[::-1].tolist()
        orders = [
            dict(zip(names, each, strict=True)) for each in itertools.combinations_with_replacement(falling, len(names))
        ]
        tried = []
        for start in starts:
            trials = [(replace(start, **levels), levels) for levels in orders]
            tried += [(self.profit(trial), trial, levels) for trial, levels in trials]
            _, best, best_levels = max(tried, key=itemgetter(0))
            if self._seconds > _GRID_SECONDS:
                orders = [best_levels, orders[len(orders) // 2]]
        return best

    def best_from(self, start: Thresholds, levels: tuple[str, ...], moves: _Moves) -> Thresholds:
        """Move the `levels`, by name, and the rates."""
        self._seconds = 0.0
        found = self.climb(start, levels, lambda each: self._with_best_rates(each, moves, _HALVINGS))
        return self.finished(self._with_best_rates(found, moves, _LAST_HALVINGS))

    def climb(
        self, start: Thresholds, levels: tuple[str, ...], adjust: Callable[[Thresholds], Thresholds]
    ) -> Thresholds:
        """Move one of `levels` at a time, and `adjust` the rest to it, for as long as that gains."""
        best = adjust(start)
        step = max(self._problem.system.failure_level // 5, 1)
        while step and self._seconds < _CLIMBING_SECONDS:
            trials = map(adjust, self._other_levels(best, levels, step))
            better = next((trial for trial in trials if self._gains(trial, best)), None)
            best = better or best
            step = step if better else step // 2
        return best

    def _other_levels(self, thresholds: Thresholds, names: tuple[str, ...], step: int) -> Iterator[Thresholds]:
        """Each level alone up and down, and then all together."""
        groups = dict.fromkeys([*((name,) for name in names), names])
        for group, change in itertools.product(groups, (step, -step)):
            levels = {name: getattr(thresholds, name) + change for name in group}
            if levels and all(0 <= level <= self._problem.system.failure_level for level in levels.values()):
                yield replace(thresholds, **levels)

    def _with_best_rates(self, best: Thresholds, moves: _Moves, halvings: int) -> Thresholds:
        """The first steps reach both ends of the range, where the best rates of a bang-bang problem lie."""
        problem = self._problem

        def moved(start: Thresholds, change: Array | float) -> Thresholds:
            rates = allowed(problem, np.minimum(np.array(start.rates) + change, moves.highest))
            return replace(start, rates=tuple(map(tuple, rates.tolist())))

        best = moved(best, 0.0)
        for halving in range(halvings + 1):
            step = moves.highest.max() / 2**halving
            if step < rate_step(problem) / 2:
                break
            last = None
            while best is not last and self._seconds < _CLIMBING_SECONDS:
                last = best
                for direction in moves.directions:
                    trial = moved(best, max(step, rate_step(problem)) * direction)
                    best = trial if self._gains(trial, best) else best
        return best

    def _gains(self, trial: Thresholds, best: Thresholds) -> bool:
        return self.profit(trial) > self.profit(best) + self._least_gain

    def _profits_by_order_times(self, thresholds: Thresholds) -> Array:
        problem = self._problem
        if isinstance(problem, NoisyMachine):
            self._seconds += seconds_a_trial(problem)
            return profits_on_readings(problem, thresholds)
        transitions = self._transitions(replace(thresholds, order_level=0, opportunistic_level=0))
        self._seconds += _SECONDS_A_TRIAL + transitions.targets.size * problem.n_intervals * _SECONDS_A_PRODUCT
        return profits_by_end(problem, transitions, settings_by_state(problem, thresholds))

    def _find_transitions(self, thresholds: Thresholds) -> Transitions:
        problem = self._problem
        transitions = transitions_of(problem, rates_by_state(problem, thresholds))
        entries = transitions.targets.size
        self._seconds += entries * _SECONDS_AN_ENTRY
        check_affordable(
            f"The search for the best rule over {problem.n_states:,} states",
            seconds=_FEWEST_TRIALS * entries * (_SECONDS_AN_ENTRY + problem.n_intervals * _SECONDS_A_PRODUCT),
            memory=8 * problem.n_states * problem.n_intervals,
            remedy="Use fewer machines, levels, prices or intervals.",
        )
        return transitions
