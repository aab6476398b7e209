"""The Bayes optimum for an unknown base rate. The grids double until two agree, and are then extrapolated.

A table here has shape (levels, times, exposures), and a position in it counts cells from the first node.
"""

import math
from functools import cached_property

import numpy as np
from scipy import ndimage

from cbp_baselines.solvers.bayes_risk import risk_on_grid
from cbp_baselines.solvers.bayes_scheme import Grid, Machine, solve_on_grid
from cbp_baselines.solvers.solution import Solution, UnsolvableError
from cbp_baselines.solvers.wear_price import machine_frontier
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.state import State
from cbp_gym.variants.unknown_rate import UnknownRate

_MAX_WORK = 1.5e9  # levels × time steps × exposure cells
_MAX_TABLE_ENTRIES = 2e7
_MAX_TABLE_CELLS = 256  # Along the time, and along the exposure
_FIRST_CELLS = 64
_FEWEST_CELLS = 16
_EXPOSURE_MARGIN = 1.05  # The grid ends this far beyond the exposures that can be reached, in log(β + E).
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
        self._refine(tolerance, enough_work)
        self.value = float(self._values[0, -1, 0])

    def _refine(self, tolerance: float, enough_work: float) -> None:
        """Double the grid until `error` is within `tolerance`, and keep the tables of the last one."""
        problem = self.problem
        levels = problem.failure_level + 1
        table_cells = 2 ** int(math.log2(min(math.sqrt(_MAX_TABLE_ENTRIES / levels), _MAX_TABLE_CELLS)))
        cells = min(table_cells, _FIRST_CELLS)
        while levels * (4 * cells) ** 2 > enough_work and cells > _FEWEST_CELLS:  # An error takes three grids.
            cells //= 2
        coarse = self._on_grid(cells, cells)[0]
        earlier_change = math.inf
        while True:
            cells *= 2
            if levels * cells**2 > _MAX_WORK:
                raise UnsolvableError(
                    f"The Bayes solver cannot reach a tolerance of {tolerance:.2g} at {problem.failure_level} "
                    "levels within its limit of work. Pass a larger tolerance, or use fewer levels."
                )
            fine, self._prices = self._on_grid(cells, min(cells, table_cells))
            stride = (fine.shape[1] - 1) // (coarse.shape[1] - 1)
            fine_on_coarse = fine[:, ::stride, ::stride]
            changes = fine_on_coarse - coarse
            latest_change = float(np.abs(changes[0, :, 0]).max())  # Of a new machine
            # Second order predicts a quarter of the earlier change. Less than that may be luck.
            grid_error = max(latest_change, earlier_change / 4)
            self.error = grid_error + self._frontier.error * problem.horizon + _ERROR_FLOOR * problem.profit_scale
            has_done_enough = math.isfinite(self.error) and levels * (2 * cells) ** 2 > enough_work
            if self.error <= tolerance or has_done_enough:
                break
            coarse = fine
            earlier_change = latest_change
        self._values = fine_on_coarse + changes / 3  # Richardson's extrapolation, for second order
        self._fine_values = fine

    @cached_property
    def _shock_costs(self) -> Array:
        return -np.diff(self._fine_values, axis=0, append=self._fine_values[-1:])

    def _on_grid(self, cells: int, table_cells: int) -> tuple[Array, Array]:
        """Tables of the values and the prices with `table_cells` a side, from a grid with `cells` a side."""
        return solve_on_grid(self._machine(), self._grid(cells), cells // table_cells)

    def _machine(self) -> Machine:
        problem = self.problem
        return Machine(self._frontier.packed, np.array(problem.costs), problem.idle_revenue, problem.prior_shape)

    def _grid(self, cells: int) -> Grid:
        shares = np.linspace(0, 1, cells + 1)
        times = self._time_unit * np.expm1(self._log_time_range * shares)
        return Grid(
            times=times,
            time_steps=(times + self._time_unit) * self._log_time_range / cells,
            posterior_rates=self.problem.prior_rate * np.exp(self._log_exposure_range * shares),
            log_step=self._log_exposure_range / cells,
        )

    def failure_probability(self) -> float:
        """The risk that a new machine fails under these rates."""
        cells = self._prices.shape[1] - 1
        fine = risk_on_grid(self._machine(), self._grid(cells), self._prices)
        coarse = risk_on_grid(self._machine(), self._grid(cells // 2), self._prices[:, ::2, ::2].copy())
        if fine >= _MAX_RISK_RATIO * coarse:
            return min(fine, 1.0)
        return min(fine * math.cbrt(fine / coarse), 1.0)  # Richardson's extrapolation of the logarithm

    def _positions(self, state: State, table: Array) -> tuple[Array, Array]:
        """Where the states lie along the time and along the exposure of `table`, each of shape (rows,)."""
        assert state.exposure is not None
        cells = table.shape[1] - 1
        times = np.log1p(state.time_left / self._time_unit) * (cells / self._log_time_range)
        exposures = np.log1p(state.exposure / self.problem.prior_rate) * (cells / self._log_exposure_range)
        return times.clip(0, cells), exposures.clip(0, cells)

    def _look_up(self, state: State, table: Array) -> Array:
        return _bilinear(table, state.level.flatten(), *self._positions(state, table))

    def values(self, state: State) -> Array:
        positions = np.array(self._positions(state, self._values)) + _SPLINE_PADDING
        values = np.empty(state.time_left.size)
        for level in np.unique(state.level):
            rows = state.level[:, 0] == level
            padded = np.pad(self._values[level], _SPLINE_PADDING, mode="reflect", reflect_type="odd")
            values[rows] = ndimage.map_coordinates(padded, positions[:, rows], order=3, mode="nearest")
        return values

    def shock_costs(self, state: State) -> Array:
        return self._look_up(state, self._shock_costs)

    def rates(self, state: State) -> Array:
        assert state.exposure is not None
        prices = self._look_up(state, self._prices)
        price_error = 2 * self.error * self.problem.posterior_mean(state.level, state.exposure[:, None])
        rates = self._frontier.rates(prices, tie=np.minimum(price_error, _MAX_TIE * np.abs(prices)))
        return np.where(state.level < self.problem.failure_level, rates, 0.0)


@compiled
def _bilinear(table: Array, levels: Array, time_positions: Array, exposure_positions: Array) -> Array:
    """Interpolate `table` at levels and positions of shape (rows,). Returns shape (rows, 1)."""
    out = np.empty((levels.size, 1))
    for row in range(levels.size):
        level = levels[row]
        step = min(int(time_positions[row]), table.shape[1] - 2)
        node = min(int(exposure_positions[row]), table.shape[2] - 2)
        time_share = time_positions[row] - step
        share = exposure_positions[row] - node
        at_step = (1 - share) * table[level, step, node] + share * table[level, step, node + 1]
        at_next_step = (1 - share) * table[level, step + 1, node] + share * table[level, step + 1, node + 1]
        out[row, 0] = (1 - time_share) * at_step + time_share * at_next_step
    return out
