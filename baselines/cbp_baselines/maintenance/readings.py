"""Control-limit rules on a noisy reading: how they act, and their exact profit.

Such a rule remembers only whether it has stopped the machine. With that flag beside the state, it is a Markov chain.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.

from cbp_baselines.maintenance.thresholds import ThresholdRule, Thresholds
from cbp_baselines.noisy.model import belief_model, controls_of
from cbp_baselines.noisy.observations import read_observations, starting_rows
from cbp_gym.arrays import Array
from cbp_gym.maintenance.noisy import NoisyMachine


class _Decisions(NamedTuple):
    """The numbers of a rule's actions, and whether its stop still holds at the next decision time."""

    actions: Array
    stays_stopped: Array


class _Memory(NamedTuple):
    """From one decision time for the next. Both have shape (rows,)."""

    intervals: Array
    is_stopped: Array


def _decide(
    problem: NoisyMachine,
    thresholds: Thresholds,
    readings: Array,
    waits: Array,
    markets: Array,
    is_stopped: Array,
    is_ordering: Array | bool,
) -> _Decisions:
    """All arrays have one shape. `is_ordering` is whether the rule still places orders."""
    whole_wait = problem.system.whole_wait
    orders = is_ordering & (waits == 0) & (readings >= thresholds.order_level) & bool(problem.n_switches)
    is_new = orders & (whole_wait == 0)
    stops = np.where(is_new, thresholds.stop_level == 0, is_stopped | (readings >= thresholds.stop_level))
    is_renewed_next = np.where(orders, whole_wait, waits) == 1

    rate_indices = np.rint(np.array(thresholds.rates)[:, 0] / problem.max_rate * (problem.n_rates - 1)).astype(int)
    return _Decisions(orders * problem.n_rates + rate_indices[markets] * ~stops, stops & ~is_renewed_next)


class ReadingRule(ThresholdRule):
    """The `HistoryRule` of some thresholds. As a `StateRule` it takes the level for the reading."""

    _problem: NoisyMachine

    def act(self, observations: Array, memory: Any, episode_start: Any) -> tuple[Array, Any]:
        problem = self._problem
        seen = read_observations(problem, observations)
        may_stop = self.thresholds.stop_level < problem.system.failure_level  # Otherwise it needs no memory.
        is_stopped = np.zeros(len(observations), bool)
        if may_stop and not (is_start := starting_rows(seen, memory, _Memory, episode_start)).all():
            is_stopped = memory.is_stopped & ~is_start
        is_ordering = seen.intervals < self.thresholds.order_times
        decisions = _decide(problem, self.thresholds, seen.readings, seen.waits, seen.markets, is_stopped, is_ordering)
        next_memory = _Memory(seen.intervals, decisions.stays_stopped) if may_stop else None
        return controls_of(problem, decisions.actions), next_memory

    def setting_probabilities(self, interval: int) -> Array:
        by_reading = _reading_probabilities(self._problem, is_first=interval == 0)
        is_due = by_reading[:, self.thresholds.order_level :].sum(axis=1)
        orders = is_due * (self._problem.conditions.waits[:, 0] == 0) * (interval < self.thresholds.order_times)
        return np.column_stack([1 - orders, orders])


def _reading_probabilities(problem: NoisyMachine, is_first: bool) -> Array:
    """In each state, shape (states, readings)."""
    gauge = problem.gauge
    if is_first:
        return np.eye(gauge.failure_level + 1)[np.zeros_like(gauge.levels)]
    return np.asarray(gauge.probabilities[gauge.levels])


class _Steps(NamedTuple):
    """What an interval does, with a line for each action and state, or for each flag and state under a rule.

    Attributes:
        rewards: With the cost of the tick, shape (lines,).
        last_rewards: With the final cost in place of that.
        matrix: The sparse probabilities of what follows the tick.
    """

    rewards: Array
    last_rewards: Array
    matrix: Any


@lru_cache(maxsize=2)
def _steps_by_action(problem: NoisyMachine) -> _Steps:
    model = belief_model(problem)
    tables = problem.tables
    ticks = scipy.sparse.eye_array(problem.n_states, format="csr")[tables.tick_targets]
    rewards = [model.rewards - model.matrix @ costs for costs in (tables.tick_costs, tables.final_costs)]
    return _Steps(rewards[0], rewards[1], model.matrix @ ticks)


def _steps_of_rule(problem: NoisyMachine, thresholds: Thresholds, is_ordering: bool, is_first: bool) -> _Steps:
    """The states of a machine that runs come first, and then those of a stopped one."""
    by_action = _steps_by_action(problem)
    conditions = problem.conditions
    states = problem.n_states
    by_reading = _reading_probabilities(problem, is_first)
    flags, numbers, readings = np.indices((2, *by_reading.shape)).reshape(3, -1)
    decisions = _decide(
        problem, thresholds, readings, conditions.waits[numbers, 0], conditions.markets[numbers], flags > 0, is_ordering
    )

    places = (flags * states + numbers, decisions.actions * states + numbers)
    shape = (2 * states, by_action.rewards.size)
    to_running, to_stopped = (
        scipy.sparse.csr_array((by_reading[numbers, readings] * (decisions.stays_stopped == flag), places), shape)
        for flag in (False, True)
    )
    matrix = scipy.sparse.hstack([to_running @ by_action.matrix, to_stopped @ by_action.matrix], format="csr")
    choices = to_running + to_stopped
    return _Steps(choices @ by_action.rewards, choices @ by_action.last_rewards, matrix)


def profits_on_readings(problem: NoisyMachine, thresholds: Thresholds) -> Array:
    """Entry `k` is the profit if the rule orders at the first `k` decision times. Shape (intervals + 1,)."""
    intervals = problem.n_intervals

    def steps(is_ordering: bool) -> list[tuple[Array, Any]]:
        """Each interval's rewards and matrix."""
        first, later = (_steps_of_rule(problem, thresholds, is_ordering, is_first) for is_first in (True, False))
        *earlier, last = [first, *[later] * (intervals - 1)]
        return [*((each.rewards, each.matrix) for each in earlier), (last.last_rewards, last.matrix)]

    values = np.zeros((intervals + 1, 2 * problem.n_states))  # From each decision time on, with no more orders
    for interval, (rewards, matrix) in reversed(list(enumerate(steps(is_ordering=False)))):
        values[interval] = rewards + matrix @ values[interval + 1]

    distribution = np.append(problem.tables.start_probabilities, np.zeros(problem.n_states))
    profits = np.full(intervals + 1, distribution @ values[0])
    earned = 0.0
    for interval, (rewards, matrix) in enumerate(steps(is_ordering=True) if problem.n_switches else []):
        earned += float(distribution @ rewards)
        distribution = distribution @ matrix
        profits[interval + 1] = earned + distribution @ values[interval + 1]
    return profits


def seconds_a_trial(problem: NoisyMachine) -> float:
    """About, for `profits_on_readings`."""
    entries = _steps_by_action(problem).matrix.nnz / problem.n_rates
    return float(2e-3 + 4e-5 * problem.n_intervals + entries * (5e-7 + 1e-8 * problem.n_intervals))
