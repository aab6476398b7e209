"""The ids with maintenance. Their solvers are the engine's, and only their references are their own."""

from dataclasses import replace

import numpy as np

from cbp_baselines.engine.fixed import best_held_rates, held_outcome
from cbp_baselines.maintenance.search import best_fixed_thresholds, best_orders, rule_of
from cbp_baselines.maintenance.thresholds import ThresholdRule
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.policies.threshold import ThresholdPolicy
from cbp_baselines.solvers.outcome import FixedRates, Outcome
from cbp_baselines.theories import declared
from cbp_gym.arrays import Array
from cbp_gym.maintenance.problem import MaintenanceProblem


def _best_fixed_rate(problem: MaintenanceProblem) -> FixedRates:
    if not problem.n_switches:
        return best_held_rates(problem)
    rates = np.array(best_fixed_thresholds(problem).rates[0])
    return FixedRates(rates, _fixed_rate_score(problem, rates))


def _orders(problem: MaintenanceProblem, rates: Array) -> ThresholdRule | None:
    if not problem.n_switches:
        return None
    return rule_of(problem, best_orders(problem.in_continuous_time, tuple(rates.tolist())))


def _fixed_rate_score(problem: MaintenanceProblem, rates: Array) -> Outcome:
    orders = _orders(problem, rates)
    return held_outcome(problem, rates, orders.setting_probabilities if orders else None)


THEORY = replace(
    declared.THEORY,
    best_fixed_rate=_best_fixed_rate,
    fixed_rate_score=_fixed_rate_score,
    fixed_rate_switches=_orders,
    references={"fixed-rate": FixedRatePolicy, "threshold": ThresholdPolicy, "optimal": OptimalPolicy},
    map_caption="In a fleet this is the first machine's rate. Any marks show when orders are placed.",
)
