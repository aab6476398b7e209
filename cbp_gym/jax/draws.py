"""Random draws in float32 that keep small probabilities, which is where a rare and costly failure lies."""

import jax
import jax.numpy as jnp
import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.jax.pytrees import integers, pytree
from cbp_gym.jax.sorted_lists import SortedLists

_LARGEST_BELOW_ONE = 1 - 2.0**-24


def random_bits(key: jax.Array, count: int) -> jax.Array:
    """32 for each of `count` draws, shape (count,). Each use of a key is slow to compile, so ask for all at once."""
    return jax.random.bits(key, (count,), jnp.uint32)


def other_key(key: jax.Array) -> jax.Array:
    """A key whose draws are independent of `key`'s, and of those of the keys that a caller splits from it."""
    return jax.random.fold_in(key, np.iinfo(np.int32).max)


def uniform(bits: jax.Array) -> jax.Array:
    """Draws in (0, 1), with steps of 2e-10 near 0. JAX's own have steps of 1e-7, and include 0."""
    return jnp.minimum((bits.astype(jnp.float32) + 0.5) * 2.0**-32, _LARGEST_BELOW_ONE)


def exponential(bits: jax.Array) -> jax.Array:
    """Positive draws with mean 1."""
    return -jnp.log1p(-uniform(bits))


def below(bits: jax.Array, count: jax.Array | int) -> jax.Array:
    """Whole numbers from 0 to `count` − 1, whose probabilities differ by at most 2e-10."""
    return (bits % jnp.asarray(count, jnp.uint32)).astype(jnp.int32)


@pytree
class Categoricals:
    """Numbered distributions over states, each drawn by inverting its distribution function.

    Attributes:
        thresholds: For each distribution, the probability of the outcomes before each of its own.
        outcomes: The state at each of those places, shape (entries,).
    """

    thresholds: SortedLists
    outcomes: jax.Array

    @staticmethod
    def of(outcomes: Array, probabilities: Array, sizes: Array) -> "Categoricals":
        """The first two hold the distributions end to end, and `sizes` has each one's number of outcomes."""
        numbers = np.repeat(np.arange(sizes.size), sizes)
        starts = np.concatenate([[0], sizes.cumsum()])
        rarest_first = np.lexsort((probabilities, numbers))  # float32 is finest near 0.
        running_total = np.concatenate([[0], probabilities[rarest_first].cumsum()])
        thresholds = running_total[:-1] - running_total[starts[numbers]]
        # One more entry gives an empty distribution something to read. Its draw is never used.
        return Categoricals(
            SortedLists.of(np.append(thresholds, 0), starts),
            integers("The number of states", np.append(outcomes[rarest_first], 0)),
        )

    @property
    def count(self) -> int:
        """How many distributions there are."""
        return int(self.thresholds.starts.shape[-1]) - 1

    def draw(self, bits: jax.Array, number: jax.Array | int) -> jax.Array:
        return self.outcomes[self.thresholds.last_at_most(number, uniform(bits))]
