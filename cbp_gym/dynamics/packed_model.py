"""A problem as the kernels read it: one flat array at numba's boundary, and a named view of it inside."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import inlined, inlined_by_numba
from cbp_gym.dynamics.packed_curves import PackedCurve, pack_curve, pack_each, view_curve
from cbp_gym.errors import InputError
from cbp_gym.model.contexts import Context
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_range

# The head of the packed array. The arrays of `Model` follow it, in their order there.
_MACHINES, _FAILURE_LEVEL, _ENDS_AT_FAILURE, _HORIZON, _INTERVAL, _REACTS, _RANDOM_START = range(7)
_MAX_RATE, _ACTION_LOW, _ACTION_HIGH, _PRIOR_SHAPE, _PRIOR_RATE, _MAX_EXPOSURE = range(7, 13)
_CONSTANTS, _CONTEXTS, _HEAD = range(13, 16)
_CONTEXT_FIELDS = len(Context._fields)


class Model(NamedTuple):
    """The fields of `Problem` and its prior, by the same names. Without a prior, its three fields are 0."""

    machines: int
    failure_level: int
    ends_at_failure: bool
    horizon: float
    interval: float
    react_to_shocks: bool
    random_start: float
    max_rate: float
    action_low: float
    action_high: float
    has_prior: bool
    prior_shape: float
    prior_rate: float
    max_exposure: float
    n_contexts: int  # 0 where all episodes have one problem
    costs: Array  # (levels,)
    base_rates: Array  # (machines,)
    relative_base_rates: Array  # (machines,), as shares of the largest
    wear_starts: Array  # (machines,), where each wear curve begins in `curves`
    curves: Array  # The revenue, and then each distinct wear curve
    contexts: Array  # The fields of each `Context` in turn. Read them with `context_of`.
    sensor_constants: Array  # The layout's `constants`


@lru_cache(maxsize=16)
def pack_problem(problem: Problem) -> Array:
    """The array that `view_model` reads. Batches share it, and nothing writes to it."""
    _check_steppable(problem)
    head = np.zeros(_HEAD)
    head[_MACHINES] = problem.machines
    head[_FAILURE_LEVEL] = problem.failure_level
    head[_ENDS_AT_FAILURE] = problem.ends_at_failure
    head[_HORIZON] = problem.horizon
    head[_INTERVAL] = problem.interval
    head[_REACTS] = problem.react_to_shocks
    head[_RANDOM_START] = problem.random_start
    head[_MAX_RATE] = problem.max_rate
    head[_ACTION_LOW], head[_ACTION_HIGH] = action_range(problem)
    head[_CONSTANTS] = len(problem.layout.constants)
    head[_CONTEXTS] = len(problem.contexts)
    if problem.prior:
        head[_PRIOR_SHAPE] = problem.prior.shape
        head[_PRIOR_RATE] = problem.prior.rate
        head[_MAX_EXPOSURE] = problem.prior.max_exposure
    base_rates = np.array(problem.base_rates)
    curves, curve_starts = pack_each([problem.revenue, *problem.wear], pack_curve)
    by_machine = [base_rates, base_rates / base_rates.max(), curve_starts[1:]]
    return np.concatenate(
        [head, problem.costs, *by_machine, curves, np.ravel(problem.contexts), problem.layout.constants]
    )


def _check_steppable(problem: Problem) -> None:
    """The step reads an ending failure, a prior's history and a context for the first machine alone."""
    if problem.machines > 1 and (problem.ends_at_failure or problem.prior or problem.contexts):
        raise InputError(
            f"This env has {problem.machines} machines, and only a single machine can have a prior or "
            "contexts, or end its episode at a failure. Give it neither, and set ends_at_failure = False."
        )


@inlined_by_numba
def view_model(packed: Array) -> Model:
    machines = int(packed[_MACHINES])
    failure_level = int(packed[_FAILURE_LEVEL])
    base_rates_start = _HEAD + failure_level + 1
    relative_start = base_rates_start + machines
    wear_start = relative_start + machines
    curves_start = wear_start + machines
    constants_start = packed.size - int(packed[_CONSTANTS])
    n_contexts = int(packed[_CONTEXTS])
    contexts_start = constants_start - n_contexts * _CONTEXT_FIELDS
    return Model(
        machines=machines,
        failure_level=failure_level,
        ends_at_failure=packed[_ENDS_AT_FAILURE] != 0,
        horizon=packed[_HORIZON],
        interval=packed[_INTERVAL],
        react_to_shocks=packed[_REACTS] != 0,
        random_start=packed[_RANDOM_START],
        max_rate=packed[_MAX_RATE],
        action_low=packed[_ACTION_LOW],
        action_high=packed[_ACTION_HIGH],
        has_prior=packed[_PRIOR_SHAPE] > 0,
        prior_shape=packed[_PRIOR_SHAPE],
        prior_rate=packed[_PRIOR_RATE],
        max_exposure=packed[_MAX_EXPOSURE],
        n_contexts=n_contexts,
        costs=packed[_HEAD:base_rates_start],
        base_rates=packed[base_rates_start:relative_start],
        relative_base_rates=packed[relative_start:wear_start],
        wear_starts=packed[wear_start:curves_start],
        curves=packed[curves_start:contexts_start],
        contexts=packed[contexts_start:constants_start],
        sensor_constants=packed[constants_start:],
    )


@inlined
def context_of(model: Model, number: int) -> Context:
    """For a model with contexts."""
    first = np.uint64(number * _CONTEXT_FIELDS)  # Unsigned indices spare numba its check for negative ones.
    return Context(
        base_rate=model.contexts[first],
        wear_power=model.contexts[first + np.uint64(1)],
        revenue_power=model.contexts[first + np.uint64(2)],
        corrective_cost=model.contexts[first + np.uint64(3)],
        failure_level=int(model.contexts[first + np.uint64(4)]),
    )


@inlined_by_numba
def revenue_curve(model: Model) -> PackedCurve:
    return view_curve(model.curves, 0)


@inlined_by_numba
def wear_curve(model: Model, machine: int) -> PackedCurve:
    return view_curve(model.curves, int(model.wear_starts[machine]))
