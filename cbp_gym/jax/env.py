"""gymnax's interface. gymnax itself is not needed, since it holds Gymnasium back."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from cbp_gym.errors import InputError
from cbp_gym.jax import actions
from cbp_gym.jax.draws import other_key
from cbp_gym.jax.dynamics import Dynamics, Info
from cbp_gym.jax.params import MOST_STEPS, Params, State
from cbp_gym.jax.pytrees import select
from cbp_gym.jax.spaces import jax_space
from cbp_gym.model import spaces
from cbp_gym.model.problem import Problem

# What the interface adds to the NumPy env's info
GYMNAX_INFO = ("discount", "terminated", "truncated", "final_observation")


class Environment:
    """Pure functions of one episode. Batch them with `vmap`. Where `params` is None, it is `default_params`.

    Attributes:
        name: The id.
        default_params: Those that `make` returned with this env.
        observation_names: The name of each entry of an observation, in order.
    """

    supports_transition_gradients = False

    def __init__(self, name: str, problem: Problem, dynamics: Dynamics[Any]) -> None:
        self.name = name
        self.observation_names = problem.observation_names
        self._problem = problem  # Only for its spaces, since `params` may be another problem's.
        own_spaces = {
            "observation_names": problem.observation_names,
            "machines": problem.machines,
            "n_switches": problem.n_switches,
            "n_rates": problem.n_rates,
        }
        never_reached = min(problem.most_steps + 1, MOST_STEPS)
        self.default_params = Params(dynamics, never_reached, tuple(own_spaces.items()))

    def reset(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, State]:
        """Begin an episode. Returns the observation, shape (width,), and the state."""
        return self.reset_env(key, params)

    def step(
        self, key: jax.Array, state: State, action: Any, params: Params | None = None
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
        """Hold the action's rates until the next decision, and begin a new episode if that ends this one.

        Args:
            key: A new one for each step.
            state: From `reset`, or from the last step.
            action: An element of `action_space`. A continuous one is clipped to it. One that the NumPy env refuses
                raises `InputError`; or, if it is traced, ends the episode with a reward of NaN.
            params: From `make`.

        Returns:
            The observation, the state, the reward, `terminated`, `truncated` and the info. After an ending the first
            two are the new episode's, and the info, with its `final_observation`, is the old one's.
        """
        action = actions.checked(self._problem, action)
        return self._step_and_reset(key, state, action, self._checked(params))  # type: ignore[no-any-return]

    def reset_env(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, State]:
        """The same as `reset`."""
        return self._reset(key, self._checked(params))  # type: ignore[no-any-return]

    def step_env(
        self, key: jax.Array, state: State, action: Any, params: Params | None = None
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, Info]:
        """`step` with no reset and no `truncated`. An episode that has ended stands still, with a reward of 0."""
        action = actions.checked(self._problem, action)
        return self._step(key, state, action, self._checked(params))  # type: ignore[no-any-return]

    @partial(jax.jit, static_argnums=0)
    def _reset(self, key: jax.Array, params: Params) -> tuple[jax.Array, State]:
        plant = params.dynamics.start(other_key(key))  # A step and the reset after it may get the same key.
        return params.dynamics.observe(plant), State(jnp.int32(0), jnp.bool_(False), plant)

    @partial(jax.jit, static_argnums=0)
    def _step(
        self, key: jax.Array, state: State, action: jax.Array, params: Params
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, Info]:
        dynamics = params.dynamics
        decision = actions.decide(self._problem, action)
        plant, reward, step_info = dynamics.step(key, state.plant, decision.shares, decision.switches)
        stepped = State(state.time + 1, dynamics.is_over(plant) | ~decision.is_valid, plant)
        reward = jnp.where(decision.is_valid, reward, jnp.nan)

        no_step = (state, jnp.zeros_like(reward), jax.tree.map(jnp.zeros_like, step_info))
        state, reward, step_info = select(state.terminated, no_step, (stepped, reward, step_info))
        info = {**dynamics.info(state.plant), **step_info, "discount": self.discount(state)}
        return dynamics.observe(state.plant), state, reward, state.terminated, info

    @partial(jax.jit, static_argnums=0)
    def _step_and_reset(
        self, key: jax.Array, state: State, action: jax.Array, params: Params
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, jax.Array, Info]:
        final_observation, state, reward, terminated, info = self._step(key, state, action, params)
        truncated = self.is_truncated(state, params)
        observation, state = select(terminated | truncated, self._reset(key, params), (final_observation, state))
        info = {**info, "terminated": terminated, "truncated": truncated, "final_observation": final_observation}
        return observation, state, reward, terminated, truncated, info

    def get_obs(self, state: State, params: Params | None = None, key: jax.Array | None = None) -> jax.Array:
        """The observation of a state, shape (width,). It has no noise, so it needs no key."""
        return self._checked(params).dynamics.observe(state.plant)

    def observe(self, key: jax.Array, state: State, action: Any, params: Params | None = None) -> jax.Array:
        """`get_obs`, by gymnax's newer name."""
        return self.get_obs(state, params)

    def is_terminated(self, state: State, params: Params | None = None) -> jax.Array:
        return state.terminated

    is_terminal = is_terminated

    def is_truncated(self, state: State, params: Params | None = None) -> jax.Array:
        return state.time >= self._checked(params).max_steps_in_episode

    def discount(self, state: State, params: Params | None = None) -> jax.Array:
        """0 once the episode has ended, and 1 until then."""
        return (~state.terminated).astype(jnp.float32)

    @property
    def num_actions(self) -> int:
        """How many actions a `Discrete` space has, and otherwise how many entries an action has."""
        shape = spaces.action_shape(self._problem)
        return shape[0] if shape else int(spaces.action_counts(self._problem)[0])

    def action_space(self, params: Params | None = None) -> Any:
        self._checked(params)
        return jax_space(spaces.action_space(self._problem))

    def observation_space(self, params: Params | None = None) -> Any:
        self._checked(params)
        return jax_space(spaces.observation_space(self._problem))

    def _checked(self, params: Params | None) -> Params:
        if params is None:
            return self.default_params
        if not isinstance(params, Params):
            raise InputError(f"params must be what cbp_gym.jax.make returned, not a {type(params).__name__}.")
        for (name, own), (_, given) in zip(self.default_params.spaces, params.spaces, strict=True):
            if given != own:
                raise InputError(
                    f"These params have {name} = {given!r:.80}, and this env has {own!r:.80}. "
                    "Use the env that cbp_gym.jax.make returned with them."
                )
        return params
