"""The Bayes optimum for an unknown base rate. The grids double until two agree, and are then extrapolated.

A table here has shape (levels, times, exposures).
"""

import math
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.progress import Show, track_progress
from cbp_baselines.solvers.bayes.risk import risk_on_grid
from cbp_baselines.solvers.bayes.scheme import Grid, Machine, grid_seconds, sweeps
from cbp_baselines.solvers.bayes.tables import BayesTables
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.rates.wear_price import machine_frontier
from cbp_baselines.solvers.solution import Solution, UnsolvableError
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.state import State
from cbp_gym.variants.unknown_rate import UnknownRate

_MAX_TABLE_ENTRIES = 2e7
_MAX_TABLE_CELLS = 256  # Along the time, and along the exposure
_LARGE_TABLE_ENTRIES = 4e6  # From here on, tables are in single precision where that is harmless.
_SINGLE_TOLERANCE = 1e-6  # As a share of the profit's scale. A finer one needs double precision.
_SINGLE_RANGE = 1e25  # Single precision holds magnitudes within this factor of 1, with room to spare.
_FIRST_CELLS = 64
_FEWEST_CELLS = 16
_EXPOSURE_MARGIN = 1.05  # The grid ends this far beyond the exposures that can be reached, in log(β + E).
_ERROR_FALL = 4  # In each doubling, at second order
_TRIAL_SECONDS = 2.0  # Grids within this time are solved before the rest is judged, since the coarsest mislead.
_ERROR_FLOOR = 1e-9  # As a share of the profit's scale
_MAX_TIE = 0.01  # As a share of the price
_MAX_RISK_RATIO = 2  # A risk that a finer grid raises by more than this is not extrapolated.
_SPLINE_PADDING = 8  # Cells added around the table, so that its cubic spline has the right slope at the ends.


class BayesSolution(Solution):
    """`error` holds for a new machine, with any time left.

    With `enough_work`, it settles for a larger error than `tolerance` once the next grid would pass that many cells.
    """

    problem: UnknownRate

    def __init__(self, problem: UnknownRate, tolerance: float, enough_work: float = math.inf) -> None:
        self.problem = problem
        self._frontier = machine_frontier(problem, tolerance)
        # The nodes are even in log(1 + time left / time unit), and in log(1 + E/β).
        shocks_per_unit = max(2, problem.failure_level / 5)
        self._time_unit = min(problem.horizon, shocks_per_unit / problem.top_intensity)
        self._log_time_range = math.log1p(problem.horizon / self._time_unit)
        # A start may already hold the largest exposure, and the horizon can add as much again.
        self._log_exposure_range = _EXPOSURE_MARGIN * math.log1p(2 * problem.max_exposure / problem.prior_rate)
        self._levels = problem.failure_level + 1
        self._table_cells = 2 ** int(math.log2(min(math.sqrt(_MAX_TABLE_ENTRIES / self._levels), _MAX_TABLE_CELLS)))
        self._tolerance = tolerance
        self._enough_work = enough_work
        self._error_floor = self._frontier.error * problem.horizon + _ERROR_FLOOR * problem.profit_scale
        if self._error_floor >= tolerance and math.isinf(enough_work):
            raise UnsolvableError(
                f"The Bayes solver cannot reach a tolerance of {tolerance:.2g}, since its error here is at least "
                f"{self._error_floor:.2g}. Pass a larger tolerance."
            )
        with track_progress("Solving the Bayes optimum") as show:
            self._refine(show)
        self.value = float(self._new_values[-1])

    def _refine(self, show: Show) -> None:
        """Double the grid until `error` is within the tolerance, and keep the tables of the last one."""
        cells = min(self._table_cells, _FIRST_CELLS)
        while self._levels * (4 * cells) ** 2 > self._enough_work and cells > _FEWEST_CELLS:
            cells //= 2
        last_cells = 4 * cells  # An error takes three grids.
        fine = self._on_grid(cells, last_cells, show)
        earlier_change = math.inf
        while True:
            cells *= 2
            coarse_new_values = fine.new_values
            coarse_values = fine.values if cells <= self._table_cells else fine.values[:, ::2, ::2].copy()
            del fine  # Or two grids' tables would be held at once.
            fine = self._on_grid(cells, last_cells, show)
            new_changes = fine.new_values[::2] - coarse_new_values
            latest_change = float(np.abs(new_changes).max())
            if not math.isfinite(latest_change):
                raise UnsolvableError("The Bayes solver overflows. Use units in which the amounts are nearer 1.")
            # Second order predicts a quarter of the earlier change. Less than that may be a coincidence.
            self.error = max(latest_change, earlier_change / _ERROR_FALL) + self._error_floor
            if math.isfinite(earlier_change):
                if self.error <= self._tolerance or self._has_done_enough(cells):
                    break
                last_cells = self._cells_needed(cells, latest_change, earlier_change)
                if self._seconds_up_to(2 * cells) > _TRIAL_SECONDS:
                    self._check_affordable(last_cells)
            earlier_change = latest_change
            del coarse_values
        # Richardson's extrapolation, for second order, adds a third of the change. It needs only the coarser nodes.
        self._new_values = fine.new_values[::2] + new_changes / 3
        self._corrections = np.subtract(fine.values[:, ::2, ::2], coarse_values, out=coarse_values)
        self._corrections /= 3
        self._fine_values = fine.values
        self._prices = fine.prices

    def _has_done_enough(self, cells: int) -> bool:
        return self._levels * (2 * cells) ** 2 > self._enough_work

    def _cells_needed(self, cells: int, latest_change: float, earlier_change: float) -> int:
        """The grid that should be the last, if the changes go on falling as they do, and at least at second order."""
        fall = max(earlier_change / max(latest_change, self._error_floor), _ERROR_FALL)
        cells *= 2
        grid_error = latest_change / _ERROR_FALL
        while grid_error + self._error_floor > self._tolerance and not self._has_done_enough(cells):
            cells *= 2
            grid_error /= fall
        return cells

    def _seconds_up_to(self, cells: int) -> float:
        """For this grid and all coarser ones, which add a third."""
        return 4 / 3 * grid_seconds(self._frontier, self._levels, cells)

    def _check_affordable(self, cells: int) -> None:
        check_affordable(
            f"The Bayes optimum at {self.problem.failure_level} levels, to a tolerance of {self._tolerance:.2g},",
            self._seconds_up_to(cells),
            memory=8 * (3 * self._levels * cells + 3 * _MAX_TABLE_ENTRIES),
            remedy="Pass a larger tolerance, which cuts the time in proportion, or use fewer levels.",
        )

    def _on_grid(self, cells: int, last_cells: int, show: Show) -> BayesTables:
        """Solve a grid with `cells` a side. `show` gets the share that is done of all grids up to `last_cells`."""
        table_cells = min(cells, self._table_cells)
        tables = BayesTables.empty(self._levels, cells, table_cells, self._table_type())
        share = 3 / 4 * (cells / last_cells) ** 2
        steps_done = 0
        for sweep in sweeps(self._machine(), self._grid(cells)):
            tables.keep(sweep)
            steps_done += sweep.values.shape[1]
            show(share / 3 + share * steps_done / (self._levels * (cells + 1)))
        return tables

    def _table_type(self) -> type[np.floating[Any]]:
        problem = self.problem
        is_large = self._levels * self._table_cells**2 > _LARGE_TABLE_ENTRIES
        is_rough = self._tolerance >= _SINGLE_TOLERANCE * problem.profit_scale
        amounts = np.array([problem.profit_scale, problem.profit_scale + problem.costs[-1]])
        magnitudes = np.outer(amounts, [1, problem.prior_mean, self._levels / problem.prior_rate])  # Values and prices
        is_in_range = np.abs(np.log(magnitudes)).max() < math.log(_SINGLE_RANGE)
        # A preventive cost that sets the scale is in every value, and would take the digits of their differences.
        keeps_digits = problem.costs[0] < problem.profit_scale
        return np.float32 if is_large and is_rough and is_in_range and keeps_digits else np.float64

    def _machine(self) -> Machine:
        problem = self.problem
        return Machine(self._frontier.packed, np.array(problem.costs), problem.idle_revenue, problem.prior_shape)

    def _grid(self, cells: int) -> Grid:
        shares = np.linspace(0, 1, cells + 1)
        times = self._time_unit * np.expm1(self._log_time_range * shares)
        step_weights = (times + self._time_unit) * self._log_time_range / cells / 1.5
        step_weights[:2] = times[:2]  # The start is given, and backward Euler takes the first step.
        return Grid(
            times=times,
            step_weights=step_weights,
            posterior_rates=self.problem.prior_rate * np.exp(self._log_exposure_range * shares),
            log_step=self._log_exposure_range / cells,
        )

    def failure_probability(self) -> float:
        """The risk that a new machine fails under these rates."""
        cells = self._prices.shape[1] - 1
        fine = risk_on_grid(self._machine(), self._grid(cells), self._prices)
        coarse = risk_on_grid(self._machine(), self._grid(cells // 2), self._prices[:, ::2, ::2])
        if fine >= _MAX_RISK_RATIO * coarse:
            return min(fine, 1.0)
        return min(fine * math.cbrt(fine / coarse), 1.0)  # Richardson's extrapolation of the logarithm

    def _shares(self, state: State) -> Array:
        """How far along the grid's time and its exposure the states lie, from 0 to 1, shape (2, rows)."""
        assert state.exposure is not None
        times = np.log1p(state.time_left / self._time_unit) / self._log_time_range
        exposures = np.log1p(state.exposure / self.problem.prior_rate) / self._log_exposure_range
        return np.array([times, exposures]).clip(0, 1)

    def values(self, state: State) -> Array:
        shares = self._shares(state)
        levels = state.level[:, 0]
        is_new = (levels == 0) & (state.exposure == 0)
        values = np.empty(levels.size)
        values[is_new] = _spline(self._new_values, shares[:1, is_new])
        for level in np.unique(levels[~is_new]):
            rows = (levels == level) & ~is_new
            fine_values = _spline(self._fine_values[level], shares[:, rows])
            values[rows] = fine_values + _spline(self._corrections[level], shares[:, rows])
        return values

    def shock_costs(self, state: State) -> Array:
        shares = self._shares(state)
        levels = state.level.flatten()
        next_levels = np.minimum(levels + 1, self.problem.failure_level)
        values = _bilinear(self._fine_values, levels, shares)
        return np.asarray(values - _bilinear(self._fine_values, next_levels, shares))

    def rates(self, state: State) -> Array:
        assert state.exposure is not None
        prices = _bilinear(self._prices, state.level.flatten(), self._shares(state))
        price_error = 2 * self.error * self.problem.posterior_mean(state.level, state.exposure[:, None])
        rates = self._frontier.rates(prices, tie=np.minimum(price_error, _MAX_TIE * np.abs(prices)))
        return np.where(state.level < self.problem.failure_level, rates, 0.0)


def _spline(table: Array, shares: Array) -> Array:
    """The cubic spline through `table`, at `shares` of each of its axes, shape (axes, rows). Returns shape (rows,)."""
    padded = np.pad(table.astype(float), _SPLINE_PADDING, mode="reflect", reflect_type="odd")
    positions = shares * (table.shape[0] - 1) + _SPLINE_PADDING
    return np.asarray(scipy.ndimage.map_coordinates(padded, positions, order=3, mode="nearest"))


@compiled
def _bilinear(table: Array, levels: Array, shares: Array) -> Array:
    """Interpolate `table` at `levels` (rows,) and `shares` (2, rows) of its other axes. Returns shape (rows, 1)."""
    cells = table.shape[1] - 1
    out = np.empty((levels.size, 1))
    for row in range(levels.size):
        level = levels[row]
        step = min(int(shares[0, row] * cells), cells - 1)
        node = min(int(shares[1, row] * cells), cells - 1)
        time_share = shares[0, row] * cells - step
        share = shares[1, row] * cells - node
        at_step = (1 - share) * table[level, step, node] + share * table[level, step, node + 1]
        at_next_step = (1 - share) * table[level, step + 1, node] + share * table[level, step + 1, node + 1]
        out[row, 0] = (1 - time_share) * at_step + time_share * at_next_step
    return out
