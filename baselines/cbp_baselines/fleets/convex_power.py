"""The best profit where all machines' wear has one power `γ > 1`, for many states at once in SIMD.

Take rates as shares of the maximum, and let the price of output be `μ = penalty·m^(γ−1)`. A machine then supplies
`min(1, w·m)`, where its slope `w` falls with its price of wear. The total is concave and piecewise linear in `m`, so
Newton's method climbs from the bonus to the price that meets the demand, and lands on it exactly.
"""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import borrowing, inlined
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


class ConvexPowerProfits:
    def __init__(self, fleet: Fleet, power: float) -> None:
        self._power = power
        top_wear = fleet.wear_at(np.full(fleet.machines, fleet.max_rate))
        # A tuple's length is compiled in. The loops over machines then unroll, and those over states run in SIMD.
        self._top_wear = tuple(top_wear.tolist())
        self._top_revenue = fleet.penalty * fleet.max_rate
        # The highest price of wear at which a machine runs at its full rate, where output earns the penalty.
        self._full_rate_prices = self._top_revenue / (power * top_wear)
        self._demand = fleet.demand / fleet.max_rate
        self._price_at_bonus = (fleet.bonus / fleet.penalty) ** (1 / (power - 1))
        self._slopes = np.empty(0)  # Kept, since a fresh array this large may cost a page fault at each page.

    def __call__(self, wear_prices: Array, out: Array) -> None:
        """`wear_prices` has shape (machines, states), and is infinite for a failed machine."""
        power = self._power
        if self._slopes.size < wear_prices.size:
            self._slopes = np.empty(wear_prices.size)
        slopes = self._slopes[: wear_prices.size].reshape(wear_prices.shape)
        _write_price_ratios(self._full_rate_prices, wear_prices, _LEAST_SLOPE ** (power - 1), slopes)
        if power != 2:
            slopes **= 1 / (power - 1)  # NumPy's power runs in SIMD, and numba's does not.
        prices = np.full(out.size, self._price_at_bonus)
        _clear(slopes, self._top_wear, self._demand, prices)
        output_prices = self._top_revenue * prices ** (power - 1)
        _write_profits(slopes, wear_prices, self._top_wear, prices, output_prices, self._demand, power, out)


@borrowing
def _write_price_ratios(full_rate_prices: Array, wear_prices: Array, least_ratio: float, out: Array) -> None:
    for machine in range(full_rate_prices.size):
        full_rate_price = full_rate_prices[machine]
        for state in range(out.shape[1]):
            out[machine, state] = _clipped(
                full_rate_price / wear_prices[machine, state], least_ratio, _LARGEST_PRICE_RATIO
            )


@inlined
def _clipped(value: float, low: float, high: float) -> float:
    """`low` for NaN. It has no branch, unlike `min` and `max`."""
    value = value if value > low else low
    return value if value < high else high


@borrowing
def _clear(slopes: Array, top_wear: tuple[float, ...], demand: float, prices: Array) -> None:
    """Raise each of `prices`, the `m`, until supply meets the demand or output earns the penalty."""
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
                for machine in range(len(top_wear)):
                    slope = slopes[machine, state]
                    is_full = slope * price >= 1
                    at_full_rate += 1.0 if is_full else 0.0
                    others_slope += 0.0 if is_full else slope
                next_price = _clipped((demand - at_full_rate) / others_slope, price, 1.0)
                moved += next_price > price
                prices[state] = next_price


@borrowing
def _write_profits(
    slopes: Array,
    wear_prices: Array,
    top_wear: tuple[float, ...],
    prices: Array,
    output_prices: Array,
    demand: float,
    power: float,
    out: Array,
) -> None:
    """`prices` are the `m`, and `output_prices` what a machine's full rate earns at those."""
    kept_share = 1 - 1 / power  # Below its full rate, wear costs a machine 1/γ of its revenue.
    for state in range(out.size):
        net_output = -demand
        full_rates_cost = 0.0
        for machine in range(len(top_wear)):
            supply = slopes[machine, state] * prices[state]
            full_rate_cost = wear_prices[machine, state] * top_wear[machine]
            net_output += 1.0 if supply >= 1 else kept_share * supply
            full_rates_cost += full_rate_cost if supply >= 1 else 0.0
        out[state] = output_prices[state] * net_output - full_rates_cost
