"""The maintenance interval that earns the most per unit of time."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbp_baselines.optimum import solve
from cbp_baselines.solvers.solution import Solution
from cbp_baselines.theory import theory_of
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.model.problem import Problem

_MAX_WIDENINGS = 12
# The intervals that are compared, as shares of the longest.
_SEARCHED = np.concatenate([np.geomspace(1e-7, 0.01, 40, endpoint=False), np.linspace(0.01, 1, 200)])
_TOO_SHORT_WITHOUT_COST = 30


@dataclass(frozen=True)
class Interval:
    """The best interval between maintenances, as `best_interval` returns it.

    The `sequential_*` fields are the paper's other way: set the interval by age-based maintenance at the base
    rate, then produce optimally. They are None unless there is one known machine with two costs and a finite best age.

    Attributes:
        horizon: The best interval, or None where none is best.
        profit_rate: What it earns per unit of time.
        sequential_horizon: The age-based interval.
        sequential_profit_rate: What that earns per unit of time.
        note: Why no interval is best, if so.
        horizons: Intervals around those two, shape (200,).
        profit_rates: What each of them earns per unit of time.

    Example:
        >>> found = best_interval("CBP-v0")
        >>> round(found.profit_rate, 3), round(found.sequential_profit_rate, 3)
        (0.829, 0.808)
    """

    horizon: float | None
    profit_rate: float | None
    sequential_horizon: float | None
    sequential_profit_rate: float | None
    note: str | None
    horizons: Array = field(repr=False, compare=False)
    profit_rates: Array = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The fields in JSON's types, without the two arrays."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, np.ndarray)}


@dataclass(frozen=True)
class _Search:
    """The last solution that the search needed, and the peak that it found or the reason that there is none."""

    solution: Solution
    horizon: float | None = None
    profit_rate: float | None = None
    note: str | None = None


def best_interval(env: EnvLike) -> Interval:
    """Find the interval between maintenances that maximises the optimal profit per unit of time.

    Args:
        env: An id, a scenario file or an env that `solve` takes. Its own `horizon` plays no part.

    Returns:
        The best interval and its profit rate, beside those of age-based maintenance.

    Example:
        >>> round(best_interval("CBP-v0").horizon, 2)
        7.57
    """
    problem = problem_of(env)
    found = _search(problem)
    solution = found.solution
    sequential_interval = theory_of(problem).sequential_interval
    age = sequential_interval(problem) if sequential_interval else None
    age_profit_rate = None
    if age is not None:
        if age > solution.problem.horizon:
            solution = solve(replace(problem, horizon=1.5 * age))
        age_profit_rate = float(_profits(solution, np.array([age]))[0]) / age
    longest_shown = min(solution.problem.horizon, 3 * max(found.horizon or np.inf, age or 0))
    horizons = longest_shown * np.linspace(0.005, 1, 200)
    profit_rates = _profits(solution, horizons) / horizons
    return Interval(found.horizon, found.profit_rate, age, age_profit_rate, found.note, horizons, profit_rates)


def _profits(solution: Solution, horizons: Array) -> Array:
    """The optimal profit of new machines over each horizon. One solution holds every shorter one."""
    problem = solution.problem
    new = problem.usual_state(np.zeros((horizons.size, problem.machines), np.int64), horizons)
    return solution.values(replace(new, base_rate=None))  # A base rate is yet to be drawn.


def _search(problem: Problem) -> _Search:
    """Widen the horizon until the profit rate has peaked inside it, or is seen never to peak."""
    longest = 2 * problem.failure_level / problem.top_intensity
    for _ in range(_MAX_WIDENINGS):
        solution = solve(replace(problem, horizon=longest))
        horizons = longest * _SEARCHED
        rates = _profits(solution, horizons) / horizons
        if problem.costs[0] == 0:
            # Dividing by a short horizon magnifies the error, and there is no cost to hide it.
            horizons = horizons[_TOO_SHORT_WITHOUT_COST:]
            rates = rates[_TOO_SHORT_WITHOUT_COST:]
            if rates[0] >= (rates - 2 * solution.error / horizons).max():
                return _Search(
                    solution, note="Maintaining a new machine is free, so a shorter interval is never worse."
                )
        best = int(rates.argmax())
        if best == 0:
            longest *= 1e-4
        elif rates[best] > rates[-1] + 2 * solution.error / longest:
            return _Search(solution, *_peak(solution, horizons[best - 1], horizons[best + 1]))
        elif _never_repays(solution):
            note = "The profit rate rises with the interval for ever: production never repays a maintenance."
            return _Search(solution, note=note)
        else:
            longest *= 4
    return _Search(solution, note=f"The profit rate has no peak at any interval up to {solution.problem.horizon:.3g}.")


def _peak(solution: Solution, low: float, high: float) -> tuple[float, float]:
    """The best horizon from `low` to `high`, and its profit rate, by ever finer grids."""
    for _ in range(4):
        horizons = np.linspace(low, high, 33)
        rates = _profits(solution, horizons) / horizons
        best = int(rates.argmax())
        low = horizons[max(best - 1, 0)]
        high = horizons[min(best + 1, horizons.size - 1)]
    return float(horizons[best]), float(rates[best])


def _never_repays(solution: Solution) -> bool:
    """In the long run the profit rate tends to the revenue that costs no wear, so it has a peak only if the profit
    ever rises above that. It never does if its lead is negative, and has all but stopped growing."""
    horizons = solution.problem.horizon / np.array([4.0, 2.0, 1.0])
    early, middle, late = _profits(solution, horizons) - _wearless_revenue(solution.problem) * horizons
    is_settling = late - middle <= max(0.6 * (middle - early), 4 * solution.error)
    return bool(is_settling and late + 3 * abs(late - middle) + 4 * solution.error < 0)


def _wearless_revenue(problem: Problem) -> float:
    """The revenue with each machine at the largest rate that does not wear it."""
    total_rate = 0.0
    for wear in problem.wear:
        rates = np.linspace(0, problem.max_rate, problem.n_rates) if problem.n_rates else wear.knots
        total_rate += rates[wear(rates) == 0].max()
    return float(problem.revenue(total_rate))
