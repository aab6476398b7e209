"""The question that every solver asks: at a price of wear `p`, which rate maximises `r(s) − p·f(s)`?

The answer for all prices is a `Frontier`: the upper concave envelope of the points `(f(s), r(s))`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined
from cbp_gym.model.curves import Curve, Power
from cbp_gym.model.problem import Problem

# A packed frontier starts with its number of corners. Their slopes, rates, revenues and wears follow.
# With 0 corners it is the closed form for two power curves, and these entries follow.
_TOP_PRICE, _TOP_RATE, _TOP_REVENUE, _TOP_WEAR, _RATE_POWER, _REVENUE_POWER, _POWER_RATIO = range(1, 8)
_ClosedForm = tuple[float, float, float, float, float]


@dataclass(frozen=True, eq=False)
class Frontier:
    """`error` bounds how far the best `r − p·f` can lie above the frontier's, at any price."""

    packed: Array
    error: float = 0.0

    def rates(self, prices: Array, tie: Array | float = 0.0) -> Array:
        """The best rates. Where corners come within `tie` of each other in price, the largest rate wins."""
        shifted = prices - tie if self.packed[0] else prices
        return _best_rates(self.packed, np.ascontiguousarray(shifted, float).ravel()).reshape(prices.shape)


@inlined
def _raised(base: float, power: float) -> float:
    return base if power == 1 else math.sqrt(base) if power == 0.5 else float(base**power)


@inlined
def _corner(packed: Array, at: int, price: float) -> int:
    """Where the slope of the last corner worth reaching is stored. Ties go to the larger rate."""
    low, high = at + 1, at + 1 + int(packed[at])
    while high - low > 1:
        middle = (low + high) >> 1
        if packed[middle] >= price:
            low = middle
        else:
            high = middle
    return low


@inlined
def best_rate(packed: Array, at: int, price: float) -> float:
    size = int(packed[at])
    if size:
        rate = packed[_corner(packed, at, price) + size]
    else:
        rate, top_price, power = packed[at + _TOP_RATE], packed[at + _TOP_PRICE], packed[at + _RATE_POWER]
        if price > top_price:
            rate *= _raised(top_price / price, power)
    return float(rate)


@inlined
def _closed_form(packed: Array, at: int) -> _ClosedForm:
    top = packed[at + _TOP_PRICE], packed[at + _TOP_REVENUE], packed[at + _TOP_WEAR]
    return top[0], top[1], top[2], packed[at + _REVENUE_POWER], packed[at + _POWER_RATIO]


@inlined
def _closed_answer(form: _ClosedForm, price: float) -> tuple[float, float]:
    top_price, revenue, wear, power, ratio = form
    if price > top_price:
        revenue *= _raised(top_price / price, power)
        wear = revenue * ratio / price  # r′ = p·f′ gives ν·r = p·γ·f.
    return revenue, wear


@inlined
def best_revenue_and_wear(packed: Array, at: int, price: float) -> tuple[float, float]:
    size = int(packed[at])
    if size:
        corner = _corner(packed, at, price)
        return packed[corner + 2 * size], packed[corner + 3 * size]
    return _closed_answer(_closed_form(packed, at), price)


@inlined
def to_best_profits(packed: Array, prices: Array, count: int, worth: float) -> None:
    """Replace the first `count` prices by `worth·max_s(r − p·f)`. The usual frontiers are read only once."""
    if packed[0] == 0:
        form = _closed_form(packed, 0)
        for i in range(count):
            revenue, wear = _closed_answer(form, prices[i])
            prices[i] = worth * (revenue - prices[i] * wear)
    elif packed[0] == 2:
        idle, revenue, wear = packed[5], packed[6], packed[8]
        for i in range(count):
            prices[i] = worth * max(idle, revenue - prices[i] * wear)
    else:
        for i in range(count):
            revenue, wear = best_revenue_and_wear(packed, 0, prices[i])
            prices[i] = worth * (revenue - prices[i] * wear)


@inlined
def implicit_value(
    packed: Array, at: int, base: float, weight: float, gain: float, offset: float, guess: float
) -> float:
    """Solve `v = base + weight·max_s(r − p·f)` with `p = gain·v − offset`: one cell of an implicit scheme.

    The maximum is convex and falling in `v`, so Newton's method converges from any guess.
    """
    value = guess
    for _ in range(60):
        revenue, wear = best_revenue_and_wear(packed, at, gain * value - offset)
        improved = (base + weight * (revenue + wear * offset)) / (1 + weight * wear * gain)
        settled = abs(improved - value) <= 1e-8 * (abs(improved) + weight * abs(revenue))
        value = improved
        if settled:
            break
    return value


@compiled
def _best_rates(packed: Array, prices: Array) -> Array:
    rates = np.empty(prices.size)
    for i in range(prices.size):
        rates[i] = best_rate(packed, 0, prices[i])
    return rates


def machine_frontier(problem: Problem, tolerance: float) -> Frontier:
    """A single machine's frontier, fine enough to spend a small part of `tolerance` over the horizon."""
    accuracy = 0.05 * tolerance / problem.horizon
    return build_frontier(problem.revenue, problem.wear[0], problem.max_rate, problem.n_rates, accuracy)


@lru_cache(maxsize=64)
def build_frontier(revenue: Curve, wear: Curve, max_rate: float, n_rates: int | None, accuracy: float) -> Frontier:
    if n_rates is None and isinstance(revenue, Power) and isinstance(wear, Power):
        top_revenue, top_wear = revenue.scale * max_rate**revenue.power, wear.scale * max_rate**wear.power
        ratio, spread = revenue.power / wear.power, wear.power - revenue.power
        if spread <= 0:
            return Frontier(np.array([2, np.inf, top_revenue / top_wear, 0, max_rate, 0, top_revenue, 0, top_wear]))
        top = [ratio * top_revenue / top_wear, max_rate, top_revenue, top_wear]
        return Frontier(np.array([0, *top, 1 / spread, revenue.power / spread, ratio]))
    if n_rates is None:
        rates, error = _sample(revenue, wear, max_rate, accuracy)
    else:
        rates, error = np.linspace(0, max_rate, n_rates), 0.0
    rates = rates[_envelope(wear(rates), revenue(rates))]
    revenues, wears = revenue(rates), wear(rates)
    slopes = np.diff(revenues) / np.diff(wears)
    return Frontier(np.concatenate([[rates.size, np.inf], slopes, rates, revenues, wears]), error)


def _sample(revenue: Curve, wear: Curve, max_rate: float, accuracy: float) -> tuple[Array, float]:
    """Rates whose chords miss the curve `(f, r)` by less than `accuracy`, and the largest miss.

    Between knots, that curve is concave or convex throughout. A concave piece that rises `sag` above its
    chord at a share `θ` of the way along stays within `sag / min(θ, 1 − θ)` of it.
    """
    rates = np.unique(np.concatenate([revenue.knots, wear.knots, [max_rate]]))
    if not (isinstance(revenue, Power) or isinstance(wear, Power)):
        return rates, 0.0
    while True:
        middles = (rates[:-1] + rates[1:]) / 2
        r, f = revenue(rates), wear(rates)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = (wear(middles) - f[:-1]) / np.diff(f)
            sag = revenue(middles) - r[:-1] - share * np.diff(r)
            miss = np.minimum(np.nan_to_num(sag / np.minimum(share, 1 - share)), np.diff(r))
        split = (miss > accuracy) & (middles > rates[:-1]) & (middles < rates[1:])
        if not split.any() or rates.size > 2_000_000:
            return rates, max(float(miss.max()), 0.0)
        rates = np.insert(rates, np.flatnonzero(split) + 1, middles[split])


@compiled
def _envelope(wears: Array, revenues: Array) -> Array:
    """The corners of the upper concave envelope, up to the first that earns the most."""
    kept = np.zeros(wears.size, np.int64)
    size = 1
    for new in range(1, wears.size):
        if wears[new] <= wears[kept[size - 1]]:
            size -= 1
        elif revenues[new] <= revenues[kept[size - 1]]:
            continue
        while size > 1:
            a, b = kept[size - 2], kept[size - 1]
            if (revenues[b] - revenues[a]) * (wears[new] - wears[b]) > (revenues[new] - revenues[b]) * (
                wears[b] - wears[a]
            ):
                break
            size -= 1
        kept[size] = new
        size += 1
    return kept[:size]
