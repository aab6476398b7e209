"""Fixed rates in a fleet: what they earn, and the search for the best."""

import itertools

import numpy as np
from scipy import optimize

from cbp_baselines.solvers import held_rate
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.variants.fleet import Fleet

_MAX_ENUMERATED = 10
_LATTICE = 256


@compiled
def _enumerated_surplus(rates: Array, failed: Array, slack: float) -> Array:
    """`E[(slack − failed machines' rates)⁺]` at each time, over all sets of failed machines."""
    surplus, chances = np.zeros(failed.shape[1]), np.empty(failed.shape[1])
    for subset in range(1 << rates.size):
        left = slack
        for i in range(rates.size):
            left -= rates[i] * ((subset >> i) & 1)
        if left > 0:
            chances[:] = left
            for i in range(rates.size):
                for n in range(chances.size):
                    chances[n] *= failed[i, n] if (subset >> i) & 1 else 1 - failed[i, n]
            surplus += chances
    return surplus


@compiled
def _lattice_surplus(rates: Array, failed: Array, slack: float, cells: int) -> Array:
    """The same, with each rate split between its two neighbours on a lattice over the slack."""
    surplus = np.zeros(failed.shape[1])
    for n in range(surplus.size):
        lost = np.zeros(cells)
        lost[0] = 1.0
        for i in range(rates.size):
            position, chance = min(rates[i] / slack, 1.0) * cells, failed[i, n]
            shift, part = int(position), position % 1
            for k in range(cells - 1, -1, -1):
                near = lost[k - shift] if k >= shift else 0.0
                far = lost[k - shift - 1] if k > shift else 0.0
                lost[k] += chance * ((1 - part) * near + part * far - lost[k])
        for k in range(cells):
            surplus[n] += lost[k] * slack * (1 - k / cells)
    return surplus


def _shocks(fleet: Fleet, rates: Array) -> Array:
    return np.asarray(fleet.wear_at(rates) * fleet.base_rates * fleet.horizon)


def _uptime(fleet: Fleet, shocks: Array, levels: Array) -> Array:
    levels_left = fleet.failure_level - levels
    return np.asarray(held_rate.poisson_uptime(np.maximum(levels_left, 1), shocks) * (levels_left > 0))


def fleet_outcome(fleet: Fleet, rates: Array, levels: Array) -> Outcome:
    """From these `levels`. Revenue is `penalty·(Σs − D)`, which is linear, less `(penalty − bonus)` on any surplus."""
    shocks = _shocks(fleet, rates)
    revenue = fleet.penalty * (float(rates @ _uptime(fleet, shocks, levels)) - fleet.demand)
    slack, error = float(rates.sum()) - fleet.demand, 0.0
    if slack > 0 and fleet.penalty > fleet.bonus:
        most = max(float(shocks.max()), 1.0)
        edges = held_rate.shock_panels(
            fleet.failure_level, max((fleet.failure_level - levels.max()) / 16, 0.1) / fleet.machines**0.5, most
        )
        edges = edges.clip(0, most) / most
        times, weights = (each.ravel() for each in held_rate.gauss_nodes(edges[:-1], edges[1:]))
        failed = held_rate.reach_probability(fleet, fleet.failure_level - levels[:, None], shocks[:, None] * times)
        if fleet.machines <= _MAX_ENUMERATED:
            surplus = float(weights @ _enumerated_surplus(rates, failed, slack))
        else:
            rough, surplus = (
                float(weights @ _lattice_surplus(rates, failed, slack, n)) for n in (_LATTICE // 2, _LATTICE)
            )
            error = (fleet.penalty - fleet.bonus) * (abs(rough - surplus) + 1e-4 * surplus) * fleet.horizon
        revenue -= (fleet.penalty - fleet.bonus) * surplus
    cost = float(held_rate.expected_cost(fleet, shocks, levels).sum())
    failure = float(held_rate.reach_probability(fleet, fleet.failure_level - levels, shocks).mean())
    return Outcome(revenue * fleet.horizon, cost, failure, error + 1e-9 * fleet.profit_scale * fleet.machines)


def _answers(fleet: Fleet, levels: Array, worth: float, toll: float) -> Array:
    """Each machine's best fixed rate alone, where output earns `worth` and the rate itself costs `toll`."""
    kinds = [np.array(kind)[levels[kind] == level] for kind in fleet.kinds for level in np.unique(levels[kind])]
    firsts = [int(kind[0]) for kind in kinds]
    one_of_each = fleet.subfleet(firsts)

    def profit(rates: Array) -> Array:
        shocks = _shocks(one_of_each, rates)
        earned = fleet.horizon * rates * (worth * _uptime(fleet, shocks, levels[firsts]) - toll)
        return np.asarray(earned - held_rate.expected_cost(fleet, shocks, levels[firsts]))

    rates = np.empty(fleet.machines)
    for kind, rate in zip(kinds, held_rate.maximise_rates(fleet, profit, len(kinds)), strict=True):
        rates[kind] = rate
    return rates


def _meeting_demand(fleet: Fleet, levels: Array) -> list[Array]:
    """Rates that add up to the demand at the least loss, or come nearest to it."""
    low, high = 0.0, fleet.penalty
    ample, short = _answers(fleet, levels, fleet.penalty, low), np.zeros(fleet.machines)
    if ample.sum() <= fleet.demand:
        return [ample]
    for _ in range(24):
        toll = (low + high) / 2
        rates = _answers(fleet, levels, fleet.penalty, toll)
        low, ample, high, short = (
            (toll, rates, high, short) if rates.sum() > fleet.demand else (low, ample, toll, rates)
        )
    jumps, need = ample - short, fleet.demand - short.sum()
    one_by_one = (need - jumps.cumsum() + jumps).clip(0, np.maximum(jumps, 0))
    candidates = [short + jumps * (one_by_one > 0), short + jumps * (one_by_one >= jumps)]
    return candidates if fleet.n_rates else [short + jumps * need / jumps.sum(), short + one_by_one, *candidates]


def _polished(fleet: Fleet, rates: Array, levels: Array) -> Array:
    """A local search. In a larger fleet, machines that run at the same rate move together."""
    start, group = np.unique(rates, return_inverse=True) if fleet.machines > 4 else (rates, np.arange(rates.size))
    if fleet.n_rates or start.size > 8:
        return rates
    shares = start / fleet.max_rate
    found = optimize.minimize(
        lambda x: -fleet_outcome(fleet, fleet.max_rate * x.clip(0, 1)[group], levels).value / fleet.profit_scale,
        shares,
        method="Nelder-Mead",
        options={
            "xatol": 1e-7,
            "fatol": 1e-11,
            "maxfev": min(600, 10_000 // fleet.machines),
            "initial_simplex": np.vstack([shares, shares + np.diag(np.where(shares > 0.9, -0.03, 0.03))]),
        },
    )
    return np.asarray(fleet.max_rate * found.x.clip(0, 1)[group])


def best_fleet_rates(fleet: Fleet, levels: Array) -> Array:
    """The best fixed rates found. The problem is not concave, so several starts are searched."""

    def value(rates: Array) -> float:
        # Rounding lets the first of equally good candidates win, which is the symmetric one.
        return round(fleet_outcome(fleet, rates, levels).value / (fleet.profit_scale * fleet.machines), 11)

    candidates = _meeting_demand(fleet, levels)
    candidates += [
        _answers(fleet, levels, worth, 0.0) for worth in np.unique(np.linspace(fleet.bonus, fleet.penalty, 7))
    ]
    points = fleet.n_rates or min(int(700 ** (1 / fleet.machines)), 33)
    if fleet.machines <= _MAX_ENUMERATED and 1 < points**fleet.machines <= 5000:
        grid = itertools.product(np.linspace(0, fleet.max_rate, points), repeat=fleet.machines)
        candidates.append(max(map(np.array, grid), key=value))
    leading = sorted(candidates, key=value, reverse=True)[: 3 if fleet.machines <= _MAX_ENUMERATED else 1]
    best = max([*leading, *(_polished(fleet, rates, levels) for rates in leading)], key=value)
    return np.where(levels < fleet.failure_level, best, 0.0)
