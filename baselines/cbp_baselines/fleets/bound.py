"""An upper bound on any fleet's optimum, by Lagrangian relaxation.

Revenue is at most `μ·(Σs − D)` for every `μ` in `[bonus, penalty]`. So any path of prices of output `μ(t)`
splits the fleet into single machines whose optima, less `D·∫μ`, bound the fleet's. A cheap scheme searches
for the best path. The bound is then integrated again with its error added, so it holds wherever the search
stops.
"""

from functools import lru_cache

import numpy as np
from scipy import optimize

from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.known.hjb import solve_machine
from cbp_baselines.solvers.rates.market import output_frontier
from cbp_baselines.solvers.rates.price_table import look_up_prices, tabulate
from cbp_baselines.solvers.rates.wear_price import best_revenue_and_wear, implicit_value
from cbp_baselines.solvers.solution import Bound, scaled_tolerance
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet

# The price of output is constant on each of this many equal parts of the horizon.
_PIECES = 30


@compiled
def _value_and_output(
    frontier: Array, base_rate: float, costs: Array, output_prices: Array, span: float
) -> tuple[float, Array]:
    """A machine's optimum by implicit Euler steps, and its expected output in each: the optimum's gradient.

    `output_prices` and the outputs have shape (steps,), by rising time left. Each step lasts `span`.
    """
    steps = output_prices.size
    failure_level = costs.size - 1
    rates = np.empty((steps, failure_level))
    intensities = np.empty((steps, failure_level))

    # Back from the maintenance: the values, and the best rate at each step and level.
    values = -costs
    for step in range(steps):
        weight = span * output_prices[step]
        price_slope = base_rate / output_prices[step]
        for level in range(failure_level - 1, -1, -1):
            # The price of wear, over the price of output, is price_slope·value − price_offset.
            price_offset = price_slope * values[level + 1]
            values[level] = implicit_value(frontier, 0, values[level], weight, price_slope, price_offset, values[level])
            rate, wear = best_revenue_and_wear(frontier, 0, price_slope * values[level] - price_offset)
            rates[step, level] = rate
            intensities[step, level] = base_rate * wear

    # On from a new machine: the probability of each level under those rates.
    probabilities = np.zeros(failure_level)
    probabilities[0] = 1.0
    outputs = np.zeros(steps)
    for step in range(steps - 1, -1, -1):
        inflow = 0.0
        for level in range(failure_level):
            shocks = span * intensities[step, level]
            probabilities[level] = (probabilities[level] + inflow) / (1 + shocks)
            inflow = shocks * probabilities[level]
            outputs[step] += span * probabilities[level] * rates[step, level]
    return values[0], outputs


def _output_price_floor(fleet: Fleet) -> float:
    """The machines' problems divide by the price of output, so it stays above 0."""
    usual_price = fleet.penalty or fleet.profit_scale / (fleet.horizon * fleet.max_rate)
    return 1e-9 * usual_price


def best_output_prices(fleet: Fleet) -> Array:
    """The price of output in each equal part of the time left that gives the lowest bound found, shape (pieces,)."""
    lowest_price = max(fleet.bonus, _output_price_floor(fleet))
    if lowest_price >= fleet.penalty:
        return np.full(_PIECES, lowest_price)
    steps_per_piece = int(np.clip(fleet.top_intensity * fleet.horizon / 4, 8, 64))
    span = fleet.horizon / (_PIECES * steps_per_piece)
    costs = np.array(fleet.costs)
    frontiers = [output_frontier(fleet, fleet.wear[kind[0]]) for kind in fleet.kinds]
    # The search sees prices as shares of the penalty, and money in units of a piece's largest revenue.
    unit = fleet.penalty * fleet.machines * fleet.max_rate * fleet.horizon / _PIECES

    def bound_and_gradient(shares: Array) -> tuple[float, Array]:
        output_prices = np.repeat(shares * fleet.penalty, steps_per_piece)
        bound = -fleet.demand * span * output_prices.sum()
        surplus = np.full(output_prices.size, -fleet.demand * span)
        for kind, frontier in zip(fleet.kinds, frontiers, strict=True):
            value, outputs = _value_and_output(frontier.packed, fleet.base_rates[kind[0]], costs, output_prices, span)
            bound += len(kind) * value
            surplus += len(kind) * outputs
        surplus_by_piece = surplus.reshape(_PIECES, steps_per_piece).sum(axis=1)
        return bound / unit, surplus_by_piece * fleet.penalty / unit

    lowest_share = lowest_price / fleet.penalty
    with track_progress("Pricing the output"):
        found = optimize.minimize(
            bound_and_gradient,
            np.full(_PIECES, (lowest_share + 1) / 2),
            jac=True,
            method="L-BFGS-B",
            bounds=[(lowest_share, 1)] * _PIECES,
            options={"maxfun": 80, "ftol": 1e-9, "gtol": 1e-5},
        )
    return np.asarray((found.x * fleet.penalty).clip(lowest_price, fleet.penalty))


class FleetBound(Bound):
    """The bound for a path of `output_prices`, by rising time left. `value` already includes the numerical `error`."""

    def __init__(self, fleet: Fleet, output_prices: Array) -> None:
        self.problem = fleet
        self.output_prices = output_prices
        self.value = -fleet.demand * fleet.horizon * float(output_prices.mean())
        self.error = _output_price_floor(fleet) * fleet.demand * fleet.horizon
        self._base_rates = np.array(fleet.base_rates)
        self._kind_of_machine = np.empty(fleet.machines, np.int64)
        tolerance = scaled_tolerance(fleet, 1e-5)
        tables = []
        for number, kind in enumerate(fleet.kinds):
            base_rate = fleet.base_rates[kind[0]]
            frontier = output_frontier(fleet, fleet.wear[kind[0]])
            trajectory = solve_machine(fleet, frontier, base_rate, 0.0, output_prices.tolist(), tolerance)
            self.value += len(kind) * trajectory.value
            self.error += len(kind) * trajectory.error
            self._kind_of_machine[kind] = number
            tables.append(tabulate(trajectory, base_rate))
        self.value += self.error
        self._tables = np.array(tables)  # (kinds, levels, time nodes)

    def wear_prices(self, level: Array, time_left: Array) -> Array:
        """Each machine's price of wear. It and `level` have shape (rows, machines), and `time_left` (rows,)."""
        shares_left = time_left / self.problem.horizon
        return look_up_prices(self._tables, self._kind_of_machine, np.ascontiguousarray(level), shares_left)

    def shock_costs(self, state: State) -> Array:
        return np.asarray(self.wear_prices(state.level, state.time_left) / self._base_rates)


@lru_cache(maxsize=4)
def fleet_bound(fleet: Fleet) -> FleetBound:
    return FleetBound(fleet, best_output_prices(fleet))
