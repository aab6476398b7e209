"""An unknown base rate. Rates are multiples of the prior's mean, and exposure is the shocks expected at that mean."""

from dataclasses import field, replace

import jax
import jax.numpy as jnp

from cbp_gym.jax.dynamics import Info
from cbp_gym.jax.pytrees import STATIC, pytree


@pytree
class History:
    """What an episode adds to the machine's level. All are scalars.

    Attributes:
        exposure: So far.
        rounding: How far rounding has left that sum too high.
        drawn_rate: The base rate, or None unless it is shown.
    """

    exposure: jax.Array
    rounding: jax.Array
    drawn_rate: jax.Array | None

    def exposed_to(self, more: jax.Array) -> "History":
        """By Kahan's summation: a plain float32 sum of many equal terms drifts."""
        corrected = more - self.rounding
        exposure = self.exposure + corrected
        return replace(self, exposure=exposure, rounding=(exposure - self.exposure) - corrected)


@pytree
class Prior:
    """In these units the posterior is Gamma, with shape `shape + level` and rate `shape + exposure`.

    Attributes:
        shape: The prior's.
        mean: The prior's, in the problem's units.
        max_exposure: That of a whole horizon at the maximum rate.
        shows_rate: Whether the observation shows the base rate.
    """

    shape: jax.Array
    mean: jax.Array
    max_exposure: jax.Array
    shows_rate: bool = field(metadata=STATIC)

    def start(self, key: jax.Array, level: jax.Array, exposure: jax.Array) -> History:
        """A shown rate comes from the posterior, since the episode may start with a history."""
        drawn_rate = None
        if self.shows_rate:
            shape, rate = self._posterior(level, exposure)
            drawn_rate = jax.random.gamma(key, shape, dtype=jnp.float32) / rate
        return History(exposure, jnp.float32(0), drawn_rate)

    def exposure_to_shock(self, exponential: jax.Array, level: jax.Array, history: History) -> jax.Array:
        """How much more exposure brings the next shock, from an exponential draw with mean 1.

        A hidden rate is integrated out, which leaves a Lomax distribution. Episodes have the same law, and need no
        Gamma draw: that is slow, and under `vmap` every step would make one in case it resets.
        """
        if history.drawn_rate is not None:
            return exponential / history.drawn_rate
        shape, rate = self._posterior(level, history.exposure)
        return rate * jnp.expm1(exponential / shape)

    def entries(self, level: jax.Array, history: History) -> dict[str, jax.Array]:
        """Those that it adds to the observation."""
        shape, rate = self._posterior(level, history.exposure)
        entries = {
            "exposure": jnp.minimum(history.exposure / self.max_exposure, 1),
            "posterior_mean": shape / (shape + rate),
        }
        if history.drawn_rate is not None:
            entries["base_rate"] = history.drawn_rate / (history.drawn_rate + 1)
        return entries

    def info(self, level: jax.Array, history: History) -> Info:
        shape, rate = self._posterior(level, history.exposure)
        return {"posterior_shape": shape, "posterior_rate": rate / self.mean}

    def _posterior(self, level: jax.Array, exposure: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.shape + level.astype(jnp.float32), self.shape + exposure
