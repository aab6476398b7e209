"""One machine whose base rate is known, and whose probability of failure is capped."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from cbp_baselines.optimum import solve
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.scoring.exact import extrapolation
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.capped.hjb import CappedSolution
from cbp_baselines.solvers.capped.periodic import PeriodicCapped
from cbp_baselines.solvers.capped.reacting_tables import ReactingTables, TableRule
from cbp_baselines.solvers.capped.table_search import best_capped_rate, table_within_cap
from cbp_baselines.solvers.inspections import inspections_of
from cbp_baselines.solvers.outcome import FixedRates, Outcome, Schedule
from cbp_baselines.solvers.rates.held_rate import machine_outcome
from cbp_baselines.solvers.solution import scaled_tolerance
from cbp_baselines.theories.known_rate import remaining_problem
from cbp_baselines.theories.planning import SCHEDULE_TIMES, Planner
from cbp_baselines.theory import Theory
from cbp_gym.model.problem import Problem

_NOTABLE_LOSS = 5e-4  # Of the optimum. A table that loses more is tried with finer periods.
_FINE_CUTS = 8
_MOST_CUT_INTERVALS = 64
_TABLE_ERROR = 1e-6  # Of the profit's scale: an allowance for rounding observed times to float32


def _best_fixed_rate(machine: Problem) -> FixedRates:
    rates = best_capped_rate(machine)
    return FixedRates(rates, machine_outcome(machine, rates))


@lru_cache(maxsize=4)
def _played_optimum(machine: Problem) -> PeriodicCapped | TableRule:
    if not machine.react_to_shocks:
        return PeriodicCapped(machine, np.full(machine.n_intervals, machine.interval))
    rule = _table_rule(machine, fewest_cuts=1)
    optimum = solve(machine).value
    if optimum - rule.outcome().value <= _NOTABLE_LOSS * abs(optimum) or machine.n_intervals > _MOST_CUT_INTERVALS:
        return rule
    # A whole interval may hold more risk than the cap has left, where the steps after a late shock hold little.
    return max(rule, _table_rule(machine, _FINE_CUTS), key=lambda each: each.outcome().value)


def _table_rule(machine: Problem, fewest_cuts: int) -> TableRule:
    tables = ReactingTables(machine, machine.n_intervals, scaled_tolerance(machine, THEORY.tolerance), fewest_cuts)
    return TableRule(tables, table_within_cap(tables))


def _exact_score(adapted: AdaptedPolicy) -> Outcome:
    """`OptimalPolicy` sits on the cap, nearer than a grid can tell, so its table is followed exactly."""
    machine = adapted.problem
    policy = adapted.policy
    if type(policy) is OptimalPolicy and replace(policy.problem, random_start=0.0) == machine:
        return replace(_played_optimum(machine).outcome(), error=_TABLE_ERROR * machine.profit_scale)
    return extrapolation.grid_score(adapted)


def _schedule(machine: Problem, inspect_every: float | None = None) -> Schedule:
    """A sample of the continuous-time rates could overrun the cap. These keep it if each holds until the next time."""
    if inspections_of(machine, machine.horizon, inspect_every):
        return _PLANNER.schedule(machine, inspect_every)
    rule = _table_rule(replace(machine, n_intervals=SCHEDULE_TIMES), fewest_cuts=1)
    time_left = np.linspace(machine.horizon, 0, len(rule.table), endpoint=False)
    return Schedule(time_left, rule.table[:, :-1].T, rule.outcome().value)


def _switch_warnings(solution: CappedSolution) -> tuple[str, ...]:
    if solution.slows_down_at is None:
        return ()
    return (
        f"This plan uses up the cap once the time left is {solution.slows_down_at:.4g}. From then on, a machine at its "
        "last level must slow down or stop.",
    )


_PLANNER = Planner(
    remaining=remaining_problem,
    continuous=solve,
    continuous_risk=lambda machine, solution, inspect_every: solution.failure_probability,
    rough_continuous=solve,
    periodic=PeriodicCapped,
    most_periods=PeriodicCapped.most_periods,
    continuous_warnings=_switch_warnings,
)

THEORY = Theory(
    optimum=CappedSolution,
    best_fixed_rate=_best_fixed_rate,
    exact_score=_exact_score,
    references={"fixed-rate": FixedRatePolicy, "optimal": OptimalPolicy},
    tolerance=1e-6,
    fixed_rate_score=machine_outcome,
    plan=_PLANNER.plan,
    optimum_name=lambda problem: f"optimum at a risk of at most {100 * problem.max_failure_probability:.4g}%",
    schedule=_schedule,
    played_optimum=_played_optimum,
)
