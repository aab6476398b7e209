"""The envs in JAX, with gymnax's interface. This needs the extra `jax`."""

from cbp_gym.errors import require_extra

require_extra("jax", "jax")

from cbp_gym.jax.making import make  # noqa: E402 (only once JAX is known to be there)

__all__ = ["make"]
