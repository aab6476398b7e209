"""One machine whose level is read with noise. Its optimum is bracketed, and its policies need memory."""

import math
from dataclasses import replace

import numpy as np

from cbp_baselines.noisy.bracket import find_bracket
from cbp_baselines.noisy.solution import NoisySolution
from cbp_baselines.optimum import attainable_optimum, solve
from cbp_baselines.solvers.outcome import Attainable
from cbp_baselines.stored_optima import brackets
from cbp_baselines.theories import maintenance
from cbp_gym.maintenance.noisy import NoisyMachine


def _optimum(problem: NoisyMachine, tolerance: float) -> NoisySolution:
    """With an infinite tolerance, the narrowest bracket that is stored, or else a quick one."""
    stored = brackets.find(problem)
    if stored and stored.error <= tolerance:
        return NoisySolution(problem, stored, is_quick=False)
    bracket = find_bracket(problem, tolerance)
    is_quick = math.isinf(tolerance)
    if not is_quick:
        brackets.store(problem, bracket)
    return NoisySolution(problem, bracket, is_quick)


def _attainable(problem: NoisyMachine) -> Attainable:
    """The bracket is for the env as it is stepped. No table by level holds its policy."""
    solution = solve(problem)
    no_table = np.zeros((0, 0))
    return Attainable(solution.value, solution.error, np.zeros(0), no_table, no_table)


def _with_level_in_view(problem: NoisyMachine) -> float | None:
    attainable = attainable_optimum(problem.with_level_in_view)
    return attainable.value if attainable else None


THEORY = replace(
    maintenance.THEORY,
    optimum=_optimum,
    tolerance=math.inf,
    is_slow=lambda problem, tolerance: math.isfinite(tolerance),
    exact_score=None,
    exact_obstacle=lambda problem: "the observation hides the level",
    attainable=_attainable,
    played_optimum=solve,
    with_level_in_view=_with_level_in_view,
    map_caption="These rates are for a level that is known at that time, and read with noise from then on.",
)
