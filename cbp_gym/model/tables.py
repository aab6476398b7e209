"""A system's dynamics as flat tables over numbered states. The compiled step and the engine read nothing else."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cbp_gym.arrays import Array

LATEST_ENTRY = 1 - 2e-5  # Of `time_to_decision` after a jump, which a policy must be able to tell from 1


class Tables(NamedTuple):
    """What can happen in each state. Nothing writes to these arrays once they are built.

    A jump comes from one of several sources: each machine's shocks, and last the events, if the system has any.
    The jumps of `source` in `state` are numbered from `first_jump[state * sources + source]` up to the next entry.

    A setting of the switches is a number whose bit `k` says whether switch `k` is on.

    Attributes:
        intensities: Each source's total, shape (states, sources). A machine's is multiplied by its wear curve.
        first_jump: Shape (states * sources + 1,).
        jump_targets: The state that each jump leads to, shape (jumps,).
        jump_probabilities: Its share of its source's intensity, shape (jumps,).
        prices: The factor on the revenue, shape (states,).
        rate_limits: Shape (states, machines). A failed machine's is 0.
        has_failed: Shape (states, machines).
        switch_costs: Shape (states, settings).
        switch_targets: Shape (states, settings).
        tick_costs: Paid as the clock reaches a decision time before the horizon, shape (states,).
        tick_targets: Shape (states,).
        final_costs: Paid at the horizon, shape (states,).
        start_probabilities: Shape (states,).
    """

    intensities: Array
    first_jump: Array
    jump_targets: Array
    jump_probabilities: Array
    prices: Array
    rate_limits: Array
    has_failed: Array
    switch_costs: Array
    switch_targets: Array
    tick_costs: Array
    tick_targets: Array
    final_costs: Array
    start_probabilities: Array


def jump_origins(tables: Tables) -> Array:
    """The state that each jump leaves, shape (jumps,)."""
    states, sources = tables.intensities.shape
    return np.repeat(np.arange(states), np.diff(tables.first_jump[::sources]))


def is_ordered(tables: Tables) -> bool:
    """Whether every jump leads to a state with a higher number, so that there are no cycles."""
    return bool((tables.jump_targets > jump_origins(tables)).all())


def switch_settings(n_switches: int) -> Array:
    """Which switches are on in each setting, shape (settings, switches)."""
    return np.asarray(np.arange(2**n_switches)[:, None] >> np.arange(n_switches) & 1, bool)


def effective_switches(tables: Tables, states: Array, settings: Array) -> Array:
    """Which switches of `settings` are on in `states`, and change the cost or the next state. Shape (..., switches)."""
    bits = 2 ** np.arange(tables.switch_costs.shape[1].bit_length() - 1)
    chosen = (states[..., None], settings[..., None])
    without = (states[..., None], settings[..., None] & ~bits)
    moves = tables.switch_targets[chosen] != tables.switch_targets[without]
    return np.asarray(moves | (tables.switch_costs[chosen] != tables.switch_costs[without]))


def can_recover(tables: Tables, machine: int) -> bool:
    """Whether this machine can work again after a failure."""
    has_failed = tables.has_failed[:, machine]
    after_jumps = tables.jump_targets[has_failed[jump_origins(tables)]]
    successors = (after_jumps, tables.switch_targets[has_failed], tables.tick_targets[has_failed])
    return not all(has_failed[targets].all() for targets in successors)


def stopped_at_failure(tables: Tables, machine: int) -> Tables:
    """The same system, except that it never leaves a state in which this machine has failed."""
    has_failed = tables.has_failed[:, machine]
    numbers = np.arange(has_failed.size)
    return tables._replace(
        intensities=np.where(has_failed[:, None], 0.0, tables.intensities),
        switch_targets=np.where(has_failed[:, None], numbers[:, None], tables.switch_targets),
        tick_targets=np.where(has_failed, numbers, tables.tick_targets),
    )


def joint_levels(failure_level: int, machines: int) -> Array:
    """The wear levels of each state of `level_tables`, shape (states, machines)."""
    return np.indices((failure_level + 1,) * machines).reshape(machines, -1).T


def level_strides(failure_level: int, machines: int) -> Array:
    """How much one more level of each machine adds to a state's number, shape (machines,)."""
    return np.asarray((failure_level + 1) ** np.arange(machines)[::-1])


@lru_cache(maxsize=8)
def level_tables(base_rates: tuple[float, ...], costs: tuple[float, ...], max_rate: float) -> Tables:
    """The paper's machines: a shock adds one level, a failure is final, and each pays its level's cost at the end."""
    failure_level = len(costs) - 1
    levels = joint_levels(failure_level, len(base_rates))
    numbers = np.arange(len(levels))
    is_working = np.ascontiguousarray(levels < failure_level)
    after_shock = numbers[:, None] + level_strides(failure_level, len(base_rates))
    return Tables(
        intensities=is_working * np.array(base_rates, float),
        first_jump=np.concatenate([[0], is_working.cumsum()]),
        jump_targets=after_shock[is_working],
        jump_probabilities=np.ones(is_working.sum()),
        prices=np.ones(numbers.size),
        rate_limits=is_working * float(max_rate),
        has_failed=~is_working,
        switch_costs=np.zeros((numbers.size, 1)),
        switch_targets=numbers.reshape(-1, 1),
        tick_costs=np.zeros(numbers.size),
        tick_targets=numbers,
        final_costs=np.array(costs, float)[levels].sum(axis=1),
        start_probabilities=(numbers == 0).astype(float),
    )
