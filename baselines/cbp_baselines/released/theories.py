"""Take the forms in which earlier releases let a `Theory` give its plan and its periodic optimum."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_baselines.solvers.outcome import Plan
from cbp_baselines.solvers.solution import StateRule
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.starts import Start
from cbp_gym.model.state import State

PlayedOptimum = Callable[[Any], StateRule | None]


def taking_inspect_every(plan: Callable[..., Plan]) -> Callable[..., Plan]:
    """`plan`, as a function that takes `inspect_every`."""
    try:
        inspect.signature(plan).bind("problem", "start", "inspect_every")
    except TypeError:
        pass
    else:
        return plan

    def plan_for_own_monitoring(problem: Problem, start: Start, inspect_every: float | None = None) -> Plan:
        is_own = inspect_every is None or (inspect_every == 0 and problem.react_to_shocks)
        if not is_own:
            raise InputError(
                "This env's registered plan takes no inspect_every. Leave it out, or give the plan that third argument."
            )
        return plan(problem, start)

    return plan_for_own_monitoring


@dataclass(frozen=True, eq=False)
class RateTableRule:
    """`rates_by_level` has shape (later intervals, levels)."""

    problem: Problem
    rates_by_level: Array

    def rates(self, state: State) -> Array:
        later = later_intervals(state.time_left, self.problem.interval).astype(np.int64)
        return np.asarray(self.rates_by_level[later[:, None], state.level])


def with_older_forms(theory: Any) -> PlayedOptimum | None:
    """The theory's `played_optimum`. Under periodic inspection, its `periodic_optimum` or `periodic_rates` go first."""
    played: PlayedOptimum | None = theory.played_optimum
    if not (theory.periodic_optimum or theory.periodic_rates):
        return played

    def played_optimum(problem: Problem) -> StateRule | None:
        if problem.react_to_shocks:
            return played(problem) if played else None
        rule: StateRule | None = theory.periodic_optimum(problem) if theory.periodic_optimum else None
        if rule is None and theory.periodic_rates:
            return RateTableRule(problem, theory.periodic_rates(problem))
        return rule

    return played_optimum


def optimal_policy_state(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled `OptimalPolicy`'s attributes, which had one for each of those forms."""
    for name in ("_periodic", "_periodic_rates"):
        if name in state:
            return {"problem": state["problem"], "_played_optimum": RateTableRule(state["problem"], state[name])}
    if "_periodic_optimum" in state:
        return {"problem": state["problem"], "_played_optimum": state["_periodic_optimum"]}
    return state
