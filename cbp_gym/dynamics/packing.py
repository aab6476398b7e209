"""A problem as the flat array that the kernel reads."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics import kernel
from cbp_gym.model.curves import Curve, Power
from cbp_gym.model.problem import Problem
from cbp_gym.model.variants import Fleet, UnknownRate

T = TypeVar("T", bound=Hashable)


def pack_curve(curve: Curve) -> Array:
    if isinstance(curve, Power):
        return np.array([0, curve.power, curve.scale])
    return np.array([len(curve.rates), *curve.rates, *curve.values])


def pack_each(items: Sequence[T], pack: Callable[[T], Array]) -> tuple[Array, Array]:
    """Pack each distinct item once, end to end. Returns that array and where each item starts in it."""
    index: dict[T, int] = {}
    which = [index.setdefault(item, len(index)) for item in items]
    parts = [pack(item) for item in index]
    starts = np.cumsum([0, *(part.size for part in parts)])
    return np.concatenate(parts), starts[which]


@lru_cache(maxsize=16)
def pack_problem(problem: Problem) -> Array:
    """Batches share the result, and nothing writes to it."""
    head = np.zeros(kernel.COSTS)
    curves, starts = pack_each([problem.revenue, *problem.wear], pack_curve)
    starts = starts + head.size + len(problem.costs) + 3 * problem.machines
    head[kernel.FAILURE_LEVEL] = problem.failure_level
    head[kernel.HORIZON] = problem.horizon
    head[kernel.INTERVAL] = problem.interval
    head[kernel.MAX_RATE] = problem.max_rate
    head[kernel.ACTION_GAIN] = 1 / (problem.n_rates - 1) if problem.n_rates else 0.5
    head[kernel.ACTION_SHIFT] = 0 if problem.n_rates else 0.5
    head[kernel.REACTS] = problem.react_to_shocks
    head[kernel.RANDOM_START] = problem.random_start
    head[kernel.IS_FLEET] = isinstance(problem, Fleet)
    head[kernel.REVENUE] = starts[0]
    head[kernel.MACHINES] = problem.machines
    if isinstance(problem, UnknownRate):
        head[kernel.PRIOR_SHAPE] = problem.prior_shape
        head[kernel.PRIOR_RATE] = problem.prior_rate
        head[kernel.MAX_EXPOSURE] = problem.max_exposure
    base_rates = np.array(problem.base_rates)
    machines = np.column_stack([base_rates, base_rates / base_rates.max(), starts[1:]])
    return np.concatenate([head, problem.costs, machines.ravel(), curves])
