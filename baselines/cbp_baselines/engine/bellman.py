"""The Bellman step of periodic inspection, for all states and a shared list of rates at once."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.engine.model import top_jump_rate
from cbp_baselines.engine.periodic_step import NEGLIGIBLE, jumps_that_matter, rate_only_sets_the_pace
from cbp_baselines.solvers.limits import blocks
from cbp_baselines.solvers.rates.held_rate import shock_probabilities
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled
from cbp_gym.model.problem import Problem
from cbp_gym.model.tables import Tables

_SECONDS_A_WEIGHT = 60e-9  # For a rate and a number of jumps
_SECONDS_AN_ACTION_VALUE = 3e-9
_SECONDS_A_PRODUCT_TERM = 0.03e-9  # Of a matrix product
_SECONDS_A_SPARSE_TERM = 0.4e-9
_RATES_IN_CACHE = 128


class PeriodicStep:
    """What holding each of some rates does over one period, by uniformisation.

    After `k` uniform jumps, values `V` have become `Pᵏ·V`, and the step weighs those by a Poisson distribution.
    Where the rate only sets the pace, `P` is the same at all rates, and the step is one matrix product.

    Args:
        problem: It gives the tables and the curves.
        rates: Shape (rates, machines).
        length: Of the period.
        tables: In place of the problem's own, with no higher intensities.

    Attributes:
        revenues: The expected revenue from each state, shape (states, rates).
        rewards: The same, less any charges.
    """

    def __init__(self, problem: Problem, rates: Array, length: float, tables: Tables | None = None) -> None:
        self.rates = rates
        self.length = length
        self._problem = problem
        self._tables = tables or problem.tables
        self._shares_jumps = rate_only_sets_the_pace(problem)
        self._wears = problem.wear_at(rates)

        if self._shares_jumps:
            self._jump_rate = float(problem.tables.intensities.max())  # At a wear of 1
            mean_jumps = self._jump_rate * self._wears[:, 0] * length
            self._end_weights, time_shares = _poisson_weights(mean_jumps, jumps_that_matter(problem, length))
        else:
            self._jump_rate = top_jump_rate(problem)
            self._end_weights, time_shares = _general_weights(problem, length)
        self.revenues = self._expected_revenues(length * time_shares)
        self.rewards = self.revenues

    def charged(self, charges: Array) -> Self:
        """This step with `charges` (states, rates) taken from its rewards."""
        step = copy.copy(self)
        step.rewards = self.revenues - charges
        return step

    def expected(self, values: Array) -> Array:
        """The `values` (states,) at the period's end, as expected at its start. Shape (states, rates)."""
        if not self._shares_jumps:
            return self.expected_by_rate(np.broadcast_to(values[:, None], (values.size, len(self.rates))))
        powers = self._powers(values)
        expected = np.empty((values.size, len(self.rates)))
        for block in blocks(values.size, expected.size * powers.shape[1] * _SECONDS_A_PRODUCT_TERM):
            np.matmul(powers[block], self._end_weights, out=expected[block])
        return expected

    def expected_under(self, all_values: Array, chosen: Array) -> Array:
        """`expected` for each line of `all_values`, at only each state's rate with the number `chosen`.

        It is for a system whose rate only sets the pace.
        """
        assert self._shares_jumps
        return _expected_under(*self._shared_jumps, all_values, self._end_weights, chosen)

    def expected_by_rate(self, values: Array) -> Array:
        """`expected`, for `values` (states, rates) that differ by rate."""
        weights = self._end_weights
        if self._shares_jumps:
            weights = self._general_end_weights
        return self._weighted_powers(values, weights)

    @cached_property
    def _general_end_weights(self) -> Array:
        return _general_weights(self._problem, self.length)[0]

    def _expected_revenues(self, time_weights: Array) -> Array:
        problem = self._problem
        tables = self._tables
        if not self._shares_jumps:
            outputs = np.minimum(self.rates, tables.rate_limits[:, None]).sum(axis=2)
            return self._weighted_powers(tables.prices[:, None] * problem.revenue(outputs), time_weights)
        above_idle = problem.revenue(self.rates[:, 0]) - problem.idle_revenue
        revenues = self._powers(tables.prices * (tables.rate_limits[:, 0] > 0)) @ (time_weights * above_idle)
        if problem.idle_revenue:
            revenues += problem.idle_revenue * (self._powers(tables.prices) @ time_weights)
        return np.asarray(revenues)

    @cached_property
    def _shared_jumps(self) -> tuple[Array, Array, Array, Array]:
        """`P` where the rate only sets the pace: the jumps, and the share of uniform jumps that leave each state."""
        tables = self._tables
        shares = tables.intensities[:, 0] * (tables.rate_limits[:, 0] > 0) / (self._jump_rate or 1.0)
        return tables.first_jump, tables.jump_targets, tables.jump_probabilities, shares

    def _powers(self, values: Array) -> Array:
        """`Pᵏ·values` for each weight, shape (states, weights), where `P` is the same at all rates."""
        return _powers(*self._shared_jumps, values, len(self._end_weights)).T

    def _weighted_powers(self, values: Array, weights: Array) -> Array:
        """`Σ weights[k]·Pᵏ·values`, with each rate's own `P` on its column of `values` (states, rates)."""
        problem = self._problem
        tables = self._tables
        shares = tables.intensities / (top_jump_rate(problem) or 1.0)
        # The events are a machine whose wear is always 1.
        events = shares.shape[1] - problem.machines
        wears = np.vstack([self._wears.T, np.ones((events, len(self.rates)))])
        top_wears = np.hstack([problem.wear_at(tables.rate_limits), np.ones((len(shares), events))])
        jumps = (tables.first_jump, tables.jump_targets, tables.jump_probabilities)

        found = np.empty(values.shape)
        seconds = len(self.rates) * _sparse_seconds(problem, self.length)
        at_once = min(blocks(len(self.rates), seconds)[0].stop, _RATES_IN_CACHE)
        for first in range(0, len(self.rates), at_once):
            block = slice(first, first + at_once)
            columns = (np.array(each[:, block], order="C") for each in (wears, values))
            found[:, block] = _horner(*jumps, shares, top_wears, weights, *columns)
        return found


def seconds_a_rate(problem: Problem, periods: int) -> float:
    """About what backward induction takes for each rate of a step of one interval, its set-up included."""
    if not rate_only_sets_the_pace(problem):
        return (periods + 1) * _sparse_seconds(problem, problem.interval)
    weights = jumps_that_matter(problem, problem.interval) + 1
    a_period = problem.n_states * (_SECONDS_AN_ACTION_VALUE + weights * _SECONDS_A_PRODUCT_TERM)
    return weights * _SECONDS_A_WEIGHT + (periods + 1) * a_period


def held_seconds(problem: Problem) -> float:
    """About what `expected_by_rate` takes for one rate over the whole horizon."""
    return problem.n_intervals * _sparse_seconds(problem, problem.interval)


def bytes_a_rate(problem: Problem) -> int:
    weights = jumps_that_matter(problem, problem.interval) if rate_only_sets_the_pace(problem) else 0
    return 8 * ((4 + problem.machines) * problem.n_states + 4 * weights)


def _sparse_seconds(problem: Problem, length: float) -> float:
    """Of `_horner`, for one rate."""
    mean_jumps = top_jump_rate(problem) * length
    jumps = mean_jumps + 9 * mean_jumps**0.5 + 8
    return float(jumps * (problem.n_states + problem.tables.jump_targets.size) * _SECONDS_A_SPARSE_TERM)


def _poisson_weights(mean_jumps: Array, most_jumps: int) -> tuple[Array, Array]:
    """For 0 to `most_jumps` jumps: the probability at the end of a period, and the share of the period that is spent.

    Both have shape (most_jumps + 1, means), and their last line stands for that many jumps or more.
    """
    at_end = np.ones((most_jumps + 1, mean_jumps.size))
    for block in blocks(mean_jumps.size, at_end.size * _SECONDS_A_WEIGHT):
        at_end[:-1, block] = shock_probabilities(np.arange(most_jumps)[:, None], mean_jumps[block])
    if most_jumps:
        at_end[-1] = scipy.special.gammainc(most_jumps, mean_jumps)

    time_shares = np.empty(at_end.shape)
    more_jumps = at_end[:0:-1].cumsum(axis=0)[::-1]
    has_jumps = mean_jumps > 1e-200
    time_shares[:-1] = more_jumps / np.where(has_jumps, mean_jumps, 1.0)
    time_shares[0, ~has_jumps] = 1.0
    time_shares[-1] = np.maximum(1 - time_shares[:-1].sum(axis=0), 0)
    return at_end, time_shares


def _general_weights(problem: Problem, length: float) -> tuple[Array, Array]:
    """`_poisson_weights` at the `top_jump_rate`, each of shape (weights,)."""
    mean = top_jump_rate(problem) * length
    jumps = np.arange(int(mean), int(mean + 10 * mean**0.5 + 30))
    most_jumps = int(jumps[shock_probabilities(jumps, np.array(mean)) > NEGLIGIBLE].max()) + 1
    at_end, time_shares = _poisson_weights(np.array([mean]), most_jumps)
    return at_end[:, 0] / at_end.sum(), time_shares[:, 0] / time_shares.sum()


@compiled
def _powers(first_jump: Array, targets: Array, probabilities: Array, shares: Array, values: Array, count: int) -> Array:
    powers = np.empty((count, values.size))
    for state in range(values.size):
        powers[0, state] = values[state]
    for power in range(1, count):
        last = powers[power - 1]
        for state in range(values.size):
            after_jump = 0.0
            for jump in range(first_jump[state], first_jump[state + 1]):
                after_jump += probabilities[jump] * last[targets[jump]]
            powers[power, state] = (1 - shares[state]) * last[state] + shares[state] * after_jump
    return powers


@compiled
def _expected_under(
    first_jump: Array,
    targets: Array,
    probabilities: Array,
    shares: Array,
    all_values: Array,
    weights: Array,
    chosen: Array,
) -> Array:
    expected = np.zeros(all_values.shape)
    for line in range(len(all_values)):
        powers = _powers(first_jump, targets, probabilities, shares, all_values[line], len(weights))
        for power in range(len(weights)):
            for state in range(chosen.size):
                expected[line, state] += weights[power, chosen[state]] * powers[power, state]
    return expected


@compiled
def _horner(
    first_jump: Array,
    targets: Array,
    probabilities: Array,
    shares: Array,
    top_wears: Array,
    weights: Array,
    wears: Array,
    values: Array,
) -> Array:
    """`shares` and `top_wears` have shape (states, sources), and `wears` (sources, rates)."""
    states, sources = shares.shape
    rates = values.shape[1]
    total = np.zeros(values.shape)
    following = np.empty(values.shape)
    for weight in weights[::-1]:
        for state in range(states):
            own = total[state]
            out = following[state]
            for rate in range(rates):
                out[rate] = own[rate] + weight * values[state, rate]
            for source in range(sources):
                wear = wears[source]
                top_wear = top_wears[state, source]
                group = state * sources + source
                for jump in range(first_jump[group], first_jump[group + 1]):
                    share = shares[state, source] * probabilities[jump]
                    after = total[targets[jump]]
                    for rate in range(rates):
                        out[rate] += share * min(wear[rate], top_wear) * (after[rate] - own[rate])
        total, following = following, total
    return total
