"""A sensor's `write`, compiled into the step."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined_by_numba, without_refcounts_around
from cbp_gym.dynamics.episodes import Episodes, allocate, view_episodes
from cbp_gym.dynamics.kernel import ANY_CONTEXT, advance, reset
from cbp_gym.dynamics.packed_model import Model, pack_problem, view_model
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem

# How far past the layout's width a stray write is looked for, beyond a few entries a machine.
_GUARD_ENTRIES = 4096


class Kernels(NamedTuple):
    """`observe` writes the observations to `out`, shape (rows, width). `step` is `advance`, and then that."""

    observe: Callable[[Array, Array, Array, Array], None]
    step: Callable[[Array, Array, Array, Array, Array, Array, bool], int]


@inlined_by_numba
def _view_for_sensor(packed: Array, reals: Array, counts: Array, rows: int) -> tuple[Model, Episodes]:
    """The named views, with the posterior brought up to date. The step itself has no use for that."""
    model = view_model(packed)
    episodes = view_episodes(reals, counts, rows)
    if model.has_prior:
        for row in range(rows):
            episodes.posterior_shape[row] = model.prior_shape + episodes.level[0, row]
            episodes.posterior_rate[row] = model.prior_rate + episodes.exposure[row]
    return model, episodes


@cache
def _compile(write: Callable[..., Any]) -> Kernels:
    def observe(packed: Array, reals: Array, counts: Array, out: Array) -> None:
        model, episodes = _view_for_sensor(packed, reals, counts, len(out))
        write(model, episodes, out)

    def step(
        packed: Array, reals: Array, counts: Array, ended: Array, actions: Array, out: Array, restart: bool
    ) -> int:
        endings = advance(packed, reals, counts, ended, actions, restart)
        model, episodes = _view_for_sensor(packed, reals, counts, len(out))
        write(model, episodes, out)
        return endings

    return Kernels(without_refcounts_around(write, observe), without_refcounts_around(write, step))


@lru_cache(maxsize=16)
def kernels_of(problem: Problem) -> Kernels:
    """The kernels with this problem's sensor. They check no bounds, so it is first tried on one guarded row."""
    kernels = _compile(problem.sensor.write)
    width = problem.layout.width
    packed = pack_problem(problem)
    reals, counts = allocate(1, problem.machines)
    reset(packed, reals, counts, np.ones(1, bool), False, ANY_CONTEXT)
    guarded = np.full(width + _GUARD_ENTRIES + 16 * problem.machines, np.nan, np.float32)
    kernels.observe(packed, reals, counts, guarded[None, :width].reshape(1, width))
    written = np.flatnonzero(~np.isnan(guarded))
    if not np.array_equal(written, np.arange(width)):
        raise InputError(
            f"{type(problem.sensor).__name__}.write fills the entries {written[:12].tolist()}, and its layout names "
            f"{width}. It must fill each of those, and no other."
        )
    for name, entry in zip(problem.observation_names, guarded[:width].tolist(), strict=True):
        if abs(entry) > 1:
            raise InputError(
                f"{type(problem.sensor).__name__}.write shows {name} = {entry:g} at the start. Scale it to [-1, 1]."
            )
    return kernels
