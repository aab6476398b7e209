"""The best that can be done on a problem: this is where each variant meets its solvers."""

from functools import lru_cache

from cbp_baselines.solvers.known import KnownRateSolution
from cbp_baselines.solvers.solution import Solution, UnsolvableError, ValueFunction, scaled_tolerance
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.known_rate import KnownRate
from cbp_gym.variants.unknown_rate import UnknownRate


def solve(env: EnvLike, *, tolerance: float | None = None) -> Solution:
    """The continuous-time optimum of `env`: an id, a scenario file, an env or a vector env.

    For an unknown base rate it is the Bayes optimum, or with `observe_base_rate=True` the Oracle's. The default
    `tolerance` is 1e-6 for one known machine and 1e-3 otherwise, and scales with the problem's money. It
    honours `n_rates`, ignores `n_intervals` and `react_to_shocks`, and is cached.
    """
    problem = problem_of(env).in_continuous_time
    if tolerance is None:
        return _solve(problem, scaled_tolerance(problem, 1e-6 if isinstance(problem, KnownRate) else 1e-3))
    return _solve(problem, checks.number("tolerance", tolerance, 1e-12 * problem.profit_scale, checks.LARGEST))


@lru_cache(maxsize=8)
def _solve(problem: Problem, tolerance: float) -> Solution:
    # The other solvers need SciPy, which would double the start-up time of the usual case.
    if isinstance(problem, Fleet):
        from cbp_baselines.fleets.exact import FleetSolution

        return FleetSolution(problem, tolerance)
    if isinstance(problem, UnknownRate):
        from cbp_baselines.solvers.bayes import BayesSolution
        from cbp_baselines.solvers.oracle import OracleSolution

        return (OracleSolution if problem.observe_base_rate else BayesSolution)(problem, tolerance)
    return KnownRateSolution(problem, tolerance)


def upper_bound(env: EnvLike) -> float:
    """A profit that no policy exceeds in expectation, for a fleet of any size. Numerical error is included.

    For one machine it is the optimum plus its error.
    """
    problem = problem_of(env)
    if isinstance(problem, Fleet):
        from cbp_baselines.fleets.bound import fleet_bound

        return fleet_bound(problem.in_continuous_time).value
    solution = solve(problem)
    return solution.value + solution.error


def optimum_or_bound(problem: Problem) -> ValueFunction:
    """The optimum, or the bound of a fleet that cannot be solved."""
    try:
        return solve(problem)
    except UnsolvableError:
        if not isinstance(problem, Fleet):
            raise
    from cbp_baselines.fleets.bound import fleet_bound

    return fleet_bound(problem.in_continuous_time)
