"""Integrate a large fleet's HJB equation, and keep its values at only some of the times.

A bound on each step's defect would cost several times the steps, and a table of all steps too much memory. So the
error comes from running twice with different steps, and comparing a sample of the states at many times.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbp_baselines.fleets import runge_kutta
from cbp_baselines.fleets.rhs import RightHandSide
from cbp_baselines.fleets.time_grid import TimeGrid
from cbp_baselines.progress import Show, track_progress
from cbp_baselines.solvers.bayes.growth_table import STENCIL, cubic_stencil
from cbp_baselines.solvers.solution import scaled_tolerance
from cbp_gym.arrays import Array
from cbp_gym.variants.fleet import Fleet

_MAX_TABLE_BYTES = 2_200_000_000
_FEWEST_SNAPSHOTS = 40
_SAMPLED_STATES = 10_000
_MAX_SAMPLED_VALUES = 1_000_000
# Each run takes this many times the steps of the last. From second order on, the change between the two is then
# more than the later one's error.
_REFINEMENT = 1.5
_USUAL_ORDER = 3  # The kinks in the best rates lower it from the method's fourth order.
# About this many steps meet this tolerance, at a profit of 1 to 50 a machine, where stability asks for no more.
_USUAL_STEPS = 50
_USUAL_TOLERANCE = 3e-4
_SPARSE_MARGIN = 1.5  # On the error where not every node is kept, since the sample may miss the worst state
_ROUNDING_SHARE = 0.02  # What float32 may spend of the tolerance


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The value of every state at any time, by cubics through those that were kept.

    Attributes:
        times: The rising times left, shape (snapshots,).
        table: The values then, shape (snapshots, states).
        value: That of new machines over the whole horizon, before any rounding to float32.
        error: The largest change from the coarser run, of any sampled state at any time.
        horizon_error: The same with the whole horizon left, where no cubic is needed.
    """

    times: Array
    table: Array
    value: float
    error: float
    horizon_error: float

    def at(self, states: Array, time_left: Array) -> Array:
        """The values of `states` (rows, columns) at `time_left` (rows,), shape (rows, columns)."""
        stencil = cubic_stencil(self.times, time_left)
        values = np.zeros(states.shape)
        for place in range(STENCIL):
            values += stencil.weights[:, [place]] * self.table[stencil.first[:, None] + place, states]
        return values


class SnapshotSolver:
    """Knows what its work will cost before it begins."""

    def __init__(self, fleet: Fleet, states: int, tolerance: float) -> None:
        self._states = states
        self._tolerance = tolerance
        self._grid = TimeGrid(fleet)
        accurate_steps = _USUAL_STEPS * (scaled_tolerance(fleet, _USUAL_TOLERANCE) / tolerance) ** (1 / _USUAL_ORDER)
        self._first_steps = math.ceil(max(self._grid.stable_steps, accurate_steps))
        largest_value = fleet.machines * (fleet.costs[-1] + fleet.profit_scale)
        is_single_enough = np.finfo(np.float32).eps * largest_value <= _ROUNDING_SHARE * tolerance
        self._dtype = np.dtype(np.float32 if is_single_enough else np.float64)
        self._most_snapshots = max(_MAX_TABLE_BYTES // (states * self._dtype.itemsize), _FEWEST_SNAPSHOTS)

    @property
    def first_evaluations(self) -> int:
        """How often the first two runs evaluate the right-hand side. They usually meet the default tolerance."""
        return int(runge_kutta.EVALUATIONS_A_STEP * (self._first_steps + _refined(self._first_steps)))

    @property
    def first_bytes(self) -> int:
        """The memory of those runs."""
        return self._bytes(_refined(self._first_steps))

    def solve(self, rhs: RightHandSide, label: str, check_cost: Callable[[float, int], None]) -> Snapshots:
        """Refine until the error is within the tolerance, or only the table's memory keeps it from that.

        Args:
            rhs: The right-hand side of the fleet's HJB equation.
            label: For the progress bar.
            check_cost: Takes the evaluations of `rhs` and the bytes that the remaining runs should need, and may raise.
        """
        steps = _refined(self._first_steps)
        sample = self._sample(steps)
        with track_progress(label, self._first_steps + steps) as show:
            sampled, _ = self._run(rhs, self._first_steps, sample, kept=np.zeros(0, int), show=show)
            found, sampled = self._compared(rhs, steps, sample, sampled, lambda done: show(self._first_steps + done))
        while (error := self._reducible_error(found)) > self._tolerance:
            del found  # Or the next run would hold two tables.
            steps = _refined(steps)
            last_steps = math.ceil(steps * (error / self._tolerance) ** (1 / _USUAL_ORDER) / _REFINEMENT)
            # The runs up to that one form a geometric series.
            steps_to_come = max((_REFINEMENT * last_steps - steps) / (_REFINEMENT - 1), steps)
            check_cost(runge_kutta.EVALUATIONS_A_STEP * steps_to_come, self._bytes(max(last_steps, steps)))
            with track_progress(f"{label} again, in {steps:,} steps", steps) as show:
                found, sampled = self._compared(rhs, steps, sample, sampled, show)
        return found

    def _reducible_error(self, found: Snapshots) -> float:
        is_table_full = found.times.size == self._most_snapshots
        return found.horizon_error if is_table_full else found.error

    def _snapshots(self, steps: int) -> int:
        return min(steps + 1, self._most_snapshots)

    def _bytes(self, steps: int) -> int:
        of_table = self._snapshots(steps) * self._dtype.itemsize
        return self._states * (runge_kutta.BYTES_A_STATE + of_table)

    def _sample(self, steps: int) -> Array:
        """New machines, and other states at random."""
        size = max(min(_SAMPLED_STATES, _MAX_SAMPLED_VALUES // steps), 100)
        return np.asarray(np.unique([0, *np.random.default_rng(0).integers(self._states, size=size)]))

    def _compared(
        self, rhs: RightHandSide, steps: int, sample: Array, coarse: Array, show: Show
    ) -> tuple[Snapshots, Array]:
        """A run and its errors, from the `coarse` run's values of the sample. Also returns its own values of that."""
        times = self._grid.times(steps)
        coarse_times = self._grid.times(len(coarse) - 1)
        kept = _nodes_to_keep(times, _resampled(coarse_times, coarse, times), self._snapshots(steps))
        sampled, table = self._run(rhs, steps, sample, kept, show)
        # A cubic is furthest off halfway between its nodes.
        probes = np.concatenate([(times[:-1] + times[1:]) / 2, times])
        changes = _resampled(times[kept], table[:, sample], probes) - _resampled(coarse_times, coarse, probes)
        errors = np.abs(changes).max(axis=1)
        margin = _SPARSE_MARGIN if kept.size < times.size else 1.0
        found = Snapshots(times[kept], table, float(sampled[-1, 0]), margin * float(errors.max()), float(errors[-1]))
        return found, sampled

    def _run(self, rhs: RightHandSide, steps: int, sample: Array, kept: Array, show: Show) -> tuple[Array, Array]:
        """The sample's values at every node, shape (steps + 1, sample), and all values at the `kept` nodes."""
        times = self._grid.times(steps)
        sampled = np.empty((steps + 1, sample.size))
        table = np.empty((kept.size, self._states), self._dtype)
        line_of_node = {node: line for line, node in enumerate(kept.tolist())}
        stepper = runge_kutta.RungeKutta(rhs)
        for node in range(steps + 1):
            if node:
                stepper.step(times[node] - times[node - 1])
            sampled[node] = stepper.values[sample]
            if node in line_of_node:
                table[line_of_node[node]] = stepper.values
            show(node)
        return sampled, table


def _refined(steps: int) -> int:
    return math.ceil(_REFINEMENT * steps)


def _nodes_to_keep(times: Array, expected: Array, count: int) -> Array:
    """Keep halving the gaps in which the cubics miss the `expected` values, shape (times, sample), by most."""
    if count == times.size:
        return np.arange(count)
    kept = np.linspace(0, times.size - 1, count // 2).round().astype(int)
    while kept.size < count:
        misses = np.abs(_resampled(times[kept], expected[kept], times) - expected).max(axis=1)
        gap_misses = np.where(np.diff(kept) > 1, np.maximum.reduceat(misses, kept[:-1]), -1)
        worst_gaps = np.argsort(-gap_misses)[: min(count - kept.size, kept.size // 16)]
        kept = np.union1d(kept, (kept[worst_gaps] + kept[worst_gaps + 1]) // 2)
    return kept


def _resampled(times: Array, values: Array, new_times: Array) -> Array:
    """From `values`, shape (times, states), to shape (new times, states)."""
    return cubic_stencil(times, new_times).apply(values)
