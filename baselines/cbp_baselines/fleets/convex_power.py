"""The best profit where all machines' wear has one power `γ > 1`, for many states at once in SIMD.

Take rates as shares of the maximum, and let the price of output be `μ = penalty·m^(γ−1)`. A machine then supplies
`min(1, w·m)`, where its slope `w` falls with its price of wear. The total is concave and piecewise linear in `m`, so
Newton's method climbs from the bonus to the price that meets the demand, and lands on it exactly.
"""

from typing import NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts
from cbp_gym.model.curves import Power
from cbp_gym.variants.fleet import Fleet

# Outside these powers, the slopes would pass the range of a float.
_LOWEST_POWER = 1.1
_HIGHEST_POWER = 10
_LEAST_SLOPE = 1e-30  # That of a failed machine
_LARGEST_PRICE_RATIO = 1e15  # That of wear that costs nothing
_TILE = 64  # The states that take Newton's steps together, until the last of them has settled


def common_convex_power(fleet: Fleet) -> float | None:
    """The power, if `ConvexPowerProfits` takes this fleet."""
    powers = {wear.power if isinstance(wear, Power) else 0 for wear in fleet.wear}
    power = powers.pop()
    fits = not powers and _LOWEST_POWER <= power <= _HIGHEST_POWER and fleet.n_rates is None and fleet.penalty > 0
    return power if fits else None


class _Market(NamedTuple):
    """Rates are shares of the maximum."""

    # A tuple's length is compiled in. The loops over machines then unroll, and those over states run in SIMD.
    top_wear: tuple[float, ...]
    top_revenue: float  # What a machine's full rate earns at the penalty
    power: float
    demand: float
    price_at_bonus: float  # The least `m`
    least_price_ratio: float


class ConvexPowerProfits:
    def __init__(self, fleet: Fleet, power: float) -> None:
        self._market = _Market(
            top_wear=tuple(fleet.wear_at(np.full(fleet.machines, fleet.max_rate)).tolist()),
            top_revenue=fleet.penalty * fleet.max_rate,
            power=float(power),
            demand=fleet.demand / fleet.max_rate,
            price_at_bonus=(fleet.bonus / fleet.penalty) ** (1 / (power - 1)),
            least_price_ratio=_LEAST_SLOPE ** (power - 1),
        )
        self._tile_slopes = np.empty((fleet.machines, _TILE))
        self._tile_prices = np.empty(_TILE)
        self._slopes = np.empty(0)  # Kept, since a fresh array this large may cost a page fault at each page.

    def __call__(self, wear_prices: Array, out: Array) -> None:
        """`wear_prices` has shape (machines, states), and is infinite for a failed machine."""
        market = self._market
        if market.power == 2:
            _write_quadratic_profits(market, wear_prices, self._tile_slopes, self._tile_prices, out)
            return
        if self._slopes.size < wear_prices.size:
            self._slopes = np.empty(wear_prices.size)
        slopes = self._slopes[: wear_prices.size].reshape(wear_prices.shape)
        _write_price_ratios(market, wear_prices, 0, out.size, slopes)
        slopes **= 1 / (market.power - 1)  # NumPy's power runs in SIMD, and numba's does not.
        prices = np.empty(out.size)
        _clear(market, slopes, prices)
        _write_profits(market, wear_prices, 0, slopes, prices, prices ** (market.power - 1), out)


@without_refcounts
def _write_quadratic_profits(market: _Market, wear_prices: Array, slopes: Array, prices: Array, out: Array) -> None:
    """Both powers are 1, so a tile goes through all three steps while it is in the processor's first cache."""
    for first in range(0, out.size, _TILE):
        count = min(_TILE, out.size - first)
        _write_price_ratios(market, wear_prices, first, count, slopes)
        _clear(market, slopes, prices[:count])
        _write_profits(market, wear_prices, first, slopes, prices, prices, out[first : first + count])


@inlined
def _clipped(value: float, low: float, high: float) -> float:
    """`low` for NaN. It has no branch, unlike `min` and `max`."""
    value = value if value > low else low
    return value if value < high else high


@without_refcounts
def _write_price_ratios(market: _Market, wear_prices: Array, first: int, count: int, out: Array) -> None:
    """Each machine's `w^(γ−1)`, for `count` states from `first` on."""
    for machine in range(len(market.top_wear)):
        # The highest price of wear at which it runs at its full rate, where output earns the penalty.
        full_rate_price = market.top_revenue / (market.power * market.top_wear[machine])
        own_prices = wear_prices[machine, first:]
        for state in range(count):
            ratio = full_rate_price / own_prices[state]
            out[machine, state] = _clipped(ratio, market.least_price_ratio, _LARGEST_PRICE_RATIO)


@without_refcounts
def _clear(market: _Market, slopes: Array, prices: Array) -> None:
    """Write each state's `m`: from the bonus up, until supply meets the demand or output earns the penalty."""
    for state in range(prices.size):
        prices[state] = market.price_at_bonus
    for start in range(0, prices.size, _TILE):
        stop = min(start + _TILE, prices.size)
        moved = 1
        while moved:
            moved = 0
            # Unsigned indices spare numba its check for negative ones.
            for state in range(np.uint64(start), np.uint64(stop)):
                price = prices[state]
                at_full_rate = 0.0
                others_slope = 0.0
                for machine in range(len(market.top_wear)):
                    slope = slopes[machine, state]
                    is_full = slope * price >= 1
                    at_full_rate += 1.0 if is_full else 0.0
                    others_slope += 0.0 if is_full else slope
                next_price = _clipped((market.demand - at_full_rate) / others_slope, price, 1.0)
                moved += next_price > price
                prices[state] = next_price


@without_refcounts
def _write_profits(
    market: _Market, wear_prices: Array, first: int, slopes: Array, prices: Array, penalty_shares: Array, out: Array
) -> None:
    """For the states from `first` on. `prices` are the `m`, and `penalty_shares` the `μ/penalty`."""
    kept_share = 1 - 1 / market.power  # Below its full rate, wear costs a machine 1/γ of its revenue.
    for state in range(out.size):
        net_output = -market.demand
        full_rates_cost = 0.0
        for machine in range(len(market.top_wear)):
            supply = slopes[machine, state] * prices[state]
            full_rate_cost = wear_prices[machine, np.uint64(first + state)] * market.top_wear[machine]
            net_output += 1.0 if supply >= 1 else kept_share * supply
            full_rates_cost += full_rate_cost if supply >= 1 else 0.0
        out[state] = market.top_revenue * penalty_shares[state] * net_output - full_rates_cost
