"""The surrogate problem that a learner trains on, and the kind of its curves."""

from dataclasses import replace

import numpy as np

from cbp_agents.learning.networks import fits_shared_network
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.variants.fleet import Fleet

_SIZES = range(4, 9)
_CURVE_POINTS = 257
_CLEAR_LEAD = 0.1


def surrogate_problem(problem: Problem) -> Problem:
    """`problem`, or for a large fleet a small one with the same mix of base rates and the same demand a machine.

    In a large fleet, one machine's part in the reward drowns in the others' noise. The shared network learns
    where it does not, and then fits any number of machines.
    """
    if not (isinstance(problem, Fleet) and fits_shared_network(problem) and problem.machines > max(_SIZES)):
        return problem
    base_rates = np.array(problem.base_rates)

    def mismatch(machines: list[int]) -> float:
        """Rounded, so that the smallest of the sizes that match about as well is taken."""
        return float(round(abs(base_rates[machines].mean() / base_rates.mean() - 1), 2))

    chosen = min((_sample(base_rates, size) for size in _SIZES), key=mismatch)
    return problem.subfleet(chosen)


def is_smooth(problem: Problem) -> bool:
    """Whether some rate earns clearly more for its wear than the top one. Otherwise the problem is about bang-bang."""
    return bool(_revenue_lead(problem).max() > _CLEAR_LEAD)


def rates_tie(problem: Problem) -> bool:
    """Whether every rate earns about in proportion to its wear."""
    return bool(np.abs(_revenue_lead(problem)).max() < _CLEAR_LEAD / 2)


def _revenue_lead(problem: Problem) -> Array:
    """At evenly spaced rates of one machine, the share of the top revenue less the share of the top wear."""
    rates = np.linspace(0, problem.max_rate, _CURVE_POINTS)
    earned = problem.revenue(rates) - problem.idle_revenue
    wear = problem.wear[0](rates)
    return np.asarray(earned / (earned[-1] or 1.0) - wear / (wear[-1] or 1.0))


def with_random_start(problem: Problem, share: float) -> Problem:
    """`problem`, with this share of episodes begun in a random state. A hidden level refuses any."""
    if problem.hides_level:
        return problem.with_arguments({"random_start": share})
    return replace(problem, random_start=share)


def _sample(base_rates: Array, size: int) -> list[int]:
    """The machines at evenly spaced quantiles. Base rates are shown as shares of the largest, so that one is last."""
    ranked = np.argsort(base_rates, kind="stable")
    ranks = (2 * np.arange(size - 1) + 1) * base_rates.size // (2 * size)
    return [*ranked[ranks], ranked[-1]]
