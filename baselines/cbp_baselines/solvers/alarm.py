"""The best plain alarm: run at one rate, and stop for good once a reading shows the alarm level or more.

Wear never falls, so the machine runs on after a reading exactly if it would be below the alarm level with no alarm
at all. An alarm's profit is thus a sum, over the levels below it, of what running there gains.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cbp_baselines.solvers.bayes.growth_table import GrowthTable, cubic_stencil, growth_nodes
from cbp_baselines.solvers.inspections import Inspections
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.rates.held_rate import maximise_rates, prior_shape, rates_tried
from cbp_baselines.solvers.rates.shock_law import count_probabilities, counts_that_matter, failure_risk, uptime_share
from cbp_gym.arrays import Array
from cbp_gym.model.prior import GammaPrior
from cbp_gym.model.problem import Problem

_TIE = 1e-9  # As a share of the profit's scale
_FINENESS = 2
_SAMPLE_RATIO = 1 + 1 / 64  # Between the numbers of the readings that stand in for a great many
_SECONDS_A_GAIN = 20e-9  # Of one rate, at one level and reading

# From a rate to what the alarm levels 1 to failure gain over stopping now, shape (working levels,).
Gains = Callable[[float], Array]


@dataclass(frozen=True)
class Alarm:
    """A rate, the level at which to stop, and their expected profit. At the failure level, it never stops."""

    rate: float
    level: int
    profit: float


def best_alarm(problem: Problem, readings: Inspections | None) -> Alarm:
    """The best alarm for one new machine, among those that keep any cap on its risk.

    Args:
        problem: One machine, with a known or an unknown base rate.
        readings: When it is read, or None under continuous monitoring.
    """
    gains: Gains = partial(_continuous_gains, problem) if readings is None else _ReadGains(problem, readings)
    if problem.max_failure_probability is not None:
        gains = partial(_gains_within_cap, problem, readings, gains)

    def best_gains(rates: Array) -> Array:
        return np.array([[gains(rate).max()] for rate in rates[:, 0]])

    rate = maximise_rates(problem, best_gains, 1, at_once=1).item()
    by_level = gains(rate)
    highest_best = np.flatnonzero(by_level >= by_level.max() - _TIE * problem.profit_scale)[-1]
    stopped_profit = problem.idle_revenue * problem.horizon - problem.costs[0]
    return Alarm(rate, int(highest_best) + 1, stopped_profit + float(by_level[highest_best]))


def _gains_within_cap(problem: Problem, readings: Inspections | None, gains: Gains, rate: float) -> Array:
    """An alarm that breaks the cap gains −∞."""
    return np.where(_risks(problem, readings, rate) <= problem.max_failure_probability, gains(rate), -np.inf)


def _risks(problem: Problem, readings: Inspections | None, rate: float) -> Array:
    """The probability of a failure under each alarm level, at a known base rate, shape (working levels,)."""
    intensity = problem.base_rates[0] * problem.wear[0](rate)
    if readings is None:
        risks = np.zeros(problem.failure_level)
        risks[-1] = failure_risk(None, problem.failure_level, intensity * problem.horizon)
        return risks
    numbers, weights = _sample(readings.count)
    elapsed = readings.elapsed(numbers)
    lengths = readings.elapsed(numbers + 1) - elapsed
    level_probabilities = count_probabilities(None, problem.failure_level, intensity * elapsed)
    period_risks = failure_risk(None, np.arange(problem.failure_level, 0, -1), intensity * lengths[:, None])
    return np.asarray((weights @ (level_probabilities * period_risks)).cumsum().clip(max=1))


def _continuous_gains(problem: Problem, rate: float) -> Array:
    """The machine stops at the very shock that reaches the alarm level."""
    shape = prior_shape(problem)
    alarm_levels = np.arange(1, problem.failure_level + 1)
    shocks = problem.base_rates[0] * problem.wear[0](rate) * problem.horizon
    full_revenue = (problem.revenue(rate) - problem.idle_revenue) * problem.horizon
    cost_rises = np.diff(problem.costs) * failure_risk(shape, alarm_levels, shocks)
    return np.asarray(full_revenue * uptime_share(shape, alarm_levels, shocks) - cost_rises.cumsum())


class _ReadGains:
    """The `Gains` of a machine that is read now and then."""

    def __init__(self, problem: Problem, readings: Inspections) -> None:
        numbers, self._weights = _sample(readings.count)
        check_affordable(
            f"The best alarm for {readings.count:,} readings at {problem.failure_level} levels",
            seconds=rates_tried(problem) * numbers.size * problem.failure_level * _SECONDS_A_GAIN,
            memory=0,
            remedy="Use a smaller n_rates, fewer levels or a longer inspect_every.",
        )
        self._problem = problem
        self._elapsed = readings.elapsed(numbers)
        self._lengths = np.full(numbers.size, readings.spacing)
        self._lengths[0] = readings.first
        self._lengths[-1] = readings.time_left - self._elapsed[-1]
        self._savings = problem.costs[-1] - np.array(problem.costs)
        self._prior = problem.prior if prior_shape(problem) else None
        if self._prior:
            most_exposure = self._prior.max_exposure * self._lengths.max() / problem.horizon
            nodes = growth_nodes(self._prior, problem.failure_level, most_exposure, _FINENESS)
            self._table = GrowthTable(self._prior, problem.failure_level, nodes)
            self._later_savings = self._table.expected(self._savings)

    def __call__(self, rate: float) -> Array:
        problem = self._problem
        shocks_so_far = problem.base_rates[0] * problem.wear[0](rate) * self._elapsed
        level_probabilities = count_probabilities(prior_shape(problem), problem.failure_level, shocks_so_far)
        values = self._unknown_values(rate, self._prior) if self._prior else self._known_values(rate)
        period_gains = values - self._savings[:-1]
        return np.asarray((self._weights @ (level_probabilities * period_gains)).cumsum())

    def _known_values(self, rate: float) -> Array:
        """The value of running for one period and then stopping, shape (readings, working levels)."""
        lengths, places = np.unique(self._lengths, return_inverse=True)
        return np.array([self._known_period(rate, length) for length in lengths])[places]

    def _known_period(self, rate: float, length: float) -> Array:
        problem = self._problem
        counts = counts_that_matter(problem, length)
        shocks = np.asarray(problem.base_rates[0] * problem.wear[0](rate) * length)
        uptimes = np.ones(problem.failure_level)
        uptimes[-counts:] = uptime_share(None, np.arange(counts, 0, -1), shocks)
        full_revenue = (problem.revenue(rate) - problem.idle_revenue) * length
        savings = np.append(self._savings[:-1], np.zeros(counts - 1))  # A failed machine saves nothing.
        return np.asarray(full_revenue * uptimes + np.correlate(savings, count_probabilities(None, counts, shocks)))

    def _unknown_values(self, rate: float, prior: GammaPrior) -> Array:
        """The same under the posterior. At one rate, a reading's number sets the exposure."""
        problem = self._problem
        wear = problem.wear[0](rate)
        growths = cubic_stencil(self._table.nodes, np.log1p(wear * self._lengths / (prior.rate + wear * self._elapsed)))
        full_revenues = (problem.revenue(rate) - problem.idle_revenue) * self._lengths[:, None]
        return np.asarray(full_revenues * growths.apply(self._table.uptimes) + growths.apply(self._later_savings))


def _sample(count: int) -> tuple[Array, Array]:
    """Numbers of readings, and weights that sum a smooth function over all of them. The ends stand for themselves."""
    steps = np.arange(np.log(count) / np.log(_SAMPLE_RATIO))
    numbers = np.union1d(np.floor(_SAMPLE_RATIO**steps), [0, max(count - 2, 0), count - 1])
    gaps = np.diff(numbers, prepend=-1, append=count)
    return numbers, (gaps[:-1] + gaps[1:]) / 2
