"""One machine whose base rate is known."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from cbp_baselines.optimum import best_fixed_rates, solve
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.scoring import exact
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.simulation import simulate
from cbp_baselines.solvers.age_based import age_based_interval
from cbp_baselines.solvers.attainable import solve_attainable
from cbp_baselines.solvers.held_rate import best_machine_rate, machine_outcome
from cbp_baselines.solvers.known import KnownRateSolution
from cbp_baselines.solvers.outcome import FixedRates, Plan
from cbp_baselines.solvers.periodic import periodic_rates
from cbp_baselines.theory import Theory
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.starts import Start

P = TypeVar("P", bound=Problem)

# Advice is for continuous time. Its risk comes from a policy that decides this often, which loses next to nothing.
_ADVICE_INTERVALS = 200
_ADVICE_EPISODES = 4000


def best_fixed_rate(machine: Problem) -> FixedRates:
    rates = best_machine_rate(machine)
    return FixedRates(rates, machine_outcome(machine, rates))


def remaining_problem(machine: P, start: Start) -> P:
    """What is left from `start`, as the problem of a new machine with fewer levels and a shorter horizon."""
    (level,) = start.levels
    inspections = int(later_intervals(start.time_left, machine.interval)) + 1
    return replace(
        machine,
        failure_level=machine.failure_level - level,
        costs=machine.costs[level:],
        horizon=start.time_left,
        n_intervals=_ADVICE_INTERVALS if machine.react_to_shocks else inspections,
    )


def plan_new_machine(machine: Problem) -> Plan:
    if machine.failure_level == 0:
        idle_profit = machine.idle_revenue * machine.horizon - machine.costs[0]
        return Plan(np.zeros(1), idle_profit, 1.0, np.zeros(1), idle_profit)
    policy = OptimalPolicy(machine)
    solution = solve(machine)
    adapted = AdaptedPolicy(policy, machine)
    if exact.obstacle(machine):
        outcome = simulate(adapted, solution, _ADVICE_EPISODES, seed=0)
    else:
        outcome = exact.grid_score(adapted)
    now = machine.usual_state(np.zeros((1, 1), np.int64), np.array([machine.horizon]))
    if machine.react_to_shocks:
        rates = solution.rates(now)
        profit = solution.value
    else:
        rates = policy.rates(now)
        profit = outcome.value
    fixed = best_fixed_rates(machine)
    return Plan(rates[0], profit, outcome.failure_probability, fixed.rates, fixed.outcome.value)


def _plan(machine: Problem, start: Start) -> Plan:
    return plan_new_machine(remaining_problem(machine, start))


THEORY = Theory(
    optimum=KnownRateSolution,
    best_fixed_rate=best_fixed_rate,
    exact_score=exact.grid_score,
    references={"fixed-rate": FixedRatePolicy, "optimal": OptimalPolicy},
    tolerance=1e-6,
    fixed_rate_score=machine_outcome,
    periodic_rates=periodic_rates,
    sequential_interval=age_based_interval,
    plan=_plan,
    attainable=solve_attainable,
)
