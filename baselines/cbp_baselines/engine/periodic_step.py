"""One step under periodic inspection, from one state: the rates hold while the system jumps on unseen.

It is followed by uniformisation, to rounding error. Only the states that the step can reach are touched. For one
machine with wear levels the terms are those of the Poisson distribution.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cbp_baselines.engine.model import Model, hold, top_jump_rate
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, without_refcounts
from cbp_gym.dynamics.packed_curves import packed_curve_at
from cbp_gym.model.problem import Problem
from cbp_gym.model.tables import is_ordered

NEGLIGIBLE = 1e-18  # The probability of a number of jumps
_UNDERFLOW = 1e-280
_NOT_REACHED = -1


class Reached(NamedTuple):
    """The states that the last step reached. But for `places`, arrays run over those, in the order of their finding."""

    size: Array  # (1,)
    places: Array  # (states,), where each state is in the others
    states: Array
    revenues: Array  # Per unit of time
    shares: Array  # (states, sources), of the uniform jumps that are each source's
    leaving: Array  # Their sum
    now: Array  # The distribution after so many uniform jumps
    later: Array  # After one more
    at_end: Array  # The distribution at the step's end
    time_spent: Array


def reached_for(model: Model) -> Reached:
    states, sources = model.tables.intensities.shape
    return Reached(
        np.zeros(1, np.int64),
        np.full(states, _NOT_REACHED),
        np.zeros(states, np.int64),
        np.zeros(states),
        np.zeros((states, sources)),
        *np.zeros((5, states)),
    )


def rate_only_sets_the_pace(problem: Problem) -> bool:
    """Whether all intensities are in proportion to the wear at one rate: there are no events and no limits."""
    limits = problem.tables.rate_limits
    return problem.tables.intensities.shape[1] == 1 and bool(((limits == 0) | (limits == problem.max_rate)).all())


@lru_cache(maxsize=16)
def is_chain(problem: Problem) -> bool:
    """Whether the state counts the shocks of one Poisson process, up to some last state."""
    tables = problem.tables
    if not (rate_only_sets_the_pace(problem) and is_ordered(tables) and np.diff(tables.first_jump).max() <= 1):
        return False
    return bool(np.isin(tables.intensities, [0, tables.intensities.max()]).all())


def jumps_that_matter(problem: Problem, length: float) -> int:
    """How many uniform jumps a step can have: ten standard deviations over the mean, or up to a chain's end."""
    mean = top_jump_rate(problem) * length
    most = int(mean + 10 * math.sqrt(mean) + 30)
    return min(most, problem.n_states - 1) if is_chain(problem) else most


def terms_a_step(problem: Problem) -> float:
    """About how many jumps `follow_step` adds up, at most."""
    jumps = jumps_that_matter(problem, problem.interval)
    if is_chain(problem):
        return jumps
    # Half of those jumps are negligible at usual rates, and the rest reach a growing share of the states.
    return jumps * (problem.n_states + problem.tables.jump_targets.size) / 8


@inlined
def _place_of(model: Model, reached: Reached, state: int, rates: Array, jump_rate: float) -> int:
    place = reached.places[state]
    if place == _NOT_REACHED:
        place = reached.size[0]
        reached.size[0] += 1
        reached.places[state] = place
        reached.states[place] = state
        shares = reached.shares[place]
        reached.revenues[place] = hold(model, state, rates, shares)
        leaving = 0.0
        for source in range(shares.size):
            shares[source] = shares[source] / jump_rate if shares[source] > 0 else 0.0
            leaving += shares[source]
        reached.leaving[place] = leaving
        reached.now[place] = reached.later[place] = reached.at_end[place] = reached.time_spent[place] = 0.0
    return int(place)


@inlined
def _uniform_rate(model: Model, rates: Array) -> float:
    """No state has more jumps per unit of time at these rates."""
    jump_rate = 0.0
    for source in range(model.top_intensities.size):
        wear = 1.0
        if source < rates.size:
            wear = packed_curve_at(model.curves, model.curve_starts[1 + source], rates[source])
        jump_rate += model.top_intensities[source] * wear
    return jump_rate


@inlined
def _next_probability(probability: float, mean: float, jumps: int) -> float:
    """The Poisson probability of `jumps`, from that of one fewer."""
    if probability < _UNDERFLOW and jumps <= mean:
        return math.exp(jumps * math.log(mean) - mean - math.lgamma(jumps + 1))
    return probability * mean / jumps


@without_refcounts
def follow_step(model: Model, reached: Reached, start: int, rates: Array, length: float) -> None:
    """Fill `reached` for a step of this length from the state `start`."""
    tables = model.tables
    sources = model.top_intensities.size
    for place in range(reached.size[0]):
        reached.places[reached.states[place]] = _NOT_REACHED
    reached.size[0] = 0
    jump_rate = _uniform_rate(model, rates)
    _place_of(model, reached, start, rates, jump_rate)
    reached.now[0] = 1.0

    mean = jump_rate * length
    jumps = 0
    exactly = math.exp(-mean)  # The probabilities of so many uniform jumps, of at least so many, and of more
    at_least = 1.0
    more = -math.expm1(-mean)
    time_left = length  # The expected time after that jump
    first = 0  # No earlier place has any probability.
    while first < reached.size[0] and (jumps <= mean or exactly > NEGLIGIBLE):
        time_to_next = more / jump_rate if jump_rate > 0 else length
        next_first = len(reached.states)
        for place in range(first, reached.size[0]):
            mass = reached.now[place]
            if mass == 0:
                continue
            reached.now[place] = 0.0
            if reached.leaving[place] == 0:  # It stays here for good.
                reached.at_end[place] += mass * at_least
                reached.time_spent[place] += mass * time_left
                continue

            reached.at_end[place] += mass * exactly
            reached.time_spent[place] += mass * time_to_next
            if reached.leaving[place] < 1:
                reached.later[place] += mass * (1 - reached.leaving[place])
                next_first = min(next_first, place)
            for source in range(sources):
                leaving = mass * reached.shares[place, source]
                if leaving > 0:
                    group = reached.states[place] * sources + source
                    for jump in range(tables.first_jump[group], tables.first_jump[group + 1]):
                        target = _place_of(model, reached, tables.jump_targets[jump], rates, jump_rate)
                        reached.later[target] += leaving * tables.jump_probabilities[jump]
                        next_first = min(next_first, target)

        first = next_first
        for place in range(first, reached.size[0]):
            reached.now[place] = reached.later[place]
            reached.later[place] = 0.0
        jumps += 1
        exactly = _next_probability(exactly, mean, jumps)
        at_least = more
        more = max(more - exactly, 0.0)
        time_left = max(time_left - time_to_next, 0.0)
