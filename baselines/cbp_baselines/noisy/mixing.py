"""The upper bound between points. The optimal value is convex in the belief, so it is at most that of any mixture.

The cheapest mixture is a linear programme. The bound does not rest on its being solved exactly: whatever a mixture
misses of its target is charged at the best or the worst value of each level.
"""

from dataclasses import dataclass

import numpy as np

from cbp_baselines.solvers.limits import blocks
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, without_refcounts

_FEASIBLE = 1e-11  # A weight may be this far below 0.
_LEAST_PIVOT = 1e-9
_COST_SHIFT = 1e-11  # Of the costs' range. Among ratios that tie, it prefers a large pivot.
_USUAL_PIVOTS = 9  # In a programme
_PIVOTS_A_LEVEL = 40  # After these, a programme is given up.
_TARGETS_A_START = 64  # Rounding builds up in the inverse, so it starts afresh after these.


@dataclass(frozen=True, eq=False)
class Mixtures:
    """For each of some targets, a mixture of points that is about equal to it.

    Attributes:
        members: The points' numbers, shape (targets, levels).
        weights: Theirs, none of which is negative. Shape (targets, levels).
        misses: The targets less the mixtures, shape (targets, levels).
    """

    members: Array
    weights: Array
    misses: Array

    def bound(self, values: Array, worst: Array) -> Array:
        """Upper bounds at the targets, shape (targets, ...).

        Args:
            values: Upper bounds at the points, shape (points, ...), of a maximum over policies' expected values.
            worst: The least that any policy expects from each level, shape (levels,).
        """
        mixed = np.einsum("tm,tm...->t...", self.weights, values[self.members])
        missing = np.maximum(self.misses, 0) @ values[: worst.size]
        surplus = np.minimum(self.misses, 0) @ worst
        return np.asarray(((mixed + missing).T + surplus).T)

    def select(self, targets: Array) -> "Mixtures":
        return Mixtures(self.members[targets], self.weights[targets], self.misses[targets])

    def masses(self, probabilities: Array, points: int) -> Array:
        """What each of the points gets of the targets' `probabilities`."""
        masses = np.bincount(self.members.ravel(), (probabilities[:, None] * self.weights).ravel(), points)
        masses[: self.misses.shape[1]] += probabilities @ np.maximum(self.misses, 0)
        return masses


def cheapest_mixtures(points: Array, values: Array, worst: Array, targets: Array) -> Mixtures:
    """Mix the `points` (points, levels), which begin with each level for certain, at the least total of `values`.

    `worst` is as for `Mixtures.bound`. The `targets` (targets, levels) are beliefs.
    """
    levels = worst.size
    members = np.zeros(targets.shape, np.int64)
    weights = np.zeros(targets.shape)
    if len(points) > levels:
        # A mixture may overshoot a level, at its worst value. Those columns come last, and are the first basis.
        columns = np.ascontiguousarray(np.vstack([points, -np.eye(levels)]).T)
        excess_costs = np.append(np.maximum(values - points @ worst, 0), np.zeros(levels))
        order = _neighbours_together(targets)
        for block in blocks(len(targets), len(targets) * seconds_a_programme(len(points), levels)):
            rows = order[block]
            members[rows], weights[rows] = _solve_in_turn(columns, excess_costs, targets[rows])
        is_point = (members < len(points)) & (weights > 0) & (weights < 2)  # One that was given up may hold anything.
        members = np.where(is_point, members, 0)
        weights = np.where(is_point, weights, 0.0)
    return Mixtures(members, weights, targets - np.einsum("tm,tml->tl", weights, points[members]))


def seconds_a_programme(points: int, levels: int) -> float:
    """About, on one core of the reference machine."""
    in_numpy = levels * 8e-8
    if points == levels:
        return in_numpy
    a_pivot = 3e-7 + (points + levels) * (levels + 6) * 1.4e-10 + levels**2 * 8e-10
    return in_numpy + _USUAL_PIVOTS * a_pivot


def _neighbours_together(targets: Array) -> Array:
    """An order in which each target is near the last: by bands of the mean level, and by the spread within those."""
    levels = np.arange(targets.shape[1])
    means = targets @ levels
    variances = targets @ levels**2 - means**2
    bands = np.argsort(np.argsort(means)) // _TARGETS_A_START
    return np.asarray(np.lexsort((variances, bands)))


@compiled
def _solve_in_turn(columns: Array, costs: Array, targets: Array) -> tuple[Array, Array]:
    """The dual simplex method. Only the right-hand side changes, so each programme starts from the last one's basis.

    The last `columns` (levels, columns) are minus the identity, and cost nothing. No other cost is negative.
    """
    levels, count = columns.shape
    members = np.empty(targets.shape, np.int64)
    weights = np.empty(targets.shape)
    basis = np.empty(levels, np.int64)
    inverse = np.empty((levels, levels))
    reduced_costs = np.empty(count)
    pivot_row = np.empty(count)
    scratch = np.empty(count)
    shift = _COST_SHIFT * costs.max() + 1e-100
    is_solved = False
    for target in range(len(targets)):
        if target % _TARGETS_A_START == 0 or not is_solved:
            _start_afresh(costs, basis, inverse, reduced_costs)
        is_solved = False
        for _ in range(_PIVOTS_A_LEVEL * levels):
            leaving = _most_infeasible(inverse, targets[target], weights[target])
            for place in range(levels):
                members[target, place] = basis[place]
            is_solved = leaving < 0
            if is_solved:
                break
            _write_pivot_row(columns, inverse[leaving], pivot_row)
            entering = _ratio_test(pivot_row, reduced_costs, shift, scratch)
            if entering < 0:
                break
            _pivot(columns, inverse, leaving, entering, pivot_row, reduced_costs)
            basis[leaving] = entering
    return members, weights


@without_refcounts
def _start_afresh(costs: Array, basis: Array, inverse: Array, reduced_costs: Array) -> None:
    levels = basis.size
    for place in range(levels):
        basis[place] = costs.size - levels + place
        for level in range(levels):
            inverse[place, level] = -1.0 if level == place else 0.0
    for column in range(costs.size):
        reduced_costs[column] = costs[column]


@without_refcounts
def _most_infeasible(inverse: Array, target: Array, weights: Array) -> int:
    """Write the basis's weights. Returns the place of the one to leave, by the steepest edge, or −1 if none need."""
    leaving = -1
    steepest = 0.0
    for place in range(target.size):
        weight = 0.0
        squared_norm = 0.0
        for level in range(target.size):
            weight += inverse[place, level] * target[level]
            squared_norm += inverse[place, level] ** 2
        weights[place] = weight
        if weight < -_FEASIBLE and weight**2 > steepest * squared_norm:
            leaving = place
            steepest = weight**2 / squared_norm
    return leaving


@without_refcounts
def _write_pivot_row(columns: Array, inverse_row: Array, pivot_row: Array) -> None:
    for column in range(pivot_row.size):
        pivot_row[column] = 0.0
    for level in range(inverse_row.size):
        factor = inverse_row[level]
        line = columns[level]
        for column in range(pivot_row.size):
            pivot_row[column] += factor * line[column]


@without_refcounts
def _ratio_test(pivot_row: Array, reduced_costs: Array, shift: float, inverse_ratios: Array) -> int:
    """The column to enter, or −1 if rounding has left none. `inverse_ratios` (columns,) is scratch."""
    for column in range(pivot_row.size):
        inverse_ratios[column] = (-pivot_row[column] - _LEAST_PIVOT) / (reduced_costs[column] + shift)
    # The bits of positive floats are in their order, and only a maximum of integers becomes SIMD code.
    bits = inverse_ratios.view(np.int64)
    largest = 1
    for column in range(bits.size):
        largest = max(largest, bits[column])
    for column in range(bits.size):
        if bits[column] == largest:
            return column
    return -1


@without_refcounts
def _pivot(columns: Array, inverse: Array, leaving: int, entering: int, pivot_row: Array, reduced_costs: Array) -> None:
    levels = len(inverse)
    step = reduced_costs[entering] / pivot_row[entering]
    for column in range(pivot_row.size):
        reduced_costs[column] = max(reduced_costs[column] - step * pivot_row[column], 0.0)

    for level in range(levels):
        inverse[leaving, level] /= pivot_row[entering]
    for place in range(levels):
        if place != leaving:
            factor = 0.0
            for level in range(levels):
                factor += inverse[place, level] * columns[level, entering]
            for level in range(levels):
                inverse[place, level] -= factor * inverse[leaving, level]
