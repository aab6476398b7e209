"""Control-limit rules: what they do in each state."""

from dataclasses import dataclass

import numpy as np

from cbp_baselines.engine.candidates import allowed
from cbp_baselines.engine.grid import step_starts
from cbp_gym.arrays import Array
from cbp_gym.maintenance.problem import MaintenanceProblem
from cbp_gym.model.state import State


@dataclass(frozen=True)
class Thresholds:
    """The numbers of a rule. With no `lead_time`, those of its orders play no part.

    Attributes:
        rates: For each state of the market, a rate a machine.
        stop_level: A machine at this level or above is stopped. The failure level means never.
        shares_demand: Whether the machines that run take equal shares of the demand, each up to its rate.
        order_level: A machine at this level or above is ordered.
        opportunistic_level: So is one at this level or above, whenever another is.
        order_times: At how many decision times it orders, counted from the first.
    """

    rates: tuple[tuple[float, ...], ...]
    stop_level: int
    shares_demand: bool = False
    order_level: int = 0
    opportunistic_level: int = 0
    order_times: int = 0


def rates_by_state(problem: MaintenanceProblem, thresholds: Thresholds) -> Array:
    """Shape (states, machines)."""
    conditions = problem.conditions
    rates = np.array(thresholds.rates)[conditions.markets]
    is_running = conditions.levels < thresholds.stop_level
    if thresholds.shares_demand:
        is_running &= ~conditions.is_in_repair
        shares = problem.shared_demand / np.maximum(is_running.sum(axis=1, keepdims=True), 1)
        rates = np.minimum(rates, allowed(problem, shares))
    return np.asarray(rates * is_running)


def orders_by_state(problem: MaintenanceProblem, thresholds: Thresholds) -> Array:
    """Which machines it orders while it does order, shape (states, switches)."""
    conditions = problem.conditions
    can_order = conditions.waits == 0
    is_due = can_order & (conditions.levels >= thresholds.order_level)
    is_taken_along = can_order & (conditions.levels >= thresholds.opportunistic_level) & is_due.any(axis=1)[:, None]
    return np.asarray(is_due | is_taken_along)[:, : problem.n_switches]


def settings_by_state(problem: MaintenanceProblem, thresholds: Thresholds) -> Array:
    """`orders_by_state` as the numbers of settings, shape (states,)."""
    return np.asarray(orders_by_state(problem, thresholds) @ 2 ** np.arange(problem.n_switches))


class ThresholdRule:
    """The `StateRule` of some thresholds."""

    def __init__(self, problem: MaintenanceProblem, thresholds: Thresholds) -> None:
        self.thresholds = thresholds
        self._problem = problem
        self._rates = rates_by_state(problem, thresholds)
        self._orders = orders_by_state(problem, thresholds)
        self._settings = settings_by_state(problem, thresholds)

    def rates(self, state: State) -> Array:
        """Those for the state that any orders lead to."""
        starts = step_starts(self._problem, state)
        settings = self._settings[starts.states] * self.switches(state).any(axis=1)
        return np.asarray(self._rates[self._problem.tables.switch_targets[starts.states, settings]])

    def switches(self, state: State) -> Array:
        starts = step_starts(self._problem, state)
        is_ordering = starts.at_decision & (starts.intervals < self.thresholds.order_times)
        return np.asarray(self._orders[starts.states] & is_ordering[:, None])

    def setting_probabilities(self, interval: int) -> Array:
        """As this interval begins, shape (states, settings)."""
        settings = self._settings * (interval < self.thresholds.order_times)
        return np.asarray(settings[:, None] == np.arange(2**self._problem.n_switches))
