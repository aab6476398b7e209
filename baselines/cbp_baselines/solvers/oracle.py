"""The known-rate optimum as a function of the base rate: the Oracle's value, and a table for policies."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.solvers.known import KnownRateSolution
from cbp_baselines.solvers.price_table import price_at, tabulate, time_cell
from cbp_baselines.solvers.solution import Solution, scaled_tolerance
from cbp_baselines.solvers.wear_price import machine_frontier
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State
from cbp_gym.variants.unknown_rate import UnknownRate

# The table's base rates are the prior's mean times exp(k·_LOG_STEP), for k from −_NODES to _NODES.
_LOG_STEP = 0.1
_NODES = 92


def gamma_quantile(shape: float, z: Array | float) -> Array:
    """The Gamma(shape, 1) quantile that matches the standard normal quantile `z`."""
    if shape > 1e7:
        return np.asarray(shape + z * math.sqrt(shape) + (z * z - 1) / 3)
    tail = scipy.special.ndtr(-np.abs(z))
    return np.asarray(np.where(z < 0, scipy.special.gammaincinv(shape, tail), scipy.special.gammainccinv(shape, tail)))


@inlined
def rate_node(ratio: float) -> float:
    """Where a base rate, as a multiple of the prior's mean, lies among the table's nodes."""
    return min(max(math.log(max(ratio, 1e-300)) / _LOG_STEP + _NODES, 0.0), 2 * _NODES - 1e-9)


@inlined
def table_price(prices: Array, position: float, level: int, when: tuple[int, float]) -> float:
    node, (cell, share) = int(position), when
    along = position - node
    low = price_at(prices, node, cell, share, level)
    return low + along * (price_at(prices, node + 1, cell, share, level) - low)


@compiled
def _look_up(prices: Array, ratios: Array, levels: Array, shares_left: Array) -> Array:
    out = np.empty((ratios.size, 1))
    for i in range(ratios.size):
        out[i, 0] = table_price(prices, rate_node(ratios[i]), levels[i], time_cell(shares_left[i]))
    return out


class RateTable:
    """The known-rate prices for base rates from 1/10,000 to 10,000 times `problem`'s, and the nearest beyond."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._log_ratios = _LOG_STEP * np.arange(-_NODES, _NODES + 1)
        tolerance = scaled_tolerance(problem, 1e-5)
        self.frontier = machine_frontier(problem, tolerance)
        tables, values = [], []
        for base_rate in problem.base_rates[0] * np.exp(self._log_ratios):
            solution = KnownRateSolution(replace(problem, base_rates=(base_rate,)), tolerance)
            prices = tabulate(solution.trajectory, base_rate)
            # Ties go to the largest rate. The margin is in the table, so that a look-up needs no more.
            tables.append(prices - np.minimum(2 * base_rate * solution.error, 1e-3 * np.abs(prices)))
            values.append(solution.value)
        self.prices = np.array(tables)
        self._values = np.array(values)

    def wear_prices(self, base_rate: Array, level: Array, time_left: Array) -> Array:
        problem = self._problem
        return _look_up(self.prices, base_rate / problem.base_rates[0], level.flatten(), time_left / problem.horizon)

    def rates(self, base_rate: Array, level: Array, time_left: Array) -> Array:
        rates = self.frontier.rates(self.wear_prices(base_rate, level, time_left))
        return np.where(level < self._problem.failure_level, rates, 0.0)

    def start_values(self, base_rate: Array) -> Array:
        log_ratios = np.log(np.maximum(base_rate / self._problem.base_rates[0], 1e-300))
        return np.asarray(np.interp(log_ratios, self._log_ratios, self._values))


_cached_table = lru_cache(maxsize=4)(RateTable)


def rate_table(problem: UnknownRate) -> RateTable:
    return _cached_table(problem.with_known_rate(problem.prior_mean).in_continuous_time)


class OracleSolution(Solution):
    """The known-rate optimum, averaged over the prior."""

    problem: UnknownRate

    def __init__(self, problem: UnknownRate, tolerance: float) -> None:
        self.problem = problem
        self._tolerance = tolerance / 10
        values, error = self._average(0, 0.0, np.array([problem.horizon]))
        self.value, self.error = float(values[0]), error + self._tolerance

    def _known(self, base_rate: float) -> KnownRateSolution:
        return KnownRateSolution(self.problem.with_known_rate(base_rate), self._tolerance)

    def _average(self, level: int, exposure: float, time_left: Array) -> tuple[Array, float]:
        shape, rate = self.problem.prior_shape + level, self.problem.prior_rate + exposure
        state = State(np.full((time_left.size, 1), level), time_left)

        def weighted(z: float) -> Array:
            values = self._known(float(gamma_quantile(shape, z)) / rate).values(state)
            return np.asarray(values * math.exp(-z * z / 2) / math.sqrt(2 * math.pi))

        values, error = scipy.integrate.quad_vec(
            weighted, -7, 7, epsabs=4 * self._tolerance, epsrel=0, norm="max", limit=200
        )
        return values, float(error)

    def values(self, state: State) -> Array:
        assert state.exposure is not None
        values = np.empty(state.time_left.size)
        if state.base_rate is not None:
            for base_rate in np.unique(state.base_rate):
                rows = state.base_rate == base_rate
                values[rows] = self._known(base_rate).values(State(state.level[rows], state.time_left[rows]))
            return values
        for level, exposure in set(zip(state.level[:, 0].tolist(), state.exposure.tolist(), strict=True)):
            rows = (state.level[:, 0] == level) & (state.exposure == exposure)
            values[rows] = self._average(level, exposure, state.time_left[rows])[0]
        return values

    def rates(self, state: State) -> Array:
        if state.base_rate is None:
            raise InputError("The Oracle's rate depends on the true rate. Pass base_rate too.")
        return self._table.rates(state.base_rate, state.level, state.time_left)

    def shock_costs(self, state: State) -> Array:
        assert state.base_rate is not None
        base_rate = np.maximum(state.base_rate, self.problem.prior_mean * math.exp(-_NODES * _LOG_STEP))
        return np.asarray(self._table.wear_prices(base_rate, state.level, state.time_left) / base_rate[:, None])

    def head_starts(self, state: State) -> Array:
        assert state.base_rate is not None
        return np.asarray(self._table.start_values(state.base_rate) - self._table_mean)

    @cached_property
    def _table(self) -> RateTable:
        return rate_table(self.problem)

    @cached_property
    def _table_mean(self) -> float:
        z = np.linspace(-7, 7, 4001)
        base_rates = gamma_quantile(self.problem.prior_shape, z) / self.problem.prior_rate
        return float(np.average(self._table.start_values(base_rates), weights=np.exp(-z * z / 2)))
