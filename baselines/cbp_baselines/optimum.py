"""The best that can be done on a problem, and the best that fixed rates can do."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from cbp_baselines.solvers.attainable import Attainable
from cbp_baselines.solvers.inspected import InspectedSolution
from cbp_baselines.solvers.outcome import FixedRates
from cbp_baselines.solvers.solution import Bound, Solution, UnsolvableError, ValueFunction, scaled_tolerance
from cbp_baselines.theory import theory_of
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem


def solve(env: EnvLike, *, tolerance: float | None = None) -> Solution:
    """Find the continuous-time optimum.

    For an unknown base rate it is the Bayes optimum, or with `observe_base_rate=True` the Oracle's. It honours
    `n_rates`, and ignores `n_intervals` and `react_to_shocks`. The last few solutions are cached.

    Args:
        env: An id, a scenario file, an env or a vector env.
        tolerance: The largest error allowed in the optimum. The default is 1e-6 for one known machine and 1e-3
            otherwise, in proportion where a machine's profit is above 50 or below 1.

    Returns:
        The optimum's `value` and `error`, with the value and the best rate in any state.

    Raises:
        InputError: The problem is beyond the exact solver, as a large fleet is. `upper_bound` then applies.

    Example:
        >>> round(solve("CBP-v0").value, 6)
        11.526349
    """
    problem = problem_of(env)
    found = _optimum(problem, tolerance)
    if not isinstance(found, Solution):
        raise UnsolvableError(f"Only a bound on the optimum of {type(problem).__name__} is known. Use upper_bound.")
    return found


def upper_bound(env: EnvLike) -> float:
    """Find a profit that no policy exceeds in expectation, for a fleet of any size.

    Args:
        env: An id, a scenario file, an env or a vector env.

    Returns:
        The bound, with its numerical error included. For one machine it is the optimum plus its error.

    Example:
        >>> round(upper_bound("CBP-Fleet100-v0"), 1)
        -95.3
    """
    problem = problem_of(env)
    bound = theory_of(problem).bound
    found = bound(problem.in_continuous_time) if bound else _optimum(problem)
    return found.value if found.is_bound else found.value + found.error


def optimum_or_bound(problem: Problem) -> ValueFunction:
    """What policies are scored against: the optimum, or the bound of a problem that cannot be solved."""
    try:
        return _optimum(problem)
    except UnsolvableError:
        bound = theory_of(problem).bound
        if bound is None:
            raise
    return bound(problem.in_continuous_time)


def attainable_optimum(problem: Problem) -> Attainable | None:
    """Find the optimum of the env as it is stepped, where a rate is held from one decision to the next.

    Args:
        problem: The problem. Its `random_start` plays no part. The last few results are cached.

    Returns:
        The optimum's `value` and `error`. None if the variant's theory has no solver for it, or if the problem is
        too large to solve in about a second.

    Example:
        >>> round(attainable_optimum(problem_of("CBP-v0")).value, 4)
        11.5247
    """
    solver = theory_of(problem).attainable
    if solver is None:
        return None
    return _cached_attainable(solver, replace(problem, random_start=0.0))


def periodic_optimum(problem: Problem) -> InspectedSolution | None:
    """The theory's solution for the problem's own decision times, if it has one. The last few are cached."""
    solver = theory_of(problem).periodic_optimum
    if solver is None:
        return None
    return _cached_periodic(solver, replace(problem, random_start=0.0))


def best_fixed_rates(problem: Problem) -> FixedRates:
    return _cached_fixed_rates(theory_of(problem).best_fixed_rate, problem.in_continuous_time)


def _optimum(problem: Problem, tolerance: float | None = None) -> Solution | Bound:
    if tolerance is None:
        tolerance = scaled_tolerance(problem, theory_of(problem).tolerance)
    else:
        tolerance = checks.number("tolerance", tolerance, 1e-12 * problem.profit_scale, checks.LARGEST)
    return _cached_optimum(theory_of(problem).optimum, problem.in_continuous_time, tolerance)


# The solver is part of each key, since a variant can be given another theory.


@lru_cache(maxsize=8)
def _cached_optimum(solver: Callable[..., Solution | Bound], problem: Problem, tolerance: float) -> Solution | Bound:
    return solver(problem, tolerance)


@lru_cache(maxsize=16)
def _cached_fixed_rates(solver: Callable[..., FixedRates], problem: Problem) -> FixedRates:
    return solver(problem)


@lru_cache(maxsize=8)
def _cached_attainable(solver: Callable[..., Attainable | None], problem: Problem) -> Attainable | None:
    return solver(problem)


@lru_cache(maxsize=4)
def _cached_periodic(solver: Callable[..., InspectedSolution | None], problem: Problem) -> InspectedSolution | None:
    return solver(problem)
