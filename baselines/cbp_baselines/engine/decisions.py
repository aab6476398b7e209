"""What happens at a decision time, going backwards: the best setting of the switches, and before it the tick."""

import numpy as np

from cbp_baselines.engine.actions import ActionDistribution
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.tables import switch_settings

_TIE = 1e-9  # Of the profit's scale


def best_settings(problem: Problem, values: Array) -> tuple[Array, Array]:
    """The values before the switches are read, from the `values` (states,) after; and each state's best setting."""
    tables = problem.tables
    by_setting = values[tables.switch_targets] - tables.switch_costs
    return choose_settings(problem, by_setting)


def choose_settings(problem: Problem, by_setting: Array) -> tuple[Array, Array]:
    """The best of the values `by_setting` (rows, settings), and its setting. Ties go to the fewest switches on."""
    if not problem.n_switches:
        return by_setting[:, 0], np.zeros(len(by_setting), np.int64)
    best = by_setting.max(axis=1)
    fewest_first = np.argsort(switch_settings(problem.n_switches).sum(axis=1), kind="stable")
    is_best = by_setting[:, fewest_first] >= best[:, None] - _TIE * problem.profit_scale
    return best, fewest_first[is_best.argmax(axis=1)]


def before_tick(problem: Problem, values: Array, gamma: float = 1.0) -> Array:
    """The values at the end of an interval, from the `values` (states,) that the next one begins with."""
    tables = problem.tables
    ahead = values[tables.tick_targets]
    if gamma != 1:
        ahead[: problem.n_running_states] *= gamma
    return np.asarray(ahead - tables.tick_costs)


def with_decision_column(problem: Problem, rates: Array, settings: Array) -> ActionDistribution:
    """A policy that sets the switches, and then holds the top node's rates in the state that they lead to.

    Args:
        problem: Under periodic inspection, only the decision column is kept.
        rates: At the nodes, shape (intervals, states, cells, machines). Periodic inspection has one node.
        settings: Shape (intervals, states).
    """
    intervals = np.arange(problem.n_intervals)[:, None]
    states = np.arange(problem.n_states)
    at_decisions = rates[intervals, problem.tables.switch_targets[states, settings], -1:]
    all_rates = np.concatenate([rates, at_decisions], axis=2) if problem.react_to_shocks else at_decisions
    switches = np.zeros((*all_rates.shape[:3], problem.n_switches))
    switches[:, :, -1] = switch_settings(problem.n_switches)[settings]
    return ActionDistribution.certain(all_rates, switches)
