"""Bisection in one of many sorted lists, for the knots of curves and for the thresholds of distributions."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.jax.pytrees import STATIC, floats, integers, pytree


@pytree
class SortedLists:
    """Lists of rising numbers, laid end to end.

    Attributes:
        entries: Shape (entries,).
        starts: Where each list begins, and then where the last ends. Shape (lists + 1,).
        halvings: How many steps of bisection the longest list takes.
    """

    entries: jax.Array
    starts: jax.Array
    halvings: int = field(metadata=STATIC)

    @staticmethod
    def of(entries: Array, starts: Array) -> "SortedLists":
        longest = int(np.diff(starts).max())
        halvings = max(longest - 1, 0).bit_length()
        return SortedLists(floats("An entry", entries), integers("The size of a table", starts), halvings)

    def last_at_most(self, number: jax.Array, value: jax.Array) -> jax.Array:
        """The place in `entries` of the last entry of list `number` that is at most `value`. Both have one shape."""

        def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            low, high = bounds
            middle = high - (high - low) // 2
            is_at_most = self.entries[middle] <= value
            return jnp.where(is_at_most, middle, low), jnp.where(is_at_most, high, middle - 1)

        whole_list = self.starts[number], self.starts[number + 1] - 1
        return jax.lax.fori_loop(0, self.halvings, halve, whole_list)[0]
