"""The rates among which the best ones to hold are sought. The value of a step need not be concave in them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbp_baselines.solvers.rates.held_rate import spread_rates
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_MOST_LISTED = 1000  # Up to this many combinations of discrete rates are always all tried.
_LENGTHS = 4
_LEAST_RATE = 3e-8  # Of the maximum
_POINTS_A_TINY_RATE = 64


class Candidates(NamedTuple):
    """Combinations of rates.

    Attributes:
        rates: Shape (candidates, machines).
        spacings: The first step of a local search from each, shape (candidates,). 0 if no other rates are allowed.
    """

    rates: Array
    spacings: Array


def candidates_of(problem: Problem, count: int) -> Candidates:
    """A grid of about `count`. Several machines' revenue has a ridge where they meet the demand, which is added."""
    machines = problem.machines
    if problem.n_rates and problem.n_rates**machines <= max(count, _MOST_LISTED):
        rates = np.array(list(itertools.product(np.linspace(0, problem.max_rate, problem.n_rates), repeat=machines)))
        return Candidates(rates, np.zeros(len(rates)))

    points = max(int(count ** (1 / machines) + 1e-9), 2)
    axis = spread_rates(problem, points)
    if (
        not problem.n_rates
    ):  # Where revenue is steep at 0, even the least rates that a float32 can ask for earn something.
        axis = np.union1d(
            axis, np.geomspace(_LEAST_RATE * problem.max_rate, axis[1], points // _POINTS_A_TINY_RATE, endpoint=False)
        )
    limits = np.unique(problem.tables.rate_limits)
    if limits.size <= points:
        axis = np.union1d(axis, allowed(problem, limits))
    gaps = np.diff(axis, prepend=axis[0], append=axis[-1])
    picks = np.indices((axis.size,) * machines).reshape(machines, -1).T
    rates = axis[picks]
    spacings = np.maximum(gaps[:-1], gaps[1:])[picks].max(axis=1) / 2
    if problem.shared_demand is None:
        return Candidates(np.ascontiguousarray(rates), spacings)

    all_rates = [rates]
    all_spacings = [spacings]
    shortfalls = problem.shared_demand - rates.sum(axis=1)
    for machine in range(machines):
        can_meet_it = (rates[:, machine] == 0) & (shortfalls > 0) & (shortfalls < problem.max_rate)
        on_ridge = rates[can_meet_it]
        on_ridge[:, machine] = allowed(problem, shortfalls[can_meet_it])
        all_rates.append(on_ridge)
        all_spacings.append(spacings[can_meet_it])
    return Candidates(np.ascontiguousarray(np.concatenate(all_rates)), np.concatenate(all_spacings))


def rate_step(problem: Problem) -> float:
    """The distance between allowed rates, or 0 where rates are continuous."""
    return problem.max_rate / (problem.n_rates - 1) if problem.n_rates else 0.0


def allowed(problem: Problem, rates: Array) -> Array:
    """The nearest rates that an action can ask for."""
    rates = rates.clip(0, problem.max_rate)
    return np.asarray(np.rint(rates / rate_step(problem)) * rate_step(problem)) if problem.n_rates else rates


def rates_to_reach(problem: Problem, limits: Array) -> Array:
    """The least rates that an action can ask for to run at these limits."""
    step = rate_step(problem)
    return np.ceil(limits / step - 1e-9) * step if step else limits


def search_directions(machines: int) -> Array:
    """Each machine up and down, and each shift of output from one to another. Shape (directions, machines)."""
    units = np.eye(machines)
    shifts = [units[to] - units[source] for to, source in itertools.permutations(range(machines), 2)]
    return np.array([*units, *-units, *shifts])


def maximise(problem: Problem, profit: Callable[[Array], Array], size: int, count: int, halvings: int) -> Array:
    """The best rates of `size` independent problems, shape (size, machines), by a pattern search.

    Args:
        problem: It gives the rates that are allowed.
        profit: From rates of shape (trials, size, machines) to their profits, shape (trials, size).
        size: The number of problems.
        count: About how many candidates to start from.
        halvings: How often the search halves its step.
    """
    columns = np.arange(size)
    candidates = candidates_of(problem, count)
    profits = profit(np.repeat(candidates.rates[:, None], size, axis=1))
    best = candidates.rates[profits.argmax(axis=0)]
    best_profits = profits.max(axis=0)
    steps = candidates.spacings[profits.argmax(axis=0)]
    smallest_steps = np.maximum(steps / 2**halvings, rate_step(problem) / 2)

    directions = search_directions(problem.machines)[:, None]
    # A call costs much the same for a few more trials, so each direction is tried at several lengths.
    scales = np.repeat(2.0 ** -np.arange(_LENGTHS), len(directions))
    scaled_directions = scales[:, None, None] * np.tile(directions, (_LENGTHS, 1, 1))
    while (steps > smallest_steps).any():
        moves = steps[:, None] * scaled_directions
        if problem.shared_demand is not None:
            shortfalls = problem.shared_demand - best.sum(axis=1, keepdims=True)
            moves = np.concatenate([moves, shortfalls * directions[: problem.machines]])
        trials = allowed(problem, best + moves)
        profits = profit(trials)
        has_improved = profits.max(axis=0) > best_profits + 1e-13 * np.abs(best_profits)
        best = np.where(has_improved[:, None], trials[profits.argmax(axis=0), columns], best)
        best_profits = np.where(has_improved, profits.max(axis=0), best_profits)
        best_scales = np.append(scales, np.ones(problem.machines))[profits.argmax(axis=0)]
        steps *= np.where(has_improved, best_scales, 2.0**-_LENGTHS)
    return np.asarray(best)
