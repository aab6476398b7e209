"""The observations of given states, by the same compiled sensor that the envs use."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import to_actions
from cbp_gym.model.state import State

_ENCODED_AT_ONCE = 65_536
_PROBE_ROWS = 32
_PROBE_STEPS = 40
_ROUNDING = 1e-4  # of an entry that has been through a normaliser and back


def encode(problem: Problem, state: State) -> Array:
    """The observations that an env shows in these states, shape (rows, width)."""
    parts = []
    for first in range(0, state.time_left.size, _ENCODED_AT_ONCE):
        part = state.select(slice(first, first + _ENCODED_AT_ONCE))
        batch = Batch(problem, part.time_left.size)
        batch.stepper.write(batch.reals, batch.counts, slice(batch.rows), part)
        parts.append(batch.observe())
    return np.concatenate(parts)


@lru_cache(maxsize=16)
def shows_only_state(problem: Problem) -> bool:
    """Whether `encode` gives what played episodes show. It cannot if the sensor reads the last step or a draw."""
    batch = Batch(replace(problem, random_start=0.5), _PROBE_ROWS)
    batch.seed(0)
    batch.reset()
    random = np.random.default_rng(0)
    for _ in range(_PROBE_STEPS):
        actions = to_actions(problem, random.uniform(0, problem.max_rate, batch.level.shape))
        shown = batch.step(actions, restart=True)
        running = ~batch.ended
        if not np.allclose(shown[running], encode(problem, batch.state())[running], rtol=0, atol=1e-6):
            return False
    return True


def are_raw(problem: Problem, observations: Array) -> bool | None:
    """Whether most rows of (rows, width) show a state of `problem`. None where its observations cannot tell."""
    in_range = observations[(np.abs(observations) <= 1 + _ROUNDING).all(axis=1)].clip(-1, 1).astype(float)
    if 2 * len(in_range) <= len(observations):
        return False
    state = problem.sensor.decode(in_range) if shows_only_state(problem) else None
    if state is None:
        return None
    shows_state = np.isclose(encode(problem, state), in_range, rtol=0, atol=_ROUNDING).all(axis=1)
    return bool(2 * shows_state.sum() > len(observations))
