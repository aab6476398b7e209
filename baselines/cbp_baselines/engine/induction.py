"""Backward induction under periodic inspection."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.bellman import PeriodicStep
from cbp_baselines.engine.decisions import before_tick, best_settings
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem


class Stage(NamedTuple):
    """One period of the recursion. Each array has a line a state.

    Attributes:
        period: Its number, from the first.
        step: What was tried in it.
        at_end: The values at its end, before any tick.
        action_values: Of each of the step's rates, once the switches are set.
        chosen: The number of the best of those.
        settings: The best setting of the switches.
        values: At its start, before the switches are read.
    """

    period: int
    step: PeriodicStep
    at_end: Array
    action_values: Array
    chosen: Array
    settings: Array
    values: Array


def induct(
    problem: Problem,
    periods: int,
    step_of: Callable[[int, Array], PeriodicStep],
    gamma: float = 1.0,
    impatience: float = 0.0,
) -> Iterator[Stage]:
    """Backward induction, from the last period to the first. Exact ties go to the earlier of a step's rates.

    Args:
        problem: It gives the tables.
        periods: How many there are.
        step_of: From a period's number and the values at its end to its step.
        gamma: A step's discount.
        impatience: In choosing, the period's own revenue counts for this share more.
    """
    states = np.arange(problem.n_states)
    at_end = -problem.tables.final_costs
    for period in reversed(range(periods)):
        step = step_of(period, at_end)
        action_values = step.expected(at_end)
        action_values += step.rewards
        chosen = (action_values + impatience * step.revenues if impatience else action_values).argmax(axis=1)
        values, settings = best_settings(problem, action_values[states, chosen])
        yield Stage(period, step, at_end, action_values, chosen, settings, values)
        at_end = before_tick(problem, values, gamma)
