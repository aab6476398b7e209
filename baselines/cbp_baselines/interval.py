"""The maintenance interval that earns the most per unit of time."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from cbp_baselines.optimum import solve
from cbp_baselines.solvers.held_rate import poisson_uptime
from cbp_baselines.solvers.solution import Solution
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State
from cbp_gym.variants.known_rate import KnownRate
from cbp_gym.variants.unknown_rate import UnknownRate

_MAX_WIDENINGS = 12
_SEARCHED = np.concatenate([np.geomspace(1e-7, 0.01, 40, endpoint=False), np.linspace(0.01, 1, 200)])


@dataclass(frozen=True)
class Interval:
    """The best interval `horizon` and its `profit_rate`. Both are None where none is best, and `note` says why.

    The `sequential_*` fields are the paper's other way: set the interval by age-based maintenance at the base
    rate, then produce optimally. They need one known machine with two costs, and a finite best age.
    `horizons` and `profit_rates` trace the profit rate.
    """

    horizon: float | None
    profit_rate: float | None
    sequential_horizon: float | None
    sequential_profit_rate: float | None
    note: str | None
    horizons: Array = field(repr=False, compare=False)
    profit_rates: Array = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, np.ndarray)}


def _profits(solution: Solution, horizons: Array) -> Array:
    problem = solution.problem
    exposure = np.zeros(horizons.size) if isinstance(problem, UnknownRate) else None
    return solution.values(State(np.zeros((horizons.size, problem.machines), np.int64), horizons, exposure))


def _peak(solution: Solution, low: float, high: float) -> tuple[float, float]:
    for _ in range(4):
        horizons = np.linspace(low, high, 33)
        rates = _profits(solution, horizons) / horizons
        best = int(rates.argmax())
        low, high = horizons[max(best - 1, 0)], horizons[min(best + 1, 32)]
    return float(horizons[best]), float(rates[best])


def _wearless_revenue(problem: Problem) -> float:
    rates = np.linspace(0, problem.max_rate, problem.n_rates) if problem.n_rates else None
    allowed = (wear.knots if rates is None else rates for wear in problem.wear)
    total = sum(each[wear(each) == 0].max() for wear, each in zip(problem.wear, allowed, strict=True))
    return float(problem.revenue(total))


def _search(problem: Problem) -> tuple[Solution, tuple[float, float] | str]:
    """Widen the horizon until the profit rate has peaked inside it, or is seen never to peak."""
    span = 2 * problem.failure_level / problem.top_intensity
    for _ in range(_MAX_WIDENINGS):
        solution = solve(replace(problem, horizon=span))
        horizons = span * _SEARCHED
        rates = _profits(solution, horizons) / horizons
        noise = 2 * solution.error / span
        if problem.costs[0] == 0:
            # Dividing by a short horizon magnifies the error, and there is no cost to hide it.
            horizons, rates = horizons[30:], rates[30:]
            if rates[0] >= (rates - 2 * solution.error / horizons).max():
                return solution, "Maintaining a new machine is free, so a shorter interval is never worse."
        best = int(rates.argmax())
        if best > 0 and rates[best] > rates[-1] + noise:
            return solution, _peak(solution, horizons[best - 1], horizons[best + 1])
        if best == 0:
            span *= 1e-4
            continue
        # In the long run the profit rate tends to the revenue that costs no wear, so it has a peak only if the
        # profit ever rises above that. It never does if its lead is negative, and has all but stopped growing.
        ends = span / np.array([4.0, 2.0, 1.0])
        early, middle, late = _profits(solution, ends) - _wearless_revenue(problem) * ends
        settling = late - middle <= max(0.6 * (middle - early), 4 * solution.error)
        if settling and late + 3 * abs(late - middle) + 4 * solution.error < 0:
            return solution, "The profit rate rises with the interval for ever: production never repays a maintenance."
        span *= 4
    return solution, f"The profit rate has no peak at any interval up to {solution.problem.horizon:.3g}."


def age_based_interval(problem: Problem) -> float | None:
    """The age that minimises maintenance cost per unit of time, for an Erlang lifetime at the base rate."""
    top, preventive, corrective = problem.failure_level, problem.costs[0], problem.costs[-1]
    if not (isinstance(problem, KnownRate) and problem.has_two_costs and 0 < preventive * top < corrective * (top - 1)):
        return None

    def slope(shocks: float) -> float:
        with np.errstate(over="ignore"):
            hazard = 1 / (1 + np.cumprod(np.arange(top - 1, 0, -1) / shocks).sum())
        lived = shocks * poisson_uptime(top, np.array(shocks))
        return float(hazard * lived - special.gammainc(top, shocks) - preventive / (corrective - preventive))

    high = next((shocks for shocks in top * 4.0 ** np.arange(12) if slope(shocks) > 0), None)
    return None if high is None else float(optimize.brentq(slope, 1e-300, high)) / problem.base_rates[0]


def best_interval(env: EnvLike) -> Interval:
    """The interval between maintenances that maximises the optimal profit per unit of time.

    The env's own `horizon` plays no part. It works wherever `solve` does.
    """
    problem = problem_of(env)
    solution, found = _search(problem)
    horizon, profit_rate, note = (None, None, found) if isinstance(found, str) else (*found, None)
    age, age_rate = age_based_interval(problem), None
    if age is not None:
        solution = solution if age <= solution.problem.horizon else solve(replace(problem, horizon=1.5 * age))
        age_rate = float(_profits(solution, np.array([age]))[0]) / age
    shown = min(solution.problem.horizon, 3 * max(horizon or np.inf, age or 0))
    horizons = shown * np.linspace(0.005, 1, 200)
    return Interval(horizon, profit_rate, age, age_rate, note, horizons, _profits(solution, horizons) / horizons)
