"""The question that every solver asks: at a price of wear `p`, which rate maximises `r(s) − p·f(s)`?

The answer for all prices is a `Frontier`: the upper concave envelope of the points `(f(s), r(s))`. The kernels
read it from a flat array `packed`, in which it begins at the index `start`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cbp_baselines.solvers.numerics.envelope import sample_rates, upper_envelope
from cbp_baselines.solvers.numerics.powers import share_power
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined, without_refcounts
from cbp_gym.model.curves import Curve, Power
from cbp_gym.model.problem import Problem

# A packed frontier starts with its number of corners. A block follows for each of these, with an entry a corner.
# A corner's slope is that of the chord into it: the highest price at which the corner is worth reaching.
_CORNERS, _HEAD = range(2)
_SLOPES, _RATES, _REVENUES, _WEARS = range(4)
# With 0 corners, the fields of `_ClosedForm` follow instead.
_TOP_PRICE, _TOP_RATE, _TOP_REVENUE, _TOP_WEAR, _RATE_POWER, _REVENUE_POWER, _POWER_RATIO = range(_HEAD, _HEAD + 7)

_TOLERANCE_SHARE = 0.05  # The part of a solver's tolerance that its frontier may spend
NEWTON_STEPS = 60
_NEWTON_TOLERANCE = 1e-8


class _ClosedForm(NamedTuple):
    """The frontier of two power curves, `r ∝ s^ν` and `f ∝ s^γ` with `ν < γ`."""

    top_price: float  # The highest price at which the top rate is best
    top_rate: float
    top_revenue: float
    top_wear: float
    rate_power: float  # 1/(γ − ν): above the top price, the best rate falls with this power of the price
    revenue_power: float  # ν/(γ − ν): and its revenue with this one
    power_ratio: float  # ν/γ


@dataclass(frozen=True, eq=False)
class Frontier:
    """The best rate at every price of wear.

    Attributes:
        packed: The frontier as the kernels read it.
        error: A bound on how far the best `r − p·f` can lie above the frontier's, at any price.
    """

    packed: Array
    error: float = 0.0

    @property
    def corners(self) -> int:
        """How many it has, or 0 for a closed form."""
        return int(self.packed[_CORNERS])

    @property
    def seconds_a_price(self) -> float:
        """About how long one look-up takes, by itself."""
        if self.corners:
            return 1e-9 * (4 + 2 * math.log2(self.corners))
        return 6e-9 if self.packed[_REVENUE_POWER] in (0.5, 1) else 20e-9  # As in `_raised`

    def rates(self, prices: Array, tie: Array | float = 0.0) -> Array:
        """The best rates, in the shape of `prices`. Among corners within `tie` in price, the largest rate wins."""
        if self.corners:
            prices = prices - tie
        return _best_rates(self.packed, np.ascontiguousarray(prices, float).ravel()).reshape(prices.shape)


def machine_frontier(problem: Problem, tolerance: float) -> Frontier:
    """A single machine's frontier, fine enough to spend a small part of `tolerance` over the horizon."""
    accuracy = _TOLERANCE_SHARE * tolerance / problem.horizon
    return build_frontier(problem.revenue, problem.wear[0], problem.max_rate, problem.n_rates, accuracy)


@lru_cache(maxsize=64)
def build_frontier(
    revenue: Curve, wear: Curve, max_rate: float, n_rates: int | None, accuracy: float, limit: float = math.inf
) -> Frontier:
    """The frontier over `n_rates` even rates, or over all rates. Where it must be sampled, to within `accuracy`.

    A rate above `limit` is lowered to it.
    """
    top_rate = min(max_rate, limit)
    if n_rates is not None:
        rates = np.unique(np.linspace(0, max_rate, n_rates).clip(max=top_rate))
        error = 0.0
    elif isinstance(revenue, Power) and isinstance(wear, Power):
        return _power_frontier(revenue, wear, top_rate)
    else:
        rates, error = sample_rates(revenue, wear, top_rate, accuracy)
    rates = rates[upper_envelope(wear(rates), revenue(rates))]
    revenues = revenue(rates)
    wears = wear(rates)
    slopes = np.concatenate([[np.inf], np.diff(revenues) / np.diff(wears)])
    return Frontier(np.concatenate([[rates.size], slopes, rates, revenues, wears]), error)


def _power_frontier(revenue: Power, wear: Power, max_rate: float) -> Frontier:
    top_revenue = revenue.scale * max_rate**revenue.power
    top_wear = wear.scale * max_rate**wear.power
    power_gap = wear.power - revenue.power
    if power_gap <= 0:
        # Bang-bang: the only corners are off and the top rate.
        slopes = [np.inf, top_revenue / top_wear]
        rates = [0, max_rate]
        revenues = [0, top_revenue]
        wears = [0, top_wear]
        return Frontier(np.array([len(rates), *slopes, *rates, *revenues, *wears]))
    power_ratio = revenue.power / wear.power
    form = _ClosedForm(
        top_price=power_ratio * top_revenue / top_wear,
        top_rate=max_rate,
        top_revenue=top_revenue,
        top_wear=top_wear,
        rate_power=1 / power_gap,
        revenue_power=revenue.power / power_gap,
        power_ratio=power_ratio,
    )
    return Frontier(np.array([0, *form]))


@inlined
def _view_closed_form(packed: Array, start: int) -> _ClosedForm:
    return _ClosedForm(
        top_price=packed[start + _TOP_PRICE],
        top_rate=packed[start + _TOP_RATE],
        top_revenue=packed[start + _TOP_REVENUE],
        top_wear=packed[start + _TOP_WEAR],
        rate_power=packed[start + _RATE_POWER],
        revenue_power=packed[start + _REVENUE_POWER],
        power_ratio=packed[start + _POWER_RATIO],
    )


@inlined
def _raised(base: float, power: float) -> float:
    """`base^power`. The usual powers avoid `pow`, which is slow."""
    if power == 1:
        return base
    if power == 0.5:
        return math.sqrt(base)
    return float(base**power)


@inlined
def _closed_revenue_and_wear(form: _ClosedForm, price: float) -> tuple[float, float]:
    revenue = form.top_revenue
    wear = form.top_wear
    if price > form.top_price:
        revenue *= _raised(form.top_price / price, form.revenue_power)
        wear = revenue * form.power_ratio / price  # r′ = p·f′ gives ν·r = p·γ·f.
    return revenue, wear


@inlined
def _best_corner(packed: Array, start: int, corners: int, price: float) -> int:
    """Where the last corner worth reaching lies in the first block, the slopes. Ties go to the larger rate."""
    low = start + _HEAD
    high = low + corners
    while high - low > 1:
        middle = (low + high) >> 1
        if packed[middle] >= price:
            low = middle
        else:
            high = middle
    return low


@inlined
def best_rate(packed: Array, start: int, price: float) -> float:
    """The rate `s` that maximises `r(s) − p·f(s)`."""
    corners = int(packed[start + _CORNERS])
    if corners:
        rate = packed[_best_corner(packed, start, corners, price) + _RATES * corners]
    else:
        form = _view_closed_form(packed, start)
        rate = form.top_rate
        if price > form.top_price:
            rate *= _raised(form.top_price / price, form.rate_power)
    return float(rate)


@inlined
def best_revenue_and_wear(packed: Array, start: int, price: float) -> tuple[float, float]:
    """`r(s)` and `f(s)` at the best rate."""
    corners = int(packed[start + _CORNERS])
    if corners:
        corner = _best_corner(packed, start, corners, price)
        return packed[corner + _REVENUES * corners], packed[corner + _WEARS * corners]
    return _closed_revenue_and_wear(_view_closed_form(packed, start), price)


@inlined
def to_best_profits(packed: Array, prices: Array, count: int, output_price: float) -> None:
    """Replace the first `count` prices by `output_price·max_s(r − p·f)`. The usual frontiers are read only once."""
    corners = int(packed[_CORNERS])
    if corners == 0:
        form = _view_closed_form(packed, 0)
        for i in range(count):
            price = prices[i]
            if price > form.top_price:
                revenue = form.top_revenue * _raised(form.top_price / price, form.revenue_power)
                profit = (1 - form.power_ratio) * revenue  # Wear costs ν/γ of it, which spares a division.
            else:
                profit = form.top_revenue - price * form.top_wear
            prices[i] = output_price * profit
    elif corners == 2:
        idle_corner = _HEAD
        top_corner = _HEAD + 1
        idle_revenue = packed[idle_corner + _REVENUES * corners]
        top_revenue = packed[top_corner + _REVENUES * corners]
        top_wear = packed[top_corner + _WEARS * corners]
        for i in range(count):
            prices[i] = output_price * max(idle_revenue, top_revenue - prices[i] * top_wear)
    else:
        for i in range(count):
            corner = _best_corner(packed, 0, corners, prices[i])
            revenue = packed[corner + _REVENUES * corners]
            wear = packed[corner + _WEARS * corners]
            prices[i] = output_price * (revenue - prices[i] * wear)


@inlined
def implicit_value(
    packed: Array, start: int, base: float, weight: float, price_slope: float, price_offset: float, guess: float
) -> float:
    """Solve `v = base + weight·max_s(r − p·f)` with `p = price_slope·v − price_offset`: one cell of an implicit scheme.

    The maximum is convex and falling in `v`, so Newton's method converges from any guess.
    """
    value = guess
    for _ in range(NEWTON_STEPS):
        revenue, wear = best_revenue_and_wear(packed, start, price_slope * value - price_offset)
        value, settled = newton_step((base, weight, price_slope, price_offset), value, revenue, wear)
        if settled:
            break
    return value


@inlined
def newton_step(
    equation: tuple[float, float, float, float], value: float, revenue: float, wear: float
) -> tuple[float, bool]:
    """One step of `implicit_value` from `value`, where the best rate has this revenue and wear, and if it has settled.

    `equation` holds `base`, `weight`, `price_slope` and `price_offset`.
    """
    base, weight, price_slope, price_offset = equation
    improved = (base + weight * (revenue + wear * price_offset)) / (1 + weight * wear * price_slope)
    return improved, abs(improved - value) <= _NEWTON_TOLERANCE * (abs(improved) + weight * abs(revenue))


@without_refcounts
def best_revenues_and_wears(packed: Array, prices: Array, places: Array, revenues: Array, wears: Array) -> None:
    """Write `best_revenue_and_wear` at each of `prices`. The other arrays are at least as long.

    `places` is scratch. It is unsigned, which spares numba its check for negative indices.
    """
    corners = int(packed[_CORNERS])
    if corners == 0:
        form = _view_closed_form(packed, 0)
        for i in range(prices.size):
            share = form.top_price / prices[i] if prices[i] > form.top_price else 1.0
            revenue_share = share_power(share, form.revenue_power)
            revenues[i] = form.top_revenue * revenue_share
            wears[i] = form.top_wear * revenue_share * share  # r′ = p·f′ gives ν·r = p·γ·f.
    else:
        # `_best_corner`'s bisection, with all prices at each halving, so that no load waits for the one before.
        for i in range(prices.size):
            places[i] = _HEAD
        candidates = corners
        while candidates > 1:
            half = np.uint64(candidates // 2)
            for i in range(prices.size):
                middle = places[i] + half
                places[i] = middle if packed[middle] >= prices[i] else places[i]
            candidates -= candidates // 2
        all_revenues = packed[_REVENUES * corners :]
        all_wears = packed[_WEARS * corners :]
        for i in range(prices.size):
            revenues[i] = all_revenues[places[i]]
            wears[i] = all_wears[places[i]]


@compiled
def _best_rates(packed: Array, prices: Array) -> Array:
    rates = np.empty(prices.size)
    for i in range(prices.size):
        rates[i] = best_rate(packed, 0, prices[i])
    return rates
