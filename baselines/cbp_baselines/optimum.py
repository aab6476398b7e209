"""The best that can be done on a problem, and the best that fixed rates can do."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from cbp_baselines import stored_optima
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.outcome import Attainable, FixedRates
from cbp_baselines.solvers.solution import Bound, Solution, StateRule, UnsolvableError, ValueFunction, scaled_tolerance
from cbp_baselines.theory import theory_of
from cbp_gym.envs.unwrapping import EnvLike, problem_to_solve
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem

# The last slow solution and its solver. It may take gigabytes, so no other is kept.
_last_slow: list[tuple[Callable[..., Solution | Bound], Solution]] = []


def solve(env: EnvLike, *, tolerance: float | None = None) -> Solution:
    """Find the continuous-time optimum.

    For an unknown base rate it is the Bayes optimum, or with `observe_base_rate=True` the Oracle's. It honours
    `n_rates` and `max_failure_probability`, and ignores `react_to_shocks`. It ignores `n_intervals` too, except for a
    declared system's switches and ticks. The last few solutions are cached.
    A large fleet's value is also stored on disk, for `evaluate`. A solve of more than a few seconds shows
    its progress.

    With `reading_noise` it is the optimum of the env as it is stepped, over all policies of the history. `value` is the
    middle of a proven bracket, and `error` half its width. A bracket for a given `tolerance` is stored on disk.

    Args:
        env: An id, a scenario file, an env or a vector env.
        tolerance: The largest error allowed in the optimum. The default is 1e-6 for one known machine, 1e-4 for a
            declared system with several machines or over 2,000 states, and 1e-3 otherwise or beyond 5,000
            states. It is in proportion where a machine's profit is above 50 or below 1. With `reading_noise`, the
            default is the narrowest bracket that is stored, or else a quick one.

    Returns:
        The optimum's `value` and `error`, with the value and the best rate in any state.

    Raises:
        InputError: The solve would take over ten minutes or 4 GB. For a fleet, `upper_bound` then applies.

    Example:
        >>> round(solve("CBP-v0").value, 6)
        11.526349
    """
    problem = problem_to_solve(env)
    found = _optimum(problem, tolerance)
    if not isinstance(found, Solution):
        raise UnsolvableError("Only a bound on this env's optimum is known. Use upper_bound.")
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
    problem = problem_to_solve(env)
    bound = theory_of(problem).bound
    found = bound(problem.in_continuous_time) if bound else _optimum(problem)
    return found.value if found.is_bound else found.value + found.error


def optimum_or_bound(problem: Problem) -> ValueFunction:
    """What policies are scored against: the optimum if it is quick or already solved, and otherwise the bound."""
    bound = theory_of(problem).bound
    if bound is None:
        return _optimum(problem)
    problem = problem.in_continuous_time
    tolerance = _default_tolerance(problem)
    with suppress(UnsolvableError):
        if not _is_slow(problem, tolerance):
            return _cached_optimum(theory_of(problem).optimum, problem, tolerance)
    if held := _held_solution(problem, tolerance):
        return held
    return stored_optima.find(problem, bound, lambda: best_fixed_rates(problem).outcome.value) or bound(problem)


def awaits_solve(problem: Problem) -> bool:
    """Whether scores use the bound only because nobody has called `solve` yet."""
    try:
        is_slow = _is_slow(problem.in_continuous_time, _default_tolerance(problem))
    except UnsolvableError:
        return False
    return is_slow and optimum_or_bound(problem).is_bound


def attainable_optimum(problem: Problem) -> Attainable | None:
    """Find the optimum of the env as it is stepped, where a rate is held from one decision to the next.

    Args:
        problem: The problem. Its `random_start` plays no part. The last few results are cached.

    Returns:
        The optimum's `value` and `error`. None if the variant's theory has no solver for it, or if the problem is
        too large to solve in about a second.

    Example:
        >>> from cbp_gym.envs.unwrapping import problem_of
        >>> round(attainable_optimum(problem_of("CBP-v0")).value, 4)
        11.5247
    """
    solver = theory_of(problem).attainable
    if solver is None:
        return None
    return _cached_attainable(solver, replace(problem, random_start=0.0))


def with_level_in_view(problem: Problem) -> float | None:
    """What could be attained with a perfect gauge, if the problem's is noisy."""
    solver = theory_of(problem).with_level_in_view
    return solver(problem) if solver else None


def played_optimum(problem: Problem) -> StateRule | None:
    """The theory's best policy for the env as it is stepped, if it has one. The last few are cached."""
    solver = theory_of(problem).played_optimum
    if solver is None:
        return None
    return _cached_played(solver, replace(problem, random_start=0.0))


def best_fixed_rates(problem: Problem) -> FixedRates:
    return _cached_fixed_rates(theory_of(problem).best_fixed_rate, problem.in_continuous_time)


def _default_tolerance(problem: Problem) -> float:
    tolerance = theory_of(problem).tolerance
    return scaled_tolerance(problem, tolerance(problem) if callable(tolerance) else tolerance)


def _optimum(problem: Problem, tolerance: float | None = None) -> Solution | Bound:
    if tolerance is None:
        tolerance = _default_tolerance(problem)
    else:
        tolerance = checks.number("tolerance", tolerance, 1e-12 * problem.profit_scale, checks.LARGEST)
    problem = problem.in_continuous_time
    if _is_slow(problem, tolerance):
        return _held_solution(problem, tolerance) or _solve_and_keep(problem, tolerance)
    return _cached_optimum(theory_of(problem).optimum, problem, tolerance)


def _is_slow(problem: Problem, tolerance: float) -> bool:
    is_slow = theory_of(problem).is_slow
    return is_slow is not None and is_slow(problem, tolerance)


def _held_solution(problem: Problem, tolerance: float) -> Solution | None:
    for solver, solution in _last_slow:
        if solver is theory_of(problem).optimum and solution.problem == problem and solution.error <= tolerance:
            return solution
    return None


def _solve_and_keep(problem: Problem, tolerance: float) -> Solution | Bound:
    solver = theory_of(problem).optimum
    _last_slow.clear()
    found = solver(problem, tolerance)
    if isinstance(found, Solution):
        _last_slow.append((solver, found))
        if theory_of(problem).bound and found.error <= _default_tolerance(problem):
            stored_optima.store(found)
    for cached in (_cached_optimum, _cached_attainable, _cached_played):
        cached.cache_clear()  # The solver may have stored a sharper optimum than the one that these rest on.
    return found


# The solver is part of each key, since a variant can be given another theory.


@lru_cache(maxsize=8)
def _cached_optimum(solver: Callable[..., Solution | Bound], problem: Problem, tolerance: float) -> Solution | Bound:
    return solver(problem, tolerance)


@lru_cache(maxsize=16)
def _cached_fixed_rates(solver: Callable[..., FixedRates], problem: Problem) -> FixedRates:
    return solver(problem)


@lru_cache(maxsize=8)
def _cached_attainable(solver: Callable[..., Attainable | None], problem: Problem) -> Attainable | None:
    with track_progress("Solving the attainable optimum"):
        return solver(problem)


@lru_cache(maxsize=4)
def _cached_played(solver: Callable[..., StateRule | None], problem: Problem) -> StateRule | None:
    return solver(problem)
