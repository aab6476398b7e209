"""From an action to rates and switches. A traced action's values cannot be refused, only marked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbp_gym.errors import InputError
from cbp_gym.jax.spaces import are_indices
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_counts, action_range, action_shape, check_actions


class Decision(NamedTuple):
    """What an action asks for.

    Attributes:
        shares: The rates as shares of `max_rate`, shape (machines,).
        switches: Which are on, shape (switches,).
        is_valid: Whether the NumPy env would take the action. If not, all is off.
    """

    shares: jax.Array
    switches: jax.Array
    is_valid: jax.Array


def checked(problem: Problem, action: Any) -> Any:
    """The action as an array, after all of the NumPy env's checks that can be made now."""
    shape = action_shape(problem)
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(action))
    if not is_traced:
        return check_actions(problem, action, ()).reshape(shape)
    action = jnp.asarray(action)
    if action.shape != shape:
        raise InputError(f"The action has shape {action.shape}, and must have shape {shape}. For a batch, use vmap.")
    return action


def decide(problem: Problem, action: jax.Array) -> Decision:
    """`action` has been `checked`. No gradient passes: one along a path would miss the effect of the jumps."""
    entries = jax.lax.stop_gradient(action).ravel()
    if problem.n_rates:
        is_valid = are_indices(entries, action_counts(problem).astype(np.float32))
    else:
        is_valid = jnp.isfinite(entries).all()
    low, high = action_range(problem)
    entries = jnp.where(is_valid, entries.astype(jnp.float32), low)
    shares = jnp.clip((entries[: problem.machines] - low) / (high - low), 0, 1)
    return Decision(shares, entries[problem.machines :] > 0, is_valid)
