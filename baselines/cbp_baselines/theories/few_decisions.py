"""With very few decisions, the rate that is best in the middle of a step can be a poor one to hold throughout it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cbp_baselines.optimum import best_fixed_rates, solve
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy, PlayedRule, SolutionPolicy
from cbp_baselines.scoring.methods import choose_method
from cbp_baselines.scoring.sampled.sampling import take_sample
from cbp_baselines.solvers.solution import StateRule
from cbp_baselines.theories.stepped import stepped_rule
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_FEW_INTERVALS = 8  # On random problems the fixed rate was ahead only with one.
_EPISODES = 4000
_NEGLIGIBLE_LOSS = 1e-6  # Of the profit's scale

Solver = Callable[[Any], StateRule | None]


@dataclass(frozen=True)
class _FixedRule:
    policy: FixedRatePolicy

    def rates(self, state: State) -> Array:
        return self.policy.rates(state)

    def switches(self, state: State) -> Array:
        return self.policy._switches(state)


def at_least_fixed(solver: Solver) -> Solver:
    """A `Theory`'s `played_optimum`. Where that loses to the fixed rates, the engine's optimum or those replace it."""

    def played_optimum(problem: Problem) -> StateRule | None:
        rule = solver(problem)
        if problem.n_intervals > _FEW_INTERVALS or not (rule or problem.react_to_shocks):
            return rule
        if not _loses(PlayedRule(problem, rule) if rule else SolutionPolicy(problem, solve(problem))):
            return rule
        stepped = None if problem.prior or problem.contexts else stepped_rule(problem)
        if stepped and not _loses(PlayedRule(problem, stepped)):
            return stepped
        return _FixedRule(FixedRatePolicy(problem))

    return played_optimum


def _loses(policy: OptimalPolicy) -> bool:
    problem = policy.problem
    method = "simulation" if problem.contexts else "auto"  # A grid for each context would take seconds.
    chosen = choose_method(policy, problem, method, deterministic=True, seed=0)
    outcome = take_sample(chosen.player, _EPISODES, seed=0).outcome() if chosen.player else chosen.outcome
    assert outcome is not None
    allowance = outcome.error + _NEGLIGIBLE_LOSS * problem.profit_scale * problem.machines
    return outcome.value + allowance < best_fixed_rates(problem).outcome.value
