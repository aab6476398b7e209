"""One machine whose base rate is drawn from a prior."""

from dataclasses import replace

from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.policies.unknown_rate import CertaintyEquivalentPolicy, OraclePolicy
from cbp_baselines.solvers.bayes import BayesSolution
from cbp_baselines.solvers.held_rate import machine_outcome
from cbp_baselines.solvers.oracle import OracleSolution
from cbp_baselines.solvers.outcome import Plan
from cbp_baselines.solvers.solution import Solution
from cbp_baselines.theories.known_rate import best_fixed_rate, plan_new_machine, remaining_problem
from cbp_baselines.theory import Theory
from cbp_gym.model.starts import Start
from cbp_gym.variants.unknown_rate import UnknownRate


def _optimum(machine: UnknownRate, tolerance: float) -> Solution:
    if machine.observe_base_rate:
        return OracleSolution(machine, tolerance)
    return BayesSolution(machine, tolerance)


def _optimum_name(machine: UnknownRate) -> str:
    return "Oracle's optimum" if machine.observe_base_rate else "Bayes optimum"


def _plan(machine: UnknownRate, start: Start) -> Plan:
    """The posterior at `start` is the prior of what remains."""
    (level,) = start.levels
    mean = float(machine.prior.posterior_mean(level, start.exposure))
    cv = (machine.prior.shape + level) ** -0.5
    rest = replace(remaining_problem(machine, start), base_rates=(mean,), prior_cv=cv)
    return replace(plan_new_machine(rest), posterior_mean=mean)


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
