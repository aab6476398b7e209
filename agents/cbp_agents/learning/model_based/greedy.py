"""The rates that maximise the fitted plant's revenue, less each machine's shock intensity times its price of wear."""

import numpy as np
from scipy.optimize import isotonic_regression

from cbp_agents.learning.model_based.groups import Groups
from cbp_agents.learning.model_based.plant import Plant
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined

_BISECTIONS = 30
_TINY = 1e-12
_LEAST_PRICE = 1e-100  # A network may say that a shock is free, or helps.


class Greedy:
    """The best rates at given prices of wear."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        if plant.machines == 1:
            self._revenue_a_shock = _envelope_slopes(plant.intensities[0], plant.revenue(plant.rates))
        else:
            self._revenue_slopes = _envelope_slopes(plant.total_rates, plant.revenues)
            wear_slopes = np.diff(plant.intensities) / np.diff(plant.rates)
            self._wear_slopes = np.maximum.accumulate(wear_slopes, axis=1)  # Rounding must not unsort them.

    def __call__(self, groups: Groups, prices: Array) -> tuple[Array, Array]:
        """The rate of one machine of each group, and its shock intensity. These and `prices` have shape (groups,)."""
        plant = self._plant
        if plant.machines == 1:
            # It runs up to where one more shock would earn less than its price. The revenue need not be concave.
            place = np.searchsorted(-self._revenue_a_shock, -prices).astype(float)
        else:
            first_groups = np.searchsorted(groups.row, np.arange(groups.rows + 1))
            machines = (groups.kind, groups.size, prices.clip(_LEAST_PRICE))
            place = _share_output(first_groups, *machines, self._wear_slopes, plant.total_rates, self._revenue_slopes)
        below = np.minimum(place.astype(int), plant.rates.size - 2)
        share = place - below
        rates = (1 - share) * plant.rates[below] + share * plant.rates[below + 1]
        intensities = (1 - share) * plant.intensities[groups.kind, below]
        intensities += share * plant.intensities[groups.kind, below + 1]
        return rates, intensities


def _envelope_slopes(x: Array, y: Array) -> Array:
    """The slope of the least concave curve above these points, between each two of them. `x` does not fall."""
    widths = np.diff(x).clip(_TINY * (x[-1] or 1.0))
    return np.asarray(isotonic_regression(np.diff(y) / widths, weights=widths, increasing=False).x)


@inlined
def _count_below(ascending: Array, limit: float, least: int, most: int) -> int:
    """How many entries are below `limit`, given that it is from `least` to `most`."""
    while least < most:
        middle = (least + most) // 2
        if ascending[middle] < limit:
            least = middle + 1
        else:
            most = middle
    return least


@compiled
def _share_output(
    first_groups: Array,
    kind: Array,
    size: Array,
    prices: Array,
    wear_slopes: Array,
    total_rates: Array,
    revenue_slopes: Array,
) -> Array:
    """Bisect each row's price of output, until its machines supply what the revenue curve asks for at that price.

    A machine supplies up to the rate at which its price of wear times its wear's slope passes the price of output.

    Args:
        first_groups: Row `r` has the groups from entry `r` up to entry `r + 1`. Shape (rows + 1,).
        kind: Each group's, shape (groups,). So are the next two.
        size: Its number of machines.
        prices: Its price of wear, which is positive.
        wear_slopes: Each kind's on evenly spaced segments of rates, shape (kinds, segments). They do not fall.
        total_rates: The knots of the revenue curve.
        revenue_slopes: Its slopes between those. They do not rise.

    Returns:
        How many segments each group's machines run, which need not be whole.
    """
    segments = wear_slopes.shape[1]
    # What each group supplies at the low and at the high end of the bracket, and at its middle
    at_low = np.zeros(size.size, np.int64)
    at_high = np.full(size.size, segments)
    at_middle = np.empty_like(at_low)
    negated_slopes = -revenue_slopes
    result = np.empty(size.size)
    for row in range(first_groups.size - 1):
        first, end = first_groups[row], first_groups[row + 1]
        low, high = 0.0, 2 * max(revenue_slopes[0], 0.0)
        asked_at_high = 0.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            supplied = 0.0
            for group in range(first, end):
                steepest = middle / prices[group]
                at_middle[group] = _count_below(wear_slopes[kind[group]], steepest, at_low[group], at_high[group])
                supplied += size[group] * at_middle[group]
            asked = segments * total_rates[_count_below(negated_slopes, -middle, 0, negated_slopes.size)]
            if supplied < asked:
                low = middle
                for group in range(first, end):
                    at_low[group] = at_middle[group]
            else:
                high, asked_at_high = middle, asked
                for group in range(first, end):
                    at_high[group] = at_middle[group]

        # The two ends are as good as each other. Mix them, so that the total sits on a kink such as the demand.
        least_supply, most_supply = 0.0, 0.0
        for group in range(first, end):
            least_supply += size[group] * at_low[group]
            most_supply += size[group] * at_high[group]
        mix = min(max(asked_at_high - least_supply, 0.0) / max(most_supply - least_supply, _TINY), 1.0)
        for group in range(first, end):
            result[group] = at_low[group] + mix * (at_high[group] - at_low[group])
    return result
