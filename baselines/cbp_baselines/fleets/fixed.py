"""Fixed rates in a fleet: what they earn, and the search for the best. Rates and levels have shape (machines,)."""

import itertools

import numpy as np
from scipy import optimize

from cbp_baselines.fleets.surplus import enumerated_surplus, lattice_surplus
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.rates import held_rate
from cbp_gym.arrays import Array
from cbp_gym.variants.fleet import Fleet

# Up to this many machines, the surplus is exact and the search is wider.
_MAX_ENUMERATED = 10
_LATTICE_CELLS = 256

_BISECTIONS = 24
_OUTPUT_PRICES_TRIED = 7
_USUAL_GRID_SIZE = 700
_MAX_GRID_SIZE = 5000
_MAX_GRID_POINTS = 33
# The local search moves each machine of a fleet this small by itself, and gives up on more variables than the second.
_MAX_UNGROUPED = 4
_MAX_POLISHED = 8


def _expected_shocks(fleet: Fleet, rates: Array) -> Array:
    return np.asarray(fleet.wear_at(rates) * fleet.base_rates * fleet.horizon)


def _uptime(fleet: Fleet, shocks: Array, levels: Array) -> Array:
    """The expected share of the horizon for which each machine works."""
    levels_left = fleet.failure_level - levels
    return np.asarray(held_rate.poisson_uptime(np.maximum(levels_left, 1), shocks) * (levels_left > 0))


def _quadrature(fleet: Fleet, shocks: Array, levels: Array) -> tuple[Array, Array]:
    """Times, as shares of the horizon, and their weights. They follow the fastest machine's drop in survival."""
    most_shocks = max(float(shocks.max()), 1.0)
    fewest_levels_left = fleet.failure_level - levels.max()
    first_edge = max(fewest_levels_left / 16, 0.1) / fleet.machines**0.5
    edges = held_rate.shock_panels(fleet.failure_level, first_edge, most_shocks)
    edges = edges.clip(0, most_shocks) / most_shocks
    times, weights = held_rate.gauss_nodes(edges[:-1], edges[1:])
    return times.ravel(), weights.ravel()


def _mean_surplus(fleet: Fleet, rates: Array, shocks: Array, levels: Array, slack: float) -> tuple[float, float]:
    """The expected output above the demand, averaged over the horizon, and an estimate of its error."""
    times, weights = _quadrature(fleet, shocks, levels)
    failed = held_rate.shock_tail_probability(fleet, fleet.failure_level - levels[:, None], shocks[:, None] * times)
    if fleet.machines <= _MAX_ENUMERATED:
        return float(weights @ enumerated_surplus(rates, failed, slack)), 0.0
    coarse = float(weights @ lattice_surplus(rates, failed, slack, _LATTICE_CELLS // 2))
    fine = float(weights @ lattice_surplus(rates, failed, slack, _LATTICE_CELLS))
    return fine, abs(coarse - fine) + 1e-4 * fine


def fleet_outcome(fleet: Fleet, rates: Array, levels: Array) -> Outcome:
    """From these `levels`. Revenue is `penalty·(Σs − D)`, which is linear, less `(penalty − bonus)` on any surplus."""
    shocks = _expected_shocks(fleet, rates)
    mean_output = float(rates @ _uptime(fleet, shocks, levels))
    revenue_rate = fleet.penalty * (mean_output - fleet.demand)
    error = 1e-9 * fleet.profit_scale * fleet.machines
    slack = float(rates.sum()) - fleet.demand
    if slack > 0 and fleet.penalty > fleet.bonus:
        surplus, surplus_error = _mean_surplus(fleet, rates, shocks, levels, slack)
        revenue_rate -= (fleet.penalty - fleet.bonus) * surplus
        error += (fleet.penalty - fleet.bonus) * surplus_error * fleet.horizon
    cost = float(held_rate.expected_cost(fleet, shocks, levels).sum())
    failure = float(held_rate.shock_tail_probability(fleet, fleet.failure_level - levels, shocks).mean())
    return Outcome(revenue_rate * fleet.horizon, cost, failure, error)


def _interchangeable_groups(fleet: Fleet, levels: Array) -> list[Array]:
    """The machines, grouped by their kind and their level."""
    groups = []
    for kind in fleet.kinds:
        for level in np.unique(levels[kind]):
            groups.append(np.array(kind)[levels[kind] == level])
    return groups


def _rates_at_prices(fleet: Fleet, levels: Array, output_price: float, rate_price: float) -> Array:
    """Each machine's best fixed rate alone, where output earns `output_price` while the machine works.

    The rate costs `rate_price` over the whole horizon: the Lagrange multiplier of a limit on the total rate.
    """
    groups = _interchangeable_groups(fleet, levels)
    firsts = [int(group[0]) for group in groups]
    one_of_each = fleet.subfleet(firsts)

    def profit(rates: Array) -> Array:
        shocks = _expected_shocks(one_of_each, rates)
        margin = output_price * _uptime(fleet, shocks, levels[firsts]) - rate_price
        return np.asarray(fleet.horizon * rates * margin - held_rate.expected_cost(fleet, shocks, levels[firsts]))

    rates = np.empty(fleet.machines)
    for group, rate in zip(groups, held_rate.maximise_rates(fleet, profit, len(groups)), strict=True):
        rates[group] = rate
    return rates


def _rates_meeting_demand(fleet: Fleet, levels: Array) -> list[Array]:
    """Rates that add up to the demand at the least loss, or come nearest to it."""
    over = _rates_at_prices(fleet, levels, fleet.penalty, rate_price=0.0)
    if over.sum() <= fleet.demand:
        return [over]

    # Bisect the price of the rate, keeping a total on each side of the demand.
    under = np.zeros(fleet.machines)
    low, high = 0.0, fleet.penalty
    for _ in range(_BISECTIONS):
        rate_price = (low + high) / 2
        rates = _rates_at_prices(fleet, levels, fleet.penalty, rate_price)
        if rates.sum() > fleet.demand:
            low = rate_price
            over = rates
        else:
            high = rate_price
            under = rates

    # The total may jump over the demand. Raise the machines one by one until it is met, or all in proportion.
    jumps = over - under
    need = fleet.demand - under.sum()
    rises = (need - jumps.cumsum() + jumps).clip(0, np.maximum(jumps, 0))
    rounded_up = under + jumps * (rises > 0)
    rounded_down = under + jumps * (rises >= jumps)
    if fleet.n_rates:
        return [rounded_up, rounded_down]
    in_proportion = under + jumps * need / jumps.sum()
    return [in_proportion, under + rises, rounded_up, rounded_down]


def _grid_of_rates(fleet: Fleet) -> list[Array]:
    """All combinations of evenly spaced rates, or none where they would be too many."""
    points = fleet.n_rates or min(int(_USUAL_GRID_SIZE ** (1 / fleet.machines)), _MAX_GRID_POINTS)
    if fleet.machines > _MAX_ENUMERATED or not 1 < points**fleet.machines <= _MAX_GRID_SIZE:
        return []
    axis = np.linspace(0, fleet.max_rate, points)
    return [np.array(rates) for rates in itertools.product(axis, repeat=fleet.machines)]


def _polished(fleet: Fleet, rates: Array, levels: Array) -> Array:
    """A local search. In a larger fleet, machines that run at the same rate move together."""
    if fleet.machines > _MAX_UNGROUPED:
        group_rates, group_of_machine = np.unique(rates, return_inverse=True)
    else:
        group_rates, group_of_machine = rates, np.arange(rates.size)
    if fleet.n_rates or group_rates.size > _MAX_POLISHED:
        return rates

    def rates_from(shares: Array) -> Array:
        return np.asarray(fleet.max_rate * shares.clip(0, 1)[group_of_machine])

    def loss(shares: Array) -> float:
        return -fleet_outcome(fleet, rates_from(shares), levels).value / fleet.profit_scale

    start = group_rates / fleet.max_rate
    inward_steps = np.where(start > 0.9, -0.03, 0.03)
    found = optimize.minimize(
        loss,
        start,
        method="Nelder-Mead",
        options={
            "xatol": 1e-7,
            "fatol": 1e-11,
            "maxfev": min(600, 10_000 // fleet.machines),
            "initial_simplex": np.vstack([start, start + np.diag(inward_steps)]),
        },
    )
    return rates_from(found.x)


def best_fleet_rates(fleet: Fleet, levels: Array) -> Array:
    """The best fixed rates found. The problem is not concave, so several starts are searched."""

    def value(rates: Array) -> float:
        # Rounding lets the first of equally good candidates win, which is the symmetric one.
        return round(fleet_outcome(fleet, rates, levels).value / (fleet.profit_scale * fleet.machines), 11)

    candidates = _rates_meeting_demand(fleet, levels)
    for output_price in np.unique(np.linspace(fleet.bonus, fleet.penalty, _OUTPUT_PRICES_TRIED)):
        candidates.append(_rates_at_prices(fleet, levels, output_price, rate_price=0.0))
    grid = _grid_of_rates(fleet)
    if grid:
        candidates.append(max(grid, key=value))

    starts = 3 if fleet.machines <= _MAX_ENUMERATED else 1
    leading = sorted(candidates, key=value, reverse=True)[:starts]
    polished = [_polished(fleet, rates, levels) for rates in leading]
    best = max(leading + polished, key=value)
    return np.where(levels < fleet.failure_level, best, 0.0)
