"""The problem that a learner trains on."""

import numpy as np

from cbp_gym.model.problem import Problem
from cbp_gym.variants.fleet import Fleet

_SIZES = range(4, 9)


def practice_problem(problem: Problem) -> Problem:
    """`problem`, or for a large fleet a small one with the same mix of base rates and the same demand a machine.

    In a large fleet, one machine's part in the reward drowns in the others' noise. The shared network learns
    where it does not, and then fits any number of machines.
    """
    if not isinstance(problem, Fleet) or problem.machines <= _SIZES[-1]:
        return problem
    rates = np.array(problem.base_rates)
    ranked = np.argsort(rates, kind="stable")
    # Base rates are shown as shares of the largest, so that one is always taken.
    samples = [[*ranked[(2 * np.arange(size - 1) + 1) * rates.size // (2 * size)], ranked[-1]] for size in _SIZES]
    return problem.subfleet(min(samples, key=lambda sample: round(abs(rates[sample].mean() / rates.mean() - 1), 2)))
