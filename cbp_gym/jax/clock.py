"""The time of an episode, in intervals."""

import jax
import jax.numpy as jnp

from cbp_gym.jax.pytrees import pytree


@pytree
class Clock:
    """A count and a fraction, since one float32 for the time left would drift off the decision times.

    Attributes:
        later_intervals: How many whole intervals follow the one under way. It is −1 at the horizon.
        to_decision: The share of this interval that is left.
        at_decision: Whether this is one of the evenly spaced decision times. After an early jump `to_decision` can
            still round to 1.
    """

    later_intervals: jax.Array
    to_decision: jax.Array
    at_decision: jax.Array

    @staticmethod
    def at_start_of(intervals_left: jax.Array) -> "Clock":
        return Clock(intervals_left - 1, jnp.float32(1), jnp.bool_(True))

    @property
    def intervals_left(self) -> jax.Array:
        return self.later_intervals.astype(jnp.float32) + self.to_decision

    @property
    def is_at_horizon(self) -> jax.Array:
        return self.later_intervals < 0

    def share_left(self, n_intervals: jax.Array) -> jax.Array:
        """Of the horizon."""
        return jnp.minimum(self.intervals_left / n_intervals.astype(jnp.float32), 1)

    def run(self, wait: jax.Array) -> tuple["Clock", jax.Array]:
        """Run for `wait`, or to the next decision time if that is sooner. Also gives the time that passed."""
        arrives = wait >= self.to_decision
        clock = Clock(
            later_intervals=jnp.where(arrives, self.later_intervals - 1, self.later_intervals),
            to_decision=jnp.where(arrives, 1, self.to_decision - wait),
            at_decision=arrives,
        )
        return clock, jnp.minimum(wait, self.to_decision)
