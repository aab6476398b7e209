"""What a period between two inspections does to a machine whose base rate is unknown, from any level.

A period that adds the exposure `e` to `E` has the growth `log(1 + e/(β + E))`. From the level `x` its shocks are
negative binomial, with shape `α + x` and mean `(α + x)·(exp(growth) − 1)`. So one table over the growth serves every
exposure, rate and length.
"""

import math
from typing import NamedTuple

import numpy as np

from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.rates.shock_law import count_probabilities, uptime_share
from cbp_gym.arrays import Array
from cbp_gym.model.prior import GammaPrior

STENCIL = 4  # The nodes of a cubic
_STEP = 0.3  # Between nodes at a fineness of 1, as a share of the width over which the probabilities change
_MAX_WIDTH = 0.5
_FIRST_WIDTH = 0.02  # In shocks. The nodes start close, since a dear failure makes tiny risks matter.
_NEGLIGIBLE = 1e-15  # The probability of a number of shocks
_SECONDS_A_PROBABILITY = 25e-9


class Stencil(NamedTuple):
    """Cubic interpolation at some points."""

    first: Array  # In the points' shape: the first of each one's four nodes
    weights: Array  # With a last axis over those four

    def apply(self, table: Array) -> Array:
        """From a `table` of shape (nodes, columns) to the points' shape, with a last axis over the columns."""
        rows = table[self.first[..., None] + np.arange(STENCIL)]
        return np.asarray(np.einsum("...n,...nc->...c", self.weights, rows))


def cubic_stencil(nodes: Array, points: Array) -> Stencil:
    """Lagrange's weights on rising `nodes`. A point beyond the last node counts as that node."""
    points = np.minimum(points, nodes[-1])
    first = (np.searchsorted(nodes, points) - STENCIL // 2).clip(0, nodes.size - STENCIL)
    near = [nodes[first + place] for place in range(STENCIL)]
    weights = np.ones((*points.shape, STENCIL))
    for own in range(STENCIL):
        for other in set(range(STENCIL)) - {own}:
            weights[..., own] *= (points - near[other]) / (near[own] - near[other])
    return Stencil(first, weights)


def growth_nodes(prior: GammaPrior, failure_level: int, most_exposure: float, fineness: float) -> Array:
    """Rising growths, from 0 to beyond that of a new machine which adds `most_exposure`."""
    top = math.log1p(most_exposure / prior.rate)
    last_shape = prior.shape + failure_level
    nodes = [0.0]
    while len(nodes) < STENCIL or nodes[-2] < top:
        growth = nodes[-1]
        width = math.sqrt(math.expm1(growth) / last_shape)  # The deviation of the growth at which a machine fails
        failure_is_certain = prior.shape * math.expm1(growth) > 2 * failure_level + 40
        if failure_is_certain:
            width = max(width, growth / 3)
        width = min(width, 2 * growth) + _FIRST_WIDTH / last_shape
        nodes.append(growth + min(width, _MAX_WIDTH, top / 4) * _STEP / fineness)
    return np.array(nodes)


class GrowthTable:
    """The closed forms at each of some growths.

    Attributes:
        nodes: The growths, shape (nodes,).
        probabilities: Of each number of shocks that a machine survives, shape (nodes, counts, working levels).
        counts: How many of those numbers matter, shape (nodes,).
        uptimes: The expected share of the period before a failure, shape (nodes, working levels).
    """

    def __init__(self, prior: GammaPrior, failure_level: int, nodes: Array) -> None:
        levels = np.arange(failure_level)
        shapes = prior.shape + levels
        shocks = np.expm1(nodes)[:, None] * shapes
        most_counts = likely_counts(prior, failure_level, nodes)
        check_affordable(
            f"The table of a period's shocks at {failure_level} levels",
            seconds=_SECONDS_A_PROBABILITY * most_counts.sum() * failure_level,
            memory=8 * nodes.size * most_counts.max() * failure_level,
            remedy="Use fewer levels, or continuous monitoring.",
        )
        self.nodes = nodes
        self.uptimes = uptime_share(shapes, failure_level - levels, shocks)
        self.probabilities = np.zeros((nodes.size, most_counts.max(), failure_level))
        self.counts = np.zeros(nodes.size, np.int64)
        with track_progress("Tabulating a period's shocks", most_counts.sum()) as show:
            for node, counts in enumerate(most_counts):
                survives = np.arange(counts)[:, None] + levels < failure_level
                probabilities = count_probabilities(shapes, counts, shocks[node]).T
                matters = survives & (probabilities > _NEGLIGIBLE)
                self.probabilities[node, :counts] = np.where(matters, probabilities, 0)
                self.counts[node] = np.flatnonzero(matters.any(axis=1)).max(initial=-1) + 1
                show(most_counts[: node + 1].sum())

    def expected(self, values: Array) -> Array:
        """The mean after a period, shape (nodes, working levels), of `values` (levels,) that are 0 at failure."""
        _, counts, failure_level = self.probabilities.shape
        next_levels = np.minimum(np.arange(counts)[:, None] + np.arange(failure_level), failure_level)
        return np.asarray(np.einsum("ncl,cl->nl", self.probabilities, values[next_levels]))


def likely_counts(prior: GammaPrior, failure_level: int, growths: Array) -> Array:
    """How many numbers of shocks can matter at each growth: up to failure, or far over the mean."""
    mean = (prior.shape + failure_level) * np.expm1(growths)
    deviation = np.sqrt(mean * np.exp(growths))
    return np.asarray(np.minimum(failure_level, mean + 10 * deviation + 15), dtype=np.int64)
