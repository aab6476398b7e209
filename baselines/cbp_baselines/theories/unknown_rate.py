"""One machine whose base rate is drawn from a prior."""

from dataclasses import replace

import numpy as np

from cbp_baselines.optimum import best_fixed_rates, solve
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.policies.unknown_rate import CertaintyEquivalentPolicy, OraclePolicy
from cbp_baselines.solvers.bayes import BayesSolution
from cbp_baselines.solvers.held_rate import machine_outcome
from cbp_baselines.solvers.oracle import OracleSolution
from cbp_baselines.solvers.outcome import Plan
from cbp_baselines.solvers.solution import Solution
from cbp_baselines.theories.known_rate import best_fixed_rate, remaining_problem, simulated_risk
from cbp_baselines.theory import Theory
from cbp_gym.errors import InputError
from cbp_gym.model.starts import Start
from cbp_gym.variants.unknown_rate import UnknownRate


def _optimum(machine: UnknownRate, tolerance: float) -> Solution:
    if machine.observe_base_rate:
        return OracleSolution(machine, tolerance)
    return BayesSolution(machine, tolerance)


def _optimum_name(machine: UnknownRate) -> str:
    return "Oracle's optimum" if machine.observe_base_rate else "Bayes optimum"


def _plan(machine: UnknownRate, start: Start, inspect_every: float | None = None) -> Plan:
    """The posterior at `start` is the prior of what remains."""
    (level,) = start.levels
    mean = float(machine.prior.posterior_mean(level, start.exposure))
    cv = (machine.prior.shape + level) ** -0.5
    rest = replace(remaining_problem(machine, start), base_rates=(mean,), prior_cv=cv)
    if inspect_every or not machine.react_to_shocks:
        raise InputError("Advice for an unknown base rate needs continuous monitoring.")
    if rest.failure_level == 0:
        profit = rest.idle_revenue * rest.horizon - rest.costs[0]
        return Plan(np.zeros(1), profit, 1.0, np.zeros(1), profit, mean)
    solution = solve(rest)
    fixed = best_fixed_rates(rest)
    rates = np.array([solution.rate(0, rest.horizon)])
    return Plan(rates, solution.value, simulated_risk(rest), fixed.rates, fixed.outcome.value, mean)


THEORY = Theory(
    optimum=_optimum,
    best_fixed_rate=best_fixed_rate,
    exact_score=None,
    references={
        "fixed-rate": FixedRatePolicy,
        "certainty-equivalent": CertaintyEquivalentPolicy,
        "optimal": OptimalPolicy,
        "oracle": OraclePolicy,
    },
    fixed_rate_score=machine_outcome,
    plan=_plan,
    optimum_name=_optimum_name,
    map_caption="The exposure is what a machine of the prior's mean rate needs, on average, to reach each level.",
)
