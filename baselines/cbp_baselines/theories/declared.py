"""Any declared system. Its solvers are the engine's."""

from dataclasses import dataclass

from cbp_baselines.engine.fixed import best_held_rates, held_outcome
from cbp_baselines.engine.hjb import MAX_PROVEN_STATES
from cbp_baselines.engine.solution import SystemSolution
from cbp_baselines.optimum import solve
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.scoring.exact.extrapolation import grid_score
from cbp_baselines.solvers.solution import StateRule
from cbp_baselines.theories.few_decisions import at_least_fixed
from cbp_baselines.theories.stepped import stepped_attainable, stepped_rule
from cbp_baselines.theory import Theory
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_SMALL_SYSTEM = 2000  # states


def _tolerance(problem: Problem) -> float:
    if problem.n_states > MAX_PROVEN_STATES:
        return 1e-3
    return 1e-6 if problem.machines == 1 and problem.n_states <= _SMALL_SYSTEM else 1e-4


@dataclass(frozen=True)
class _MidpointRule:
    """The continuous-time optimum's switches, and its rates in the middle of each step."""

    solution: SystemSolution

    def rates(self, state: State) -> Array:
        return self.solution.rates_to_hold(state)

    def switches(self, state: State) -> Array:
        return self.solution.switches(state)


def _played_optimum(problem: Problem) -> StateRule | None:
    rule = stepped_rule(problem)
    if rule or not problem.react_to_shocks:
        return rule
    solution = solve(problem)
    assert isinstance(solution, SystemSolution)
    return _MidpointRule(solution)


THEORY = Theory(
    optimum=SystemSolution,
    best_fixed_rate=best_held_rates,
    exact_score=grid_score,
    references={"fixed-rate": FixedRatePolicy, "optimal": OptimalPolicy},
    tolerance=_tolerance,
    fixed_rate_score=held_outcome,
    map_caption="This is the first machine's rate between decision times, in up to 40 of the states.",
    attainable=stepped_attainable,
    played_optimum=at_least_fixed(_played_optimum),
)
