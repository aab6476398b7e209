"""The best rate to hold until the next shock or decision time, for every level and time node of one interval.

With `τ` left to the decision time, holding a rate of revenue `r` and intensity `μ` at level `x` is worth `Q(τ)`:

    dQ/dτ = r + μ·(V(x + 1, τ) − Q),    Q(0) = V(x, 0),    V(x, τ) = max over rates of Q(τ)

So one sweep along the nodes values a rate at all of them, exactly if `V(x + 1, ·)` is straight between nodes. `Q` may
have several peaks in the rate. The search halves ranges of a `RateGrid`, and drops a range at the nodes where a bound
shows that it holds nothing better.
"""

import math
from typing import NamedTuple

import numpy as np

from cbp_baselines.solvers.known.rate_grid import RateGrid
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined, inlined_by_numba

_MAX_DEPTH = 64
_SWEEP_OVERHEAD = 20  # What a sweep costs before its first node, in nodes


class Candidates(NamedTuple):
    """A `RateGrid` as the search reads it.

    `chord_excesses[i]` is how far the revenues rise above the chord of the one range that the search halves at `i`.
    """

    revenues: Array
    intensities: Array
    chord_excesses: Array
    is_complete: bool


class _Level(NamedTuple):
    """What one level's search reads and writes. Arrays have shape (nodes,), but `widths` has one entry fewer."""

    widths: Array
    times: Array  # To the decision time
    after_shock: Array  # The next level's values
    least_change: Array  # The least that a shock at this node or a nearer one adds to the value at the decision time
    most_change: Array
    values: Array  # The best so far
    choices: Array  # Their places in the grid
    ceilings: Array  # The most that a dropped range can be worth


class _Range(NamedTuple):
    """The rates from `low` to `high` in the grid, which may still be best at the nodes from `first` to `last`."""

    low: int
    high: int
    low_row: int  # The rows that hold the sweeps of those two rates
    high_row: int
    first: int
    last: int


def candidates_of(grid: RateGrid) -> Candidates:
    places = np.arange(grid.rates.size)
    low = np.zeros_like(places)  # The range that holds each place, at the depth in hand
    high = np.full_like(places, places[-1])
    chord_excesses = np.zeros(places.size)
    while (inside := (low < places) & (places < high)).any():
        places, low, high = places[inside], low[inside], high[inside]
        run = grid.intensities[high] - grid.intensities[low]
        share = np.divide(grid.intensities[places] - grid.intensities[low], run, np.ones(run.size), where=run > 0)
        chord = grid.revenues[low] + share * (grid.revenues[high] - grid.revenues[low])
        middle = (low + high) // 2
        np.maximum.at(chord_excesses, middle, grid.revenues[places] - chord)
        low = np.where(places >= middle, middle, low)
        high = np.where(places < middle, middle, high)
    return Candidates(grid.revenues, grid.intensities, chord_excesses, grid.is_complete)


@inlined
def _sweep(candidates: Candidates, place: int, level: _Level, out: Array) -> None:
    """Write one rate's `Q` to `out` (nodes,), and keep it wherever it is the best so far."""
    revenue = candidates.revenues[place]
    intensity = candidates.intensities[place]
    value = level.values[0]
    out[0] = value
    width = 0.0
    survival = 1.0
    mean_survival = 1.0
    for cell in range(level.widths.size):
        if level.widths[cell] != width:
            width = level.widths[cell]
            shocks = intensity * width
            shock_probability = -math.expm1(-shocks)
            survival = 1 - shock_probability
            mean_survival = shock_probability / shocks if shocks > 0 else 1.0
        node = cell + 1
        shocked = (mean_survival - survival) * level.after_shock[cell] + (1 - mean_survival) * level.after_shock[node]
        value = survival * value + (revenue * width * mean_survival + shocked)
        out[node] = value
        if value > level.values[node]:
            level.values[node] = value
            level.choices[node] = place


@inlined
def _narrow(candidates: Candidates, rates: _Range, level: _Level, sweeps: Array, allowance: float) -> tuple[int, int]:
    """The first and last node at which the range may beat the best by over `allowance`. If none, first > last.

    Along the chord, `Q(μ) − Q(0 left) = ∫ exp(−μw)·(r(μ) + μ·D) dw` over the wait `w`, where `D` is what a shock
    changes. So `−Q″ = ∫ exp(−μw)·(2w·(r′ + D) − w²·(r + μ·D)) dw`, and `Q` passes its ends by at most `−Q″·Δμ²/8`.
    """
    low_revenue = candidates.revenues[rates.low]
    high_revenue = candidates.revenues[rates.high]
    low_intensity = candidates.intensities[rates.low]
    high_intensity = candidates.intensities[rates.high]
    gap = high_intensity - low_intensity
    mean_wait = 1 / low_intensity
    can_split = rates.high - rates.low > 1
    chord_excess = candidates.chord_excesses[(rates.low + rates.high) // 2] if can_split else 0.0
    first = rates.last + 1
    last = 0
    for node in range(rates.first, rates.last + 1):
        time = level.times[node]
        least_change = level.least_change[node]
        gain = max(high_revenue - low_revenue + gap * level.most_change[node], 0.0)
        loss = -min(low_revenue + low_intensity * least_change, high_revenue + high_intensity * least_change, 0.0)
        first_moment = min(time * time / 2, mean_wait * mean_wait)
        second_moment = min(time * time * time * (1 / 3), 2 * mean_wait * mean_wait * mean_wait)
        curvature_term = gap * (2 * first_moment * gain + second_moment * gap * loss) / 8
        better_end = max(sweeps[rates.low_row, node], sweeps[rates.high_row, node])
        ceiling = better_end + chord_excess * min(time, mean_wait) + curvature_term
        if can_split and ceiling > level.values[node] + allowance:
            first = min(first, node)
            last = node
        else:
            level.ceilings[node] = max(level.ceilings[node], ceiling)
    return first, last


@inlined_by_numba
def _search(candidates: Candidates, level: _Level, sweeps: Array, allowance: float, max_work: int) -> int:
    """Fill in the level's values, choices and ceilings. Returns the work done, and stops once past `max_work`."""
    nodes = level.times.size
    top = candidates.revenues.size - 1
    _sweep(candidates, 0, level, sweeps[0])
    _sweep(candidates, top, level, sweeps[1])
    work = 2 * (nodes + _SWEEP_OVERHEAD)
    waiting = [_Range(0, top, 0, 1, 1, nodes - 1)]
    while waiting and work <= max_work:
        rates = waiting.pop()
        if candidates.is_complete and rates.high - rates.low == 1:
            continue
        first, last = _narrow(candidates, rates, level, sweeps, allowance)
        work += rates.last - rates.first
        if first > last:
            continue
        # Depth first, so no waiting range needs a row beyond those of this one's ends.
        row = max(rates.low_row, rates.high_row) + 1
        middle = (rates.low + rates.high) // 2
        _sweep(candidates, middle, level, sweeps[row])
        work += nodes + _SWEEP_OVERHEAD
        lower = _Range(rates.low, middle, rates.low_row, row, first, last)
        upper = _Range(middle, rates.high, row, rates.high_row, first, last)
        # The more promising half goes on top, since a good value early drops more ranges.
        node = (first + last) // 2
        if sweeps[rates.low_row, node] > sweeps[rates.high_row, node]:
            waiting.append(upper)
            waiting.append(lower)
        else:
            waiting.append(lower)
            waiting.append(upper)
    return work


@compiled
def search_interval(
    candidates: Candidates, at_decision: Array, widths: Array, allowance: float, max_work: int
) -> tuple[Array, Array, float, int]:
    """Maximise at each level and node, from the most worn level down.

    Args:
        candidates: The rates to choose from.
        at_decision: The values at the decision time that ends the interval, less a failed machine's, shape (levels,).
        widths: The times between nodes, back from that decision time, shape (nodes − 1,).
        allowance: What a node's value may fall short of the grid's best.
        max_work: The work, in nodes visited, at which to give up.

    Returns:
        The values and the places of the best rates in the grid, both of shape (levels, nodes); the most that any
        value falls short, on the chords between the rates; and the work. If that is over `max_work`, the rest is void.
    """
    nodes = widths.size + 1
    values = np.zeros((at_decision.size, nodes))
    choices = np.zeros((at_decision.size, nodes), np.int64)
    sweeps = np.empty((_MAX_DEPTH, nodes))
    times = np.zeros(nodes)
    least_change = np.empty(nodes)
    most_change = np.empty(nodes)
    ceilings = np.empty(nodes)
    for cell in range(widths.size):
        times[cell + 1] = times[cell] + widths[cell]
    shortfall = 0.0
    work = 0
    for worn in range(at_decision.size - 2, -1, -1):
        least = np.inf
        most = -np.inf
        for node in range(nodes):
            change = values[worn + 1, node] - at_decision[worn]
            least = min(least, change)
            most = max(most, change)
            least_change[node] = least
            most_change[node] = most
            values[worn, node] = at_decision[worn]  # What a stopped machine keeps
            ceilings[node] = at_decision[worn]
        level = _Level(
            widths, times, values[worn + 1], least_change, most_change, values[worn], choices[worn], ceilings
        )
        work += _search(candidates, level, sweeps, allowance, max_work - work)
        for node in range(nodes):
            shortfall = max(shortfall, ceilings[node] - values[worn, node])
    return values, choices, shortfall, work
