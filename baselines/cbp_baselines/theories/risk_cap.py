"""One machine whose base rate is known, and whose probability of failure is capped."""

from dataclasses import replace

import numpy as np

from cbp_baselines.optimum import solve
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.progress import watched
from cbp_baselines.scoring import exact
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.solvers.cap_keeping import best_capped_rate, table_within_cap
from cbp_baselines.solvers.held_rate import machine_outcome
from cbp_baselines.solvers.inspected_cap import InspectedCapped
from cbp_baselines.solvers.outcome import FixedRates, Outcome
from cbp_baselines.solvers.reacting_tables import ReactingTables, TableRule
from cbp_baselines.solvers.risk_cap import CappedSolution
from cbp_baselines.solvers.solution import StateRule, scaled_tolerance
from cbp_baselines.theories.known_rate import remaining_problem
from cbp_baselines.theories.planning import Planner
from cbp_baselines.theory import Theory
from cbp_gym.model.problem import Problem

_ROUNDING = 1e-15  # What an interval's arithmetic can add to a probability


def _best_fixed_rate(machine: Problem) -> FixedRates:
    rates = best_capped_rate(machine)
    return FixedRates(rates, machine_outcome(machine, rates))


def _played_optimum(machine: Problem) -> StateRule:
    if not machine.react_to_shocks:
        return InspectedCapped(machine, np.full(machine.n_intervals, machine.interval))
    tables = ReactingTables(machine, machine.n_intervals, scaled_tolerance(machine, THEORY.tolerance))
    return TableRule(tables, table_within_cap(tables))


def _exact_score(adapted: AdaptedPolicy) -> Outcome:
    """With the risk's error, which is how far it moved between the two finest grids."""
    with watched("Scoring exactly"):
        outcome, flows = exact.follow(adapted)
    risks = [flow.levels[-1, -1] for _, flow in flows]
    return replace(outcome, risk_error=float(np.ptp(risks)) + _ROUNDING * adapted.problem.n_intervals)


_PLANNER = Planner(
    remaining=remaining_problem,
    watched=solve,
    watched_risk=lambda machine, solution, inspect_every: solution.failure_probability,
    roughly_watched=solve,
    inspected=InspectedCapped,
    most_stretches=InspectedCapped.most_stretches,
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
    schedule=_PLANNER.schedule,
    played_optimum=_played_optimum,
)
