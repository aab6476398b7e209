"""Make a JAX env from the problem that the NumPy env of the same arguments has."""

import os
from typing import Any

from cbp_gym.declared.problem import DeclaredProblem
from cbp_gym.errors import InputError
from cbp_gym.jax.declared import Declared
from cbp_gym.jax.env import Environment
from cbp_gym.jax.machines import Machines
from cbp_gym.jax.params import Params
from cbp_gym.jax.refusals import check_supported
from cbp_gym.model.scenario import open_scenario


def make(id: str | os.PathLike[str], **arguments: Any) -> tuple[Environment, Params]:
    """Make the JAX env of an id or a scenario file. Its episodes have the law of the NumPy env's.

    Args:
        id: An id such as "CBP-v0", or the path of a scenario file.
        **arguments: As for `cbp_gym.make`, but with no `render_mode`. They are checked, so they cannot be traced.

    Returns:
        The env, with gymnax's interface, and its parameters.

    Raises:
        InputError: `cbp_gym.make` would refuse this; or the env hides its state, has contexts, or does not fit 32 bits.

    Example:
        >>> import jax
        >>> import cbp_gym.jax
        >>> env, params = cbp_gym.jax.make("CBP-v0", horizon=60)
        >>> reset_key, step_key = jax.random.split(jax.random.key(0))
        >>> observation, state = env.reset(reset_key, params)
        >>> observation, state, reward, terminated, truncated, info = env.step(step_key, state, [-1], params)
        >>> float(info["time_left"])
        58.0
    """
    if arguments.pop("render_mode", None) is not None:
        raise InputError("render_mode is not an argument of a JAX env, which draws no pictures. Use cbp_gym.make.")
    scenario = open_scenario(id).with_arguments(arguments)
    check_supported(scenario)
    problem = scenario.problem
    dynamics = Declared.of(problem) if isinstance(problem, DeclaredProblem) else Machines.of(problem)
    env = Environment(scenario.id, problem, dynamics)
    return env, env.default_params
