"""One machine whose base rate is known."""

from dataclasses import replace
from typing import TypeVar

from cbp_baselines.interval.age_based import age_based_interval
from cbp_baselines.optimum import solve
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.scoring.exact import extrapolation, grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.known.attainable import solve_attainable
from cbp_baselines.solvers.known.hjb import KnownRateSolution
from cbp_baselines.solvers.known.periodic import PeriodicKnownRate, periodic_rule
from cbp_baselines.solvers.outcome import FixedRates
from cbp_baselines.solvers.rates.held_rate import best_machine_rate, machine_outcome
from cbp_baselines.solvers.solution import Solution
from cbp_baselines.theories.few_decisions import at_least_fixed
from cbp_baselines.theories.planning import Planner
from cbp_baselines.theory import Theory, if_periodic
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start

P = TypeVar("P", bound=Problem)

# Advice is for continuous time. Its risk comes from a policy that decides this often, which loses next to nothing.
_ADVICE_INTERVALS = 200


def best_fixed_rate(machine: Problem) -> FixedRates:
    rates = best_machine_rate(machine)
    return FixedRates(rates, machine_outcome(machine, rates))


def remaining_problem(machine: P, start: Start) -> P:
    """What is left from `start`, as the problem of a new machine with fewer levels and a shorter horizon."""
    (level,) = start.levels
    return replace(
        machine, failure_level=machine.failure_level - level, costs=machine.costs[level:], horizon=start.time_left
    )


def finely_stepped(machine: P) -> P:
    """The env in which a policy for continuous monitoring is played."""
    return replace(machine, n_intervals=_ADVICE_INTERVALS, react_to_shocks=True)


def _continuous_risk(machine: Problem, solution: Solution, inspect_every: float | None) -> float:
    stepped = finely_stepped(machine)
    while grid.why_no_grid(stepped):  # Such a machine has so many levels that its shocks bring decisions enough.
        stepped = replace(stepped, n_intervals=stepped.n_intervals // 2)
    return extrapolation.grid_score(AdaptedPolicy(OptimalPolicy(stepped), stepped)).failure_probability


_PLANNER = Planner(
    remaining=remaining_problem,
    continuous=solve,
    continuous_risk=_continuous_risk,
    rough_continuous=solve,
    periodic=PeriodicKnownRate,
    most_periods=PeriodicKnownRate.most_periods,
)

THEORY = Theory(
    optimum=KnownRateSolution,
    best_fixed_rate=best_fixed_rate,
    exact_score=extrapolation.grid_score,
    references={"fixed-rate": FixedRatePolicy, "optimal": OptimalPolicy},
    tolerance=1e-6,
    fixed_rate_score=machine_outcome,
    played_optimum=at_least_fixed(if_periodic(periodic_rule)),
    sequential_interval=age_based_interval,
    plan=_PLANNER.plan,
    attainable=solve_attainable,
    schedule=_PLANNER.schedule,
    inspected_values=_PLANNER.inspected_values,
)
