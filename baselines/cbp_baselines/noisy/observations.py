"""What the observations of a problem with noisy readings show, in the problem's own units."""

from typing import Any, NamedTuple

import numpy as np

from cbp_baselines.noisy.model import view_numbers
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.maintenance.noisy import NoisyMachine


class Seen(NamedTuple):
    """Each field has shape (rows,).

    Attributes:
        intervals: The number of the one that begins. At the horizon, the number of intervals.
        readings: In levels.
        last_rates: Those that were applied as the last step began.
        waits: As in `Condition`.
        markets: As in `Condition`.
        views: The numbers of those pairs.
    """

    intervals: Array
    readings: Array
    last_rates: Array
    waits: Array
    markets: Array
    views: Array


def read_observations(problem: NoisyMachine, observations: Array) -> Seen:
    """From the env's raw observations, shape (rows, width)."""
    system = problem.system

    def entry(name: str) -> Array:
        return problem.layout.read(observations, name)

    def rounded(values: Array) -> Array:
        return np.asarray(np.rint(values), np.int64)

    zeros = np.zeros(len(observations), np.int64)
    waits = rounded(entry("wait_left") * system.whole_wait) if problem.n_switches else zeros
    markets = np.argmax(list(map(entry, system.market_entries)), axis=0) if system.market_entries else zeros
    return Seen(
        intervals=rounded((1 - entry("time_left")) / 2 * problem.n_intervals),
        readings=problem.gauge.readings(observations),
        last_rates=(entry("last_rate") + 1) / 2 * problem.max_rate,
        waits=waits,
        markets=markets,
        views=view_numbers(problem, waits, markets),
    )


def starting_rows(seen: Seen, memory: Any, kind: Any, episode_start: Any) -> Array:
    """Which rows begin an episode. All others need a `memory` of this `kind`, with the `intervals` of the last call."""
    rows = seen.intervals.size
    is_start = seen.intervals == 0
    if episode_start is not None:
        is_start |= np.asarray(episode_start, bool)
    if is_start.all():
        return np.asarray(is_start)
    if memory is None:
        raise InputError(
            "The level is hidden, so this policy remembers the readings. Pass it the state that its last call "
            "returned, as in: action, state = policy.predict(observation, state)."
        )
    is_for_these_rows = type(memory) is kind and memory.intervals.size == rows
    if not (is_for_these_rows and (is_start | (memory.intervals + 1 == seen.intervals)).all()):
        raise InputError(f"state must be what this policy returned for these {rows} rows, one decision time earlier.")
    return np.asarray(is_start)
