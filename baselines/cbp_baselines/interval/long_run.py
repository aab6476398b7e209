"""A ceiling on the optimal profit per unit of time, for every interval beyond a given one.

Charge a price `p` for each shock as it comes, and pay it back at the maintenance. No policy's expected profit changes,
and neither part can beat its own maximum, so for any `p ≥ 0`:

    J(T) ≤ T·max_s [r(s) − p·λ·f(s)] + max_x [p·x − c(x)]

That is a straight line in `T`. An unknown base rate is bounded as if it were shown, and a fleet as separate machines
that sell at one slope of their concave revenue.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.solvers.bayes.oracle import gamma_quantile
from cbp_baselines.solvers.numerics.envelope import upper_envelope
from cbp_baselines.solvers.rates.wear_price import build_frontier
from cbp_gym.arrays import Array
from cbp_gym.model.curves import Curve, Power
from cbp_gym.model.problem import Problem

_LIVES = 2.0 ** np.arange(52)  # Each line is the lowest at this many lives of a machine at the top rate.
_PRIOR_EDGES = np.linspace(-7, 7, 281)  # As standard normal quantiles
_LOG_PRICE_RANGE = 200.0  # On each side of a price of 1
_BISECTIONS = 60
_ACCURACY = 1e-8  # As a share of the revenue's range


@dataclass(frozen=True, eq=False)
class LongRun:
    """What a problem can earn over long intervals.

    Attributes:
        wearless_revenue: The revenue with each machine at the largest rate that does not wear it. The profit rate
            tends to this.
        top_revenue: The revenue with each machine at `max_rate`.
        slopes: The slopes of lines that the optimal profit stays under at every horizon, shape (lines,).
        intercepts: Their values at horizon 0, shape (lines,).
        error: How far a slope may be too low.
    """

    wearless_revenue: float
    top_revenue: float
    slopes: Array
    intercepts: Array
    error: float

    def ceiling(self, horizon: float) -> float:
        """A profit rate that no interval of `horizon` or longer exceeds."""
        return float((self.slopes + np.maximum(self.intercepts, 0) / horizon).min())

    @property
    def never_repays(self) -> bool:
        """Whether no interval at all beats the wearless revenue."""
        return bool(((self.slopes <= self.wearless_revenue + self.error) & (self.intercepts <= 0)).any())


def long_run(problem: Problem) -> LongRun:
    """The bounds of any variant. The problem's own `horizon` plays no part."""
    top_revenue = float(problem.revenue(problem.machines * problem.max_rate))
    error = _ACCURACY * (top_revenue - problem.idle_revenue)
    slopes = []
    intercepts = []
    for revenue, offset in _separate_revenues(problem):
        slope = np.full(_LIVES.size, offset)
        intercept = np.zeros(_LIVES.size)
        for wear, base_rates, weights in _machines(problem):
            own_slopes, own_intercepts = _lines(problem, revenue, wear, base_rates, error / problem.machines)
            slope += own_slopes @ weights
            intercept += own_intercepts @ weights
        slopes.append(slope)
        intercepts.append(intercept)
    return LongRun(_wearless_revenue(problem), top_revenue, np.concatenate(slopes), np.concatenate(intercepts), error)


def _wearless_revenue(problem: Problem) -> float:
    total_rate = 0.0
    for wear in problem.wear:
        rates = np.linspace(0, problem.max_rate, problem.n_rates) if problem.n_rates else wear.knots
        total_rate += rates[wear(rates) == 0].max()
    return float(problem.revenue(total_rate))


def _separate_revenues(problem: Problem) -> list[tuple[Curve, float]]:
    """Pairs of a revenue for each machine and an offset, whose sum is never less than the true revenue."""
    if problem.shared_demand is None:
        return [(problem.revenue, 0.0)]
    totals = problem.revenue.knots
    revenues = problem.revenue(totals)
    output_prices = np.diff(revenues) / np.diff(totals)
    offsets = revenues[:-1] - output_prices * totals[:-1]
    return [(Power(1, float(price)), float(offset)) for price, offset in zip(output_prices, offsets, strict=True)]


def _machines(problem: Problem) -> list[tuple[Curve, Array, Array]]:
    """Wear curves, each with base rates and their weights. A prior is cut into bins, each at its lowest rate."""
    prior = problem.prior
    if prior is None:
        machines = zip(problem.wear, problem.base_rates, strict=True)
        return [(wear, np.array([base_rate]), np.ones(1)) for wear, base_rate in machines]
    lowest_rates = np.append(0, gamma_quantile(prior.shape, _PRIOR_EDGES) / prior.rate)
    weights = np.diff(scipy.special.ndtr(_PRIOR_EDGES), prepend=0, append=1)
    return [(problem.wear[0], lowest_rates, weights)]


def _lines(problem: Problem, revenue: Curve, wear: Curve, base_rates: Array, accuracy: float) -> tuple[Array, Array]:
    """One machine's slopes and intercepts, both of shape (lives, base rates).

    The lowest line at a horizon has the price at which the best rate uses up just the levels that are worth selling.
    """
    frontier = build_frontier(revenue, wear, problem.max_rate, problem.n_rates, accuracy)
    costs = np.array(problem.costs)
    hull_levels = upper_envelope(costs, np.arange(costs.size, dtype=float))
    level_prices = np.diff(costs[hull_levels]) / np.diff(hull_levels)
    horizons = _LIVES[:, None] * (problem.failure_level / problem.top_intensity)

    def choices(prices: Array) -> tuple[Array, Array]:
        """The best rate, and the best level to end at."""
        return frontier.rates(prices * base_rates), hull_levels[np.searchsorted(level_prices, prices)]

    low = np.full((_LIVES.size, base_rates.size), -_LOG_PRICE_RANGE)
    high = -low
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rates, levels = choices(np.exp(middle))
        is_too_cheap = horizons * base_rates * wear(rates) > levels
        low = np.where(is_too_cheap, middle, low)
        high = np.where(is_too_cheap, high, middle)
    prices = np.where(low > -_LOG_PRICE_RANGE, np.exp(high), 0.0)  # Where no price was too cheap, wear is free.
    rates, levels = choices(prices)
    return revenue(rates) - prices * base_rates * wear(rates), prices * levels - costs[levels]
