"""An upper bound on any fleet's optimum.

Revenue is at most `μ·(Σs − D)` for every `μ` in `[bonus, penalty]`. So any path of prices of output `μ(t)`
splits the fleet into single machines whose optima, less `D·∫μ`, bound the fleet's. A cheap scheme searches
for the best path. The bound is then integrated again with its error added, so it holds wherever the search
stops.
"""

from functools import lru_cache

import numpy as np
from scipy import optimize

from cbp_baselines.fleets.sharing import output_frontier
from cbp_baselines.solvers.known import solve_machine
from cbp_baselines.solvers.price_table import price_at, tabulate, time_cell
from cbp_baselines.solvers.solution import Bound, scaled_tolerance
from cbp_baselines.solvers.wear_price import best_revenue_and_wear, implicit_value
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet

_PIECES = 30


@compiled
def _value_and_output(
    frontier: Array, base_rate: float, costs: Array, output_prices: Array, span: float
) -> tuple[float, Array]:
    """A machine's optimum by implicit Euler steps, and its expected output in each: the optimum's gradient."""
    top = costs.size - 1
    values, rates, intensities = -costs, np.empty((output_prices.size, top)), np.empty((output_prices.size, top))
    for n in range(output_prices.size):
        gain = base_rate / output_prices[n]
        for level in range(top - 1, -1, -1):
            offset = gain * values[level + 1]
            values[level] = implicit_value(
                frontier, 0, values[level], span * output_prices[n], gain, offset, values[level]
            )
            rates[n, level], wear = best_revenue_and_wear(frontier, 0, gain * values[level] - offset)
            intensities[n, level] = base_rate * wear
    chances, outputs = np.zeros(top), np.zeros(output_prices.size)
    chances[0] = 1.0
    for n in range(output_prices.size - 1, -1, -1):
        inflow = 0.0
        for level in range(top):
            chances[level] = (chances[level] + inflow) / (1 + span * intensities[n, level])
            inflow = span * intensities[n, level] * chances[level]
            outputs[n] += span * chances[level] * rates[n, level]
    return values[0], outputs


@compiled
def _look_up(prices: Array, kinds: Array, levels: Array, shares_left: Array) -> Array:
    out = np.empty(levels.shape)
    for line in range(shares_left.size):
        cell, share = time_cell(shares_left[line])
        for i in range(kinds.size):
            out[line, i] = max(price_at(prices, kinds[i], cell, share, levels[line, i]), 0.0)
    return out


def _least_worth(fleet: Fleet) -> float:
    """The machines' problems divide by the price of output, so it stays above 0."""
    return 1e-9 * (fleet.penalty or fleet.profit_scale / (fleet.horizon * fleet.max_rate))


def best_output_prices(fleet: Fleet) -> Array:
    """The price of output in each equal part of the time left that gives the lowest bound found."""
    least = max(fleet.bonus, _least_worth(fleet))
    if least >= fleet.penalty:
        return np.full(_PIECES, least)
    steps = int(np.clip(fleet.top_intensity * fleet.horizon / 4, 8, 64))
    span, costs = fleet.horizon / (_PIECES * steps), np.array(fleet.costs)
    kinds = [
        (len(kind), output_frontier(fleet, fleet.wear[kind[0]]), fleet.base_rates[kind[0]]) for kind in fleet.kinds
    ]
    unit = fleet.penalty * fleet.machines * fleet.max_rate * fleet.horizon / _PIECES

    def bound_and_gradient(shares: Array) -> tuple[float, Array]:
        output_prices = np.repeat(shares * fleet.penalty, steps)
        bound, surplus = -fleet.demand * span * output_prices.sum(), np.full(output_prices.size, -fleet.demand * span)
        for count, frontier, base_rate in kinds:
            value, outputs = _value_and_output(frontier.packed, base_rate, costs, output_prices, span)
            bound, surplus = bound + count * value, surplus + count * outputs
        return bound / unit, surplus.reshape(_PIECES, steps).sum(axis=1) * fleet.penalty / unit

    low = least / fleet.penalty
    found = optimize.minimize(
        bound_and_gradient,
        np.full(_PIECES, (low + 1) / 2),
        jac=True,
        method="L-BFGS-B",
        bounds=[(low, 1)] * _PIECES,
        options={"maxfun": 80, "ftol": 1e-9, "gtol": 1e-5},
    )
    return np.asarray((found.x * fleet.penalty).clip(least, fleet.penalty))


class FleetBound(Bound):
    """The bound for a path of `output_prices`. `value` already includes the numerical `error`."""

    def __init__(self, fleet: Fleet, output_prices: Array) -> None:
        self.problem, self.output_prices = fleet, output_prices
        self._kinds = np.empty(fleet.machines, np.int64)
        self.value = -fleet.demand * fleet.horizon * float(output_prices.mean())
        self.error = _least_worth(fleet) * fleet.demand * fleet.horizon
        tolerance, tables = scaled_tolerance(fleet, 1e-5), []
        for number, kind in enumerate(fleet.kinds):
            base_rate, frontier = fleet.base_rates[kind[0]], output_frontier(fleet, fleet.wear[kind[0]])
            trajectory = solve_machine(fleet, frontier, base_rate, 0.0, output_prices.tolist(), tolerance)
            self.value += len(kind) * float(trajectory.table[-1, 0, 0])
            self.error += len(kind) * trajectory.error
            self._kinds[kind] = number
            tables.append(tabulate(trajectory, base_rate))
        self.value += self.error
        self._prices, self._base_rates = np.array(tables), np.array(fleet.base_rates)

    def wear_prices(self, level: Array, time_left: Array) -> Array:
        return _look_up(self._prices, self._kinds, np.ascontiguousarray(level), time_left / self.problem.horizon)

    def shock_costs(self, state: State) -> Array:
        return np.asarray(self.wear_prices(state.level, state.time_left) / self._base_rates)


@lru_cache(maxsize=4)
def fleet_bound(fleet: Fleet) -> FleetBound:
    return FleetBound(fleet, best_output_prices(fleet))
