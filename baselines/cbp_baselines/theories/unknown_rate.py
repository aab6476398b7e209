"""One machine whose base rate is drawn from a prior."""

from dataclasses import replace
from functools import partial

from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy, SolutionPolicy
from cbp_baselines.policies.unknown_rate import CertaintyEquivalentPolicy, OraclePolicy
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.sampled.simulation import simulate
from cbp_baselines.solvers.bayes.attainable import periodic_bayes, solve_attainable_bayes
from cbp_baselines.solvers.bayes.hjb import BayesSolution
from cbp_baselines.solvers.bayes.oracle import OracleSolution
from cbp_baselines.solvers.bayes.periodic import PeriodicBayes
from cbp_baselines.solvers.rates.held_rate import machine_outcome
from cbp_baselines.solvers.solution import Solution, scaled_tolerance
from cbp_baselines.theories.few_decisions import at_least_fixed
from cbp_baselines.theories.known_rate import best_fixed_rate, finely_stepped, remaining_problem
from cbp_baselines.theories.planning import Planner
from cbp_baselines.theory import Theory, if_periodic
from cbp_gym.model.starts import Start
from cbp_gym.variants.unknown_rate import UnknownRate

_ADVICE_WORK = 1.4e7  # levels × time steps × exposure cells
_SIMULATED_LEVELS = 50
_SIMULATED_EPISODES = 4000


def _optimum(machine: UnknownRate, tolerance: float) -> Solution:
    if machine.observe_base_rate:
        return OracleSolution(machine, tolerance)
    return BayesSolution(machine, tolerance)


def _optimum_name(machine: UnknownRate) -> str:
    return "Oracle's optimum" if machine.observe_base_rate else "Bayes optimum"


def _remaining(machine: UnknownRate, start: Start) -> UnknownRate:
    """The posterior at `start` is the prior of what remains."""
    (level,) = start.levels
    mean = float(machine.prior.posterior_mean(level, start.exposure))
    cv = (machine.prior.shape + level) ** -0.5
    return replace(remaining_problem(machine, start), base_rates=(mean,), prior_cv=cv)


def _continuous(machine: UnknownRate, work: float = _ADVICE_WORK) -> BayesSolution:
    return BayesSolution(machine, scaled_tolerance(machine, THEORY.tolerance), enough_work=work)


def _continuous_risk(machine: UnknownRate, solution: BayesSolution, inspect_every: float | None) -> float:
    """Released advice simulated this risk. That figure stands where it is quick to get, and saw a failure."""
    if inspect_every is None and machine.failure_level <= _SIMULATED_LEVELS:
        stepped = finely_stepped(machine)
        adapted = AdaptedPolicy(SolutionPolicy(stepped, solution), stepped)
        outcome = simulate(adapted, solution, _SIMULATED_EPISODES, seed=0)
        if outcome.failure_probability > 0:
            return outcome.failure_probability
    return solution.failure_probability()


_PLANNER = Planner(
    remaining=_remaining,
    continuous=_continuous,
    continuous_risk=_continuous_risk,
    rough_continuous=partial(_continuous, work=_ADVICE_WORK / 4),
    periodic=PeriodicBayes,
    most_periods=PeriodicBayes.most_periods,
)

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
    plan=_PLANNER.plan,
    optimum_name=_optimum_name,
    map_caption="The exposure is what a machine of the prior's mean rate needs, on average, to reach each level.",
    attainable=solve_attainable_bayes,
    schedule=_PLANNER.schedule,
    inspected_values=_PLANNER.inspected_values,
    played_optimum=at_least_fixed(if_periodic(periodic_bayes)),
)
