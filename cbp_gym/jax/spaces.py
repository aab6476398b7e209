"""Spaces that can be sampled under `jit`, with gymnax's names and attributes."""

import sys
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp

from cbp_gym.arrays import Array


@dataclass(frozen=True)
class Box:
    """Arrays of `shape` whose entries lie from `low` to `high`."""

    low: float
    high: float
    shape: tuple[int, ...]
    dtype: Any = jnp.float32

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, x: jax.Array) -> jax.Array:
        x = jnp.asarray(x)
        return ((x >= self.low) & (x <= self.high)).all() & (x.shape == self.shape)


@dataclass(frozen=True)
class Discrete:
    """The whole numbers from 0 to `n` − 1."""

    n: int
    shape: tuple[int, ...] = ()
    dtype: Any = jnp.int32

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.randint(key, self.shape, 0, self.n, self.dtype)

    def contains(self, x: jax.Array) -> jax.Array:
        return are_indices(jnp.asarray(x), self.n) & (jnp.shape(x) == self.shape)


@dataclass(frozen=True, eq=False)
class MultiDiscrete:
    """Arrays of whole numbers from 0, each below its entry of `nvec`. gymnax has no such space."""

    nvec: Array
    dtype: Any = jnp.int32

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nvec.shape

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.randint(key, self.shape, 0, self.nvec, self.dtype)

    def contains(self, x: jax.Array) -> jax.Array:
        x = jnp.asarray(x)
        return are_indices(x, self.nvec) if x.shape == self.shape else jnp.bool_(False)


def are_indices(x: jax.Array, counts: Array | int) -> jax.Array:
    """Whether all entries of `x` are whole numbers from 0, and below `counts`."""
    x = x.astype(jnp.float32)  # A narrow integer type may not hold `counts`.
    return ((x >= 0) & (x < counts) & (x == jnp.floor(x))).all()


def jax_space(space: gym.Space[Any]) -> Any:
    """The counterpart of a NumPy env's space. It is gymnax's own once that is imported: its wrappers test the class."""
    classes = sys.modules.get("gymnax.environments.spaces", sys.modules[__name__])
    if isinstance(space, gym.spaces.Discrete):
        return classes.Discrete(int(space.n))
    if isinstance(space, gym.spaces.MultiDiscrete):
        return MultiDiscrete(space.nvec.astype("int32"))
    return classes.Box(-1.0, 1.0, space.shape)
