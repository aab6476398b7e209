"""Frozen dataclasses that pass through `jit` and `vmap`, and the 32-bit arrays in them."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from cbp_gym.errors import InputError

T = TypeVar("T")

# The metadata of a field that `jit` compiles for, and does not trace
STATIC = {"static": True}

_LARGEST_FLOAT = 1e37  # Which leaves room for a few sums


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields are traced, unless they are `STATIC`."""
    jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
    return cls


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """One of two pytrees of the same structure, by a scalar condition."""
    chosen: T = jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)
    return chosen


def floats(name: str, values: ArrayLike) -> jax.Array:
    """`values` as float32. `name` is what to call them if they do not fit."""
    return _narrowed(name, values, np.float32, _LARGEST_FLOAT)


def integers(name: str, values: ArrayLike) -> jax.Array:
    """`values` as int32. `name` is what to call them if they do not fit."""
    return _narrowed(name, values, np.int32, np.iinfo(np.int32).max)


def _narrowed(name: str, values: ArrayLike, dtype: Any, limit: float) -> jax.Array:
    largest = np.abs(values).max(initial=0)
    if largest > limit:
        raise InputError(
            f"{name} reaches {largest:.3g}, and the 32 bits of cbp_gym.jax hold up to {limit:.3g}. "
            "Use larger units, or cbp_gym.make."
        )
    return jnp.asarray(np.asarray(values, dtype))
