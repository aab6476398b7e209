"""A list of machines with known base rates."""

import numpy as np

from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.scoring.exact import extrapolation, grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.known.by_context import ContextSolution, PeriodicContextRates, for_each_context, mean_outcome
from cbp_baselines.solvers.outcome import FixedRates, Outcome
from cbp_baselines.solvers.rates.held_rate import best_machine_rate, machine_outcome
from cbp_baselines.theories.few_decisions import at_least_fixed
from cbp_baselines.theory import Theory, if_periodic
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.variants.context import Contextual

_MOST_SCORED_EXACTLY = 2000  # contexts
# Each context's grid aims at this share of its profit's scale. A finer one, for all of them, would take minutes.
_TARGET_ERROR = 1e-4


def _best_fixed_rate(problem: Contextual) -> FixedRates:
    """A rate for each context, shape (contexts, 1)."""
    rates = np.array(
        for_each_context(problem, "Seeking the best rates to hold", lambda _, each: best_machine_rate(each))
    )
    return FixedRates(rates, _fixed_rate_score(problem, rates))


def _fixed_rate_score(problem: Contextual, rates: Array) -> Outcome:
    by_context = np.broadcast_to(rates, (len(problem.contexts), 1))
    return mean_outcome(map(machine_outcome, problem.all_machines, by_context))


def _why_no_exact_score(problem: Contextual) -> str | None:
    if len(problem.contexts) > _MOST_SCORED_EXACTLY:
        return f"it has over {_MOST_SCORED_EXACTLY:,} contexts"
    return grid.why_no_grid(problem.in_context(int(problem.failure_levels_by_context.argmax())))


def _exact_score(adapted: AdaptedPolicy) -> Outcome:
    def score(number: int, machine: Problem) -> Outcome:
        return extrapolation.follow(adapted.in_context(number), _TARGET_ERROR)[0]

    return mean_outcome(for_each_context(adapted.problem, "Scoring the contexts", score))


THEORY = Theory(
    optimum=ContextSolution,
    best_fixed_rate=_best_fixed_rate,
    exact_score=_exact_score,
    references={"fixed-rate": FixedRatePolicy, "optimal": OptimalPolicy},
    tolerance=1e-6,
    exact_obstacle=_why_no_exact_score,
    fixed_rate_score=_fixed_rate_score,
    optimum_name=lambda problem: f"mean optimum over {problem.list_text}",
    map_caption="These are the rates in the list's first context.",
    played_optimum=at_least_fixed(if_periodic(PeriodicContextRates)),
)
