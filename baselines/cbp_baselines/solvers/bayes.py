"""The Bayes optimum for an unknown base rate.

With exposure `E`, the price of wear is `p = (α + x)/(β + E)·(V(x) − V(x+1)) − ∂V/∂E`. The scheme is implicit,
so stiffness costs nothing, and of second order: backward differences in time and upwind differences in
exposure, each on a logarithmic grid. The grids double until two agree, and are then extrapolated.
"""

import math

import numpy as np
from scipy import ndimage

from cbp_baselines.solvers.solution import Solution, UnsolvableError
from cbp_baselines.solvers.wear_price import implicit_value, machine_frontier
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.state import State
from cbp_gym.variants.unknown_rate import UnknownRate

_MAX_WORK = 1.5e9  # levels × time steps × exposure cells
_MAX_KEPT = 2e7
_EDGE = 8  # Cells added around the table, so that its cubic spline has the right slope at the ends.


@compiled
def _sweep(
    frontier: Array,
    costs: Array,
    idle: float,
    shape: float,
    beliefs: Array,
    log_step: float,
    times: Array,
    paces: Array,
    stride: int,
) -> tuple[Array, Array]:
    """Values and prices by level, time and exposure, at every `stride`-th node.

    `beliefs` holds `β + E`, whose logarithm rises by `log_step` a cell. `paces` is the time a step at each node.
    """
    top, cells = costs.size - 1, beliefs.size - 1
    kept = (top + 1, (times.size - 1) // stride + 1, cells // stride + 1)
    values, prices = np.empty(kept), np.zeros(kept)
    recent = np.empty((3, top + 1, cells + 3))
    for n in range(times.size):
        now, last, before = recent[n % 3], recent[(n + 2) % 3], recent[(n + 1) % 3]
        for level in range(top, -1, -1):
            for i in range(cells, -1, -1):
                if level == top:
                    now[level, i], price = idle * times[n] - costs[top], 0.0
                else:
                    # ∂V/∂log(β + E) = ahead − own·V. The last cell learns no more.
                    own, ahead = 0.0, 0.0
                    if i < cells - 1:
                        own, ahead = (1.5 / log_step, (2 * now[level, i + 1] - 0.5 * now[level, i + 2]) / log_step)
                    elif i < cells:
                        own, ahead = 1 / log_step, now[level, i + 1] / log_step
                    gain = (shape + level + own) / beliefs[i]
                    offset = ((shape + level) * now[level + 1, i] + ahead) / beliefs[i]
                    if n == 0:
                        now[level, i] = -costs[level]
                    else:
                        base, weight, guess = last[level, i], times[1], last[level, i]
                        if n > 1:
                            rise = base - before[level, i]
                            base, weight, guess = base + rise / 3, paces[n] / 1.5, base + rise
                        now[level, i] = implicit_value(frontier, 0, base, weight, gain, offset, guess)
                    price = gain * now[level, i] - offset
                if n % stride == 0 and i % stride == 0:
                    values[level, n // stride, i // stride] = now[level, i]
                    prices[level, n // stride, i // stride] = price
    return values, prices


@compiled
def _bilinear(table: Array, levels: Array, times: Array, exposures: Array) -> Array:
    out = np.empty((levels.size, 1))
    for k in range(levels.size):
        n, i = min(int(times[k]), table.shape[1] - 2), min(int(exposures[k]), table.shape[2] - 2)
        a, b, x = times[k] - n, exposures[k] - i, levels[k]
        early = (1 - b) * table[x, n, i] + b * table[x, n, i + 1]
        out[k, 0] = (1 - a) * early + a * ((1 - b) * table[x, n + 1, i] + b * table[x, n + 1, i + 1])
    return out


class BayesSolution(Solution):
    """`error` holds for a new machine, with any time left."""

    problem: UnknownRate

    def __init__(self, problem: UnknownRate, tolerance: float) -> None:
        self.problem = problem
        self._frontier = machine_frontier(problem, tolerance)
        self._time_unit = min(problem.horizon, max(2, problem.failure_level / 5) / problem.top_intensity)
        self._time_range = math.log1p(problem.horizon / self._time_unit)
        # A start may already hold the largest exposure, and the horizon can add as much again.
        self._belief_range = 1.05 * math.log1p(2 * problem.max_exposure / problem.prior_rate)
        levels = problem.failure_level + 1
        kept = 2 ** int(math.log2(min(math.sqrt(_MAX_KEPT / levels), 256)))
        cells = min(kept, 64)
        coarse, earlier = self._on_grid(cells, cells)[0], math.inf
        while True:
            cells *= 2
            if levels * cells**2 > _MAX_WORK:
                raise UnsolvableError(
                    f"The Bayes solver cannot reach a tolerance of {tolerance:.2g} at {problem.failure_level} "
                    "levels within its limit of work. Pass a larger tolerance, or use fewer levels."
                )
            fine, self._prices = self._on_grid(cells, min(cells, kept))
            every = (fine.shape[1] - 1) // (coarse.shape[1] - 1)
            change = fine[:, ::every, ::every] - coarse
            latest = float(np.abs(change[0, :, 0]).max())
            # Second order predicts a quarter of the earlier change. Less than that may be luck.
            self.error = max(latest, earlier / 4) + self._frontier.error * problem.horizon + 1e-9 * problem.profit_scale
            if self.error <= tolerance:
                break
            coarse, earlier = fine, latest
        self._values = fine[:, ::every, ::every] + change / 3
        self._shock_costs = -np.diff(fine, axis=0, append=fine[-1:])
        self.value = float(self._values[0, -1, 0])

    def _on_grid(self, cells: int, kept: int) -> tuple[Array, Array]:
        problem, nodes = self.problem, np.linspace(0, 1, cells + 1)
        times = self._time_unit * np.expm1(self._time_range * nodes)
        paces = (times + self._time_unit) * self._time_range / cells
        beliefs = problem.prior_rate * np.exp(self._belief_range * nodes)
        model = (self._frontier.packed, np.array(problem.costs), problem.idle_revenue, problem.prior_shape)
        return _sweep(*model, beliefs, self._belief_range / cells, times, paces, cells // kept)

    def _position(self, state: State, table: Array) -> tuple[Array, Array]:
        assert state.exposure is not None
        cells = table.shape[1] - 1
        times = np.log1p(state.time_left / self._time_unit) * (cells / self._time_range)
        exposures = np.log1p(state.exposure / self.problem.prior_rate) * (cells / self._belief_range)
        return times.clip(0, cells), exposures.clip(0, cells)

    def values(self, state: State) -> Array:
        position = np.array(self._position(state, self._values)) + _EDGE
        values = np.empty(state.time_left.size)
        for level in np.unique(state.level):
            rows = state.level[:, 0] == level
            padded = np.pad(self._values[level], _EDGE, mode="reflect", reflect_type="odd")
            values[rows] = ndimage.map_coordinates(padded, position[:, rows], order=3, mode="nearest")
        return values

    def shock_costs(self, state: State) -> Array:
        return _bilinear(self._shock_costs, state.level.flatten(), *self._position(state, self._shock_costs))

    def rates(self, state: State) -> Array:
        assert state.exposure is not None
        prices = _bilinear(self._prices, state.level.flatten(), *self._position(state, self._prices))
        tie = 2 * self.error * self.problem.posterior_mean(state.level, state.exposure[:, None])
        rates = self._frontier.rates(prices, np.minimum(tie, 0.01 * np.abs(prices)))
        return np.where(state.level < self.problem.failure_level, rates, 0.0)
