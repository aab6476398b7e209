"""The known-rate optimum as a function of the base rate: the Oracle's value, and a table for policies."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.known.hjb import KnownRateSolution
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.rates.price_table import TIME_NODES, price_at, tabulate, time_cell
from cbp_baselines.solvers.rates.wear_price import Frontier, machine_frontier
from cbp_baselines.solvers.solution import Solution, scaled_tolerance
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, inlined
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State
from cbp_gym.variants.unknown_rate import UnknownRate

# The table's base rates are the prior's mean times exp(k·_LOG_STEP), for k from −_NODES_A_SIDE to _NODES_A_SIDE.
_LOG_STEP = 0.1
_NODES_A_SIDE = 92
_LAST_POSITION = 2 * _NODES_A_SIDE - 1e-9  # Just short of the last node, so that a next one always exists.
_TABLE_TOLERANCE = 1e-5
_MAX_TIE = 1e-3  # As a share of the price

# A mean over a Gamma distribution is an integral over the standard normal quantile z, from −_MAX_Z to _MAX_Z.
_MAX_Z = 7
_MAX_PANELS = 200
_TABLE_MEAN_POINTS = 4001
_NEARLY_NORMAL_SHAPE = 1e7

# What the known-rate solves take.
_LEAST_STEPS = 30
_STEPS_A_SHOCK = 0.8
_SECONDS_A_STATE = 10e-9  # In a step, besides its look-ups
_LOOK_UPS_A_STATE = 10
_NARROW_SHAPE = 25  # A mean over a Gamma distribution of this shape or more takes the fewest solves.
_FEWEST_SOLVES = 63
_USUAL_SOLVES = 200
_SOLVES_A_HALVING = 42  # Of one of the quadrature's panels
_SAMPLE_Z = np.linspace(-_MAX_Z, _MAX_Z, 15)

_VALUES_LABEL = "Finding the Oracle's values"


def gamma_quantile(shape: float, z: Array | float) -> Array:
    """The Gamma(shape, 1) quantile that matches the standard normal quantile `z`."""
    if shape > _NEARLY_NORMAL_SHAPE:
        return np.asarray(shape + z * math.sqrt(shape) + (z * z - 1) / 3)  # Cornish and Fisher's expansion
    tail = scipy.special.ndtr(-np.abs(z))
    lower = scipy.special.gammaincinv(shape, tail)
    upper = scipy.special.gammainccinv(shape, tail)
    return np.asarray(np.where(z < 0, lower, upper))


def _solve_seconds(problem: Problem, frontier: Frontier, base_rates: Array) -> Array:
    """About how long the known-rate solve takes at each of `base_rates`.

    Its steps follow the shocks at the top rate. Once those pass the levels, the machine slows down to last, and the
    steps grow only with the logarithm of how much it slows.
    """
    levels = problem.failure_level
    shocks = base_rates * problem.wear[0](problem.max_rate) * problem.horizon
    most_slowing = max(frontier.corners - 1, 1) ** 2 if frontier.corners else math.inf
    slowing = np.clip(shocks / levels, 1, most_slowing)
    steps = _LEAST_STEPS + _STEPS_A_SHOCK * np.minimum(shocks, levels) * (1 + np.log(slowing) / 2)
    return np.asarray(steps * levels * (_SECONDS_A_STATE + _LOOK_UPS_A_STATE * frontier.seconds_a_price))


@inlined
def rate_position(ratio: float) -> float:
    """Where a base rate, as a multiple of the prior's mean, lies among the table's nodes."""
    position = math.log(max(ratio, 1e-300)) / _LOG_STEP + _NODES_A_SIDE
    return min(max(position, 0.0), _LAST_POSITION)


@inlined
def table_price(prices: Array, position: float, level: int, time_position: tuple[int, float]) -> float:
    """The price of wear in `RateTable.prices`, at what `rate_position` and `time_cell` return."""
    cell, time_share = time_position
    node = int(position)
    rate_share = position - node
    low = price_at(prices, node, cell, time_share, level)
    high = price_at(prices, node + 1, cell, time_share, level)
    return low + rate_share * (high - low)


@compiled
def _look_up(prices: Array, ratios: Array, levels: Array, shares_left: Array) -> Array:
    out = np.empty((ratios.size, 1))
    for row in range(ratios.size):
        out[row, 0] = table_price(prices, rate_position(ratios[row]), levels[row], time_cell(shares_left[row]))
    return out


class RateTable:
    """The known-rate prices for base rates from 1/10,000 to 10,000 times `problem`'s, and the nearest beyond.

    Its methods take `base_rate` and `time_left` of shape (rows,), and `level` of shape (rows, 1).

    Attributes:
        frontier: The best rate at each price of wear.
        prices: The prices of wear, shape (base rates, levels, time nodes).
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._log_ratios = _LOG_STEP * np.arange(-_NODES_A_SIDE, _NODES_A_SIDE + 1)
        tolerance = scaled_tolerance(problem, _TABLE_TOLERANCE)
        self.frontier = machine_frontier(problem, tolerance)
        base_rates = problem.base_rates[0] * np.exp(self._log_ratios)
        shape = (base_rates.size, problem.failure_level + 1, TIME_NODES + 1)
        seconds_so_far = _solve_seconds(problem, self.frontier, base_rates).cumsum()
        what = f"The table of known-rate optima at {problem.failure_level} levels"
        check_affordable(what, seconds_so_far[-1], 8 * math.prod(shape), "Use fewer levels.")
        self.prices = np.empty(shape)
        self._values = np.empty(base_rates.size)
        with track_progress("Tabulating the known-rate optima", seconds_so_far[-1]) as show:
            for node, base_rate in enumerate(base_rates):
                solution = KnownRateSolution(replace(problem, base_rates=(base_rate,)), tolerance)
                prices = tabulate(solution.trajectory, base_rate)
                # Ties go to the largest rate. The margin is in the table, so that a look-up needs no more.
                price_error = 2 * base_rate * solution.error
                self.prices[node] = prices - np.minimum(price_error, _MAX_TIE * np.abs(prices))
                self._values[node] = solution.value
                show(seconds_so_far[node])

    def wear_prices(self, base_rate: Array, level: Array, time_left: Array) -> Array:
        """Shape (rows, 1)."""
        ratios = base_rate / self._problem.base_rates[0]
        return _look_up(self.prices, ratios, level.flatten(), time_left / self._problem.horizon)

    def rates(self, base_rate: Array, level: Array, time_left: Array) -> Array:
        """The best rates, shape (rows, 1)."""
        rates = self.frontier.rates(self.wear_prices(base_rate, level, time_left))
        return np.where(level < self._problem.failure_level, rates, 0.0)

    def start_values(self, base_rate: Array) -> Array:
        """The value of a new machine over the whole horizon, shape (rows,)."""
        log_ratios = np.log(np.maximum(base_rate / self._problem.base_rates[0], 1e-300))
        return np.asarray(np.interp(log_ratios, self._log_ratios, self._values))


_cached_table = lru_cache(maxsize=4)(RateTable)


def rate_table(problem: UnknownRate) -> RateTable:
    """The table around the prior's mean. Problems that differ only in the prior's spread share it."""
    return _cached_table(problem.with_known_rate(problem.prior_mean).in_continuous_time)


class OracleSolution(Solution):
    """The known-rate optimum, averaged over the prior."""

    problem: UnknownRate

    def __init__(self, problem: UnknownRate, tolerance: float) -> None:
        self.problem = problem
        self._tolerance = tolerance / 10  # For each known-rate solve
        self._expected_solves = _FEWEST_SOLVES if problem.prior_shape >= _NARROW_SHAPE else _USUAL_SOLVES
        self._check_affordable()
        values, error = self._posterior_mean_values(level=0, exposure=0.0, time_left=np.array([problem.horizon]))
        self.value = float(values[0])
        self.error = error + self._tolerance

    def _check_affordable(self) -> None:
        problem = self.problem
        base_rates = gamma_quantile(problem.prior_shape, _SAMPLE_Z) / problem.prior_rate
        seconds = _solve_seconds(problem, machine_frontier(problem, self._tolerance), base_rates)
        what = f"The Oracle's optimum at {problem.failure_level} levels"
        check_affordable(what, self._expected_solves * float(seconds.mean()), 0, "Use fewer levels.")

    def _solve_known(self, base_rate: float) -> KnownRateSolution:
        return KnownRateSolution(self.problem.with_known_rate(base_rate), self._tolerance)

    def _posterior_mean_values(self, level: int, exposure: float, time_left: Array) -> tuple[Array, float]:
        """The known-rate values at `time_left` (rows,), averaged over the posterior, and the quadrature's error."""
        posterior_shape = self.problem.prior_shape + level
        posterior_rate = self.problem.prior_rate + exposure
        state = State(np.full((time_left.size, 1), level), time_left)
        solves = 0

        def weighted(z: float) -> Array:
            nonlocal solves
            base_rate = float(gamma_quantile(posterior_shape, z)) / posterior_rate
            values = self._solve_known(base_rate).values(state)
            solves += 1
            show(solves / max(self._expected_solves, solves + _SOLVES_A_HALVING))
            return np.asarray(values * math.exp(-z * z / 2) / math.sqrt(2 * math.pi))

        with track_progress("Solving the Oracle's optimum") as show:
            values, error = scipy.integrate.quad_vec(
                weighted, -_MAX_Z, _MAX_Z, epsabs=4 * self._tolerance, epsrel=0, norm="max", limit=_MAX_PANELS
            )
        return values, float(error)

    def values(self, state: State) -> Array:
        assert state.exposure is not None
        values = np.empty(state.time_left.size)
        if state.base_rate is not None:
            base_rates = np.unique(state.base_rate)
            with track_progress(_VALUES_LABEL, base_rates.size) as show:
                for done, base_rate in enumerate(base_rates, start=1):
                    rows = state.base_rate == base_rate
                    values[rows] = self._solve_known(base_rate).values(State(state.level[rows], state.time_left[rows]))
                    show(done)
            return values
        levels = state.level[:, 0]
        histories = set(zip(levels.tolist(), state.exposure.tolist(), strict=True))
        with track_progress(_VALUES_LABEL, len(histories)) as show:
            for done, (level, exposure) in enumerate(histories, start=1):
                rows = (levels == level) & (state.exposure == exposure)
                values[rows] = self._posterior_mean_values(level, exposure, state.time_left[rows])[0]
                show(done)
        return values

    def rates(self, state: State) -> Array:
        if state.base_rate is None:
            raise InputError("The Oracle's rate depends on the true rate. Pass base_rate too.")
        return self._table.rates(state.base_rate, state.level, state.time_left)

    def shock_costs(self, state: State) -> Array:
        assert state.base_rate is not None
        lowest_in_table = self.problem.prior_mean * math.exp(-_NODES_A_SIDE * _LOG_STEP)
        base_rate = np.maximum(state.base_rate, lowest_in_table)
        return np.asarray(self._table.wear_prices(base_rate, state.level, state.time_left) / base_rate[:, None])

    def start_advantages(self, state: State) -> Array:
        assert state.base_rate is not None
        return np.asarray(self._table.start_values(state.base_rate) - self._table_mean)

    @cached_property
    def _table(self) -> RateTable:
        return rate_table(self.problem)

    @cached_property
    def _table_mean(self) -> float:
        """The prior's mean of the table's own start values, so that `start_advantages` average to 0."""
        z = np.linspace(-_MAX_Z, _MAX_Z, _TABLE_MEAN_POINTS)
        base_rates = gamma_quantile(self.problem.prior_shape, z) / self.problem.prior_rate
        return float(np.average(self._table.start_values(base_rates), weights=np.exp(-z * z / 2)))
