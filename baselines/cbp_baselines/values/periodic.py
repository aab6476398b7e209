"""True values of one machine under periodic inspection, where each step has a closed form."""

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.engine.backward import final_values
from cbp_baselines.engine.occupancy import periodic_moves, periodic_occupancy, periodic_uptime_and_revenue
from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.rates.held_rate import maximise_rates, rates_tried
from cbp_baselines.solvers.rates.shock_law import counts_that_matter
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.state import State

_TERMS_AT_ONCE = 2_000_000
_SECONDS_A_TERM = 50e-9
_SEARCHED_AT_ONCE = 4096


class PeriodicTable:
    """A `ValueTable`.

    Args:
        problem: One machine that does not react to shocks.
        adapted: The policy, or None for the optimum.
        gamma: A step's discount.
    """

    def __init__(self, problem: Problem, adapted: AdaptedPolicy | None, gamma: float) -> None:
        self._problem = problem
        self._gamma = gamma
        self._time_left = grid.node_times(problem, 1)
        options = grid.joint_options(adapted) if adapted else rates_tried(problem)
        terms = grid.grid_size(problem, 1) * options * counts_that_matter(problem, problem.interval)
        check_affordable("The true values", terms * _SECONDS_A_TERM, memory=0, remedy="Use fewer levels or intervals.")
        self._choices = grid.ask_at(adapted, self._time_left) if adapted else self._all_stopped()
        # By interval and level: a step's own value, and the discounted value of ending one there
        self._values, self._ahead = np.zeros((2, problem.n_intervals, problem.failure_level + 1))
        self._recurse(chooses_best=adapted is None)
        self.error = grid.rounding(problem, problem.costs[0])
        if adapted:
            self.error += max(map(self._quadrature_error, grid.finer_quadratures(adapted)), default=0.0)

    def _all_stopped(self) -> ActionDistribution:
        problem = self._problem
        return ActionDistribution.certain(np.zeros((problem.n_intervals, problem.failure_level + 1, 1, 1)))

    def _working_at(self, interval: int) -> State:
        levels = np.arange(self._problem.failure_level)
        return State(levels[:, None], np.full(levels.size, self._time_left[interval, 0]))

    def _recurse(self, chooses_best: bool) -> None:
        problem = self._problem
        with track_progress("Following the policy", problem.n_intervals) as show:
            for later, interval in enumerate(reversed(range(problem.n_intervals))):
                self._ahead[interval] = self._gamma * self._values[interval + 1] if later else final_values(problem)
                # A failed machine idles to the maintenance, and all that is paid in the step that fails.
                self._ahead[interval, -1] = problem.idle_revenue * later * problem.interval - problem.costs[-1]
                state = self._working_at(interval)
                choices = self._choices[interval, :-1, 0]
                if chooses_best:
                    choices.rates[:, 0, 0] = self._best_rates(state)
                self._values[interval, :-1] = self.action_values(state, choices)
                show(later + 1)

    def _quadrature_error(self, finer: AdaptedPolicy) -> float:
        """The worst level's in each interval, added up."""
        problem = self._problem
        state = grid.states_at(problem, self._time_left, problem.failure_level)
        values = self.action_values(state, finer.choices(state)).reshape(problem.n_intervals, -1)
        return float(grid.DIFFERENCE_MARGIN * np.abs(values - self._values[:, :-1]).max(axis=1).sum())

    def _intervals(self, state: State) -> Array:
        later = later_intervals(state.time_left, self._problem.interval)
        return np.asarray(self._problem.n_intervals - 1 - later, np.int64)

    def action_values(self, state: State, choices: ActionDistribution) -> Array:
        problem = self._problem
        intervals = self._intervals(state)
        lengths = state.time_left - problem.next_decision(state.time_left)
        found = np.empty(intervals.size)
        terms_a_row = choices.joint_options * counts_that_matter(problem, problem.interval)
        rows_at_once = max(_TERMS_AT_ONCE // terms_a_row, 1)
        for first in range(0, found.size, rows_at_once):
            rows = slice(first, first + rows_at_once)
            step = (problem, state.level[rows, 0], choices[rows], lengths[rows])
            next_levels, probabilities = periodic_moves(*step)
            _, revenue = periodic_uptime_and_revenue(*step)
            found[rows] = revenue + (probabilities * self._ahead[intervals[rows, None], next_levels]).sum(axis=1)
        return found

    def _best_rates(self, state: State) -> Array:
        rows = state.time_left.size

        def profit(rates: Array) -> Array:
            repeated = state.select(np.tile(np.arange(rows), len(rates)))
            return self.action_values(repeated, ActionDistribution.certain(rates.reshape(-1, 1))).reshape(rates.shape)

        return maximise_rates(self._problem, profit, rows)

    def best_values(self, state: State) -> Array:
        """Only an episode that starts between two decision times needs a search of its own."""
        intervals = self._intervals(state)
        found = self._values[intervals, state.level[:, 0]]
        is_between = ~np.isclose(state.time_left, self._time_left[intervals, 0], rtol=1e-12, atol=0)
        between = np.flatnonzero(is_between)
        for first in range(0, between.size, _SEARCHED_AT_ONCE):
            rows = between[first : first + _SEARCHED_AT_ONCE]
            part = state.select(rows)
            found[rows] = self.action_values(part, ActionDistribution.certain(self._best_rates(part)[:, None]))
        return np.asarray(found)

    def visits(self) -> tuple[State, Array]:
        problem = self._problem
        mass = periodic_occupancy(problem, self._time_left, self._choices).mass[:, :-1, 0]
        discounted = mass * self._gamma ** np.arange(problem.n_intervals)[:, None]
        return grid.states_at(problem, self._time_left, problem.failure_level), discounted.ravel()
