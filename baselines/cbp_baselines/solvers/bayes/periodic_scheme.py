"""The kernels of the Bayes optimum under periodic inspection: one period backwards, and one forwards.

Their inner loops run along the levels of a row, which lets the compiler take several at once.
"""

import math

import numpy as np

from cbp_baselines.solvers.periodic_solution import IMPATIENCE
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, without_refcounts


@without_refcounts
def _interpolate(table: Array, first: int, weights: Array, out: Array) -> None:
    """Write the sum of four rows of `table`, from the row `first` on, with these weights."""
    rows = (table[first], table[first + 1], table[first + 2], table[first + 3])
    shares = (weights[0], weights[1], weights[2], weights[3])
    for level in range(out.size):
        lower = shares[0] * rows[0][level] + shares[1] * rows[1][level]
        upper = shares[2] * rows[2][level] + shares[3] * rows[3][level]
        out[level] = lower + upper


@compiled
def continue_after(
    values: Array,
    probabilities: Array,
    counts: Array,
    first: Array,
    weights: Array,
    needed: Array,
    out: Array,
    first_growth: int,
    end_growth: int,
) -> None:
    """Write the expected value at a period's end to `out`, shape (exposures, growths, working levels).

    Args:
        values: At the period's end, shape (exposures, working levels). A failed machine's is 0.
        probabilities: The `GrowthTable`'s.
        counts: The `GrowthTable`'s.
        first: With `weights`, the stencil of the exposure at the end, shape (exposures, growths).
        weights: See `first`.
        needed: How many of the growths each exposure can have, shape (exposures,).
        out: The result.
        first_growth: The first growth to write.
        end_growth: The one after the last.
    """
    grown = np.empty(values.shape[1])
    for growth in range(first_growth, end_growth):
        for exposure in range(needed.size):
            if growth >= needed[exposure]:
                continue
            _interpolate(values, first[exposure, growth], weights[exposure, growth], grown)
            expected = out[exposure, growth]
            expected.fill(0.0)
            for count in range(counts[growth]):
                by_level = probabilities[growth, count]
                after_shocks = grown[count:]
                for level in range(after_shocks.size):
                    expected[level] += by_level[level] * after_shocks[level]


@compiled
def choose_rates(
    continuations: Array, uptimes: Array, revenues: Array, first: Array, weights: Array
) -> tuple[Array, Array]:
    """The best value, and the number of its rate, each of shape (exposures, working levels).

    Args:
        continuations: As `continue_after` writes them.
        uptimes: The `GrowthTable`'s.
        revenues: What each rate earns over a period with no failure, shape (rates,).
        first: With `weights`, the stencil of each rate's growth, shape (exposures, rates).
        weights: See `first`.
    """
    exposures, _, levels = continuations.shape
    values = np.full((exposures, levels), -np.inf)
    choices = np.zeros((exposures, levels), np.int64)
    uptime = np.empty(levels)
    continuation = np.empty(levels)
    for exposure in range(exposures):
        best = values[exposure]
        choice = choices[exposure]
        for rate in range(revenues.size):
            revenue = revenues[rate]
            _interpolate(uptimes, first[exposure, rate], weights[exposure, rate], uptime)
            _interpolate(continuations[exposure], first[exposure, rate], weights[exposure, rate], continuation)
            for level in range(levels):
                value = revenue * uptime[level] + continuation[level]
                is_better = value + IMPATIENCE * revenue > best[level]
                choice[level] = rate if is_better else choice[level]
                best[level] = value if is_better else best[level]
    return values, choices


@compiled
def spread(
    levels: Array,
    weights: Array,
    shapes: Array,
    growths: Array,
    counts: Array,
    exposures: Array,
    cells: Array,
    totals: Array,
) -> None:
    """Add the survivors of a period to `totals`: their probability, and that times their exposure.

    `totals` has shape (cells, working levels, 2), and all else (particles,). `exposures` and their `cells` are those
    at the period's end.
    """
    failure_level = totals.shape[1]
    for particle in range(levels.size):
        level = levels[particle]
        shape = shapes[particle]
        odds_share = -math.expm1(-growths[particle])
        probability = weights[particle] * math.exp(-shape * growths[particle])
        for count in range(min(counts[particle], failure_level - level)):
            totals[cells[particle], level + count, 0] += probability
            totals[cells[particle], level + count, 1] += probability * exposures[particle]
            probability *= odds_share * (shape + count) / (count + 1)
