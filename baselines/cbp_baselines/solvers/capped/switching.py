"""The continuous-time policy that uses up a cap on risk, also where rates tie at the multiplier."""

import math
from dataclasses import dataclass

import numpy as np

from cbp_baselines.solvers.capped.reacting_tables import ReactingTables
from cbp_baselines.solvers.capped.table_search import LARGEST_CHARGE, last_allowed, spliced
from cbp_baselines.solvers.known.hjb import KnownRateSolution
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_MARGIN = 2e-5  # Rates tie if a change of this share in the multiplier swaps them.
_GROWTH = 16  # Of that margin, where the dual was too flat to place the multiplier within it
# The risk is followed in steps. Where rates jump in time, it is off by about one part in their number.
_TABLE_SIZE = 200_000  # steps × levels
_STEPS = (1024, 16_384)  # The fewest and the most
_NOTABLE_DROP = 0.01  # In the last level's mean rate, as a share of `max_rate`


@dataclass(frozen=True)
class Switch:
    """Play `infeasible` until `time_left`, and then `feasible`.

    Attributes:
        infeasible: The solution for a charge just under the multiplier.
        feasible: That for one just over it.
        time_left: When to switch.
        risk: The probability of a failure, from new.
        is_tie: Whether the switch changes the rates notably.
    """

    infeasible: KnownRateSolution
    feasible: KnownRateSolution
    time_left: float
    risk: float
    is_tie: bool = False


def switch_within_cap(problem: Problem, multiplier: float, tolerance: float) -> Switch:
    """`tolerance` is for each solve."""
    cap = problem.max_failure_probability
    assert cap is not None
    all_steps = int(np.clip(_TABLE_SIZE // problem.failure_level, *_STEPS))
    tables = ReactingTables(problem, all_steps, tolerance)

    def risk(table: Array) -> float:
        return tables.outcome(table).failure_probability

    margin = _MARGIN * (multiplier + problem.profit_scale) if cap else LARGEST_CHARGE
    infeasible = KnownRateSolution(problem, tolerance, max(multiplier - margin, 0.0))
    infeasible_table = tables.tabulate(infeasible)
    if risk(infeasible_table) <= cap:
        return Switch(infeasible, infeasible, 0.0, risk(infeasible_table))
    while True:
        feasible = KnownRateSolution(problem, tolerance, multiplier + margin)
        feasible_table = tables.tabulate(feasible)
        if margin >= LARGEST_CHARGE:
            return Switch(feasible, feasible, math.inf, 0.0)
        if risk(feasible_table) <= cap:
            break
        infeasible, infeasible_table = feasible, feasible_table
        margin *= _GROWTH

    def switched_risk(infeasible_steps: int) -> float:
        return risk(spliced(feasible_table, infeasible_table, slice(infeasible_steps)))

    steps = last_allowed(lambda steps: switched_risk(steps) <= cap, all_steps)
    infeasible_steps = float(np.interp(cap, [switched_risk(steps), switched_risk(steps + 1)], [steps, steps + 1]))
    drop = float((infeasible_table - feasible_table)[:, problem.failure_level - 1].mean())
    time_left = problem.horizon * (1 - infeasible_steps / all_steps)
    return Switch(infeasible, feasible, time_left, cap, is_tie=drop > _NOTABLE_DROP * problem.max_rate)
