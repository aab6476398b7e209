"""How an env's observations and actions are read, and the scales that its first steps show."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model.sensor import Layout
from cbp_gym.model.spaces import action_space_of
from cbp_gym.variants.entries import decode_level
from cbp_gym.variants.fleet import PER_MACHINE
from cbp_gym.variants.known_rate import MACHINE_ENTRIES

Envs = gym.vector.VectorEnv[Any, Any, Any]


def not_as_given(what: str) -> InputError:
    return InputError(f"model-based cannot learn this env, since {what}. Remove any wrapper that does so, or use ppo.")


def layout_of(machine_shape: tuple[int, ...]) -> Layout:
    """That of one known machine, or of a fleet."""
    if not machine_shape:
        return Layout(entries=MACHINE_ENTRIES, scales={})
    return Layout(per_machine=PER_MACHINE, machines=machine_shape[0], entries=("time_left",), scales={})


@dataclass(frozen=True)
class Interface:
    """What is needed to talk to an env.

    Attributes:
        machine_shape: () for one machine, and (machines,) for a fleet.
        failure_level: The level at which a machine has failed.
        horizon: The time to the maintenance.
        interval: The time between two evenly spaced decision times.
        n_rates: The number of rates that are allowed, or None for any.
    """

    machine_shape: tuple[int, ...]
    failure_level: int
    horizon: float
    interval: float
    n_rates: int | None

    @property
    def machines(self) -> int:
        return self.machine_shape[0] if self.machine_shape else 1

    @property
    def most_steps(self) -> int:
        """No episode is longer: it has a step for each interval and for each shock."""
        return round(self.horizon / self.interval) + self.machines * self.failure_level

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.machine_shape)

    @property
    def observation_space(self) -> gym.spaces.Box:
        return gym.spaces.Box(-1, 1, (self.layout.width,), np.float32)

    @property
    def action_space(self) -> gym.Space[Any]:
        return action_space_of(self.n_rates, self.machine_shape)

    def levels(self, observations: Array) -> Array:
        """Shape (rows, machines)."""
        entries = self.layout.read(observations, "level").reshape(len(observations), self.machines)
        return decode_level(self.failure_level, entries)

    def time_left(self, observations: Array) -> Array:
        """Shape (rows,)."""
        entries = self.layout.read(observations, "time_left").astype(float).clip(-1, 1)
        return np.asarray((entries + 1) / 2 * self.horizon)

    def relative_base_rates(self, observation: Array) -> Array:
        """Each machine's, as a share of the largest. Shape (machines,)."""
        if not self.machine_shape:
            return np.ones(1)
        return np.asarray(self.layout.read(observation[None], "base_rate")[0], float)

    def actions(self, rates: Array) -> Array:
        """The actions nearest to `rates`, shape (rows, machines). Discrete ones are rounded so as to keep the total."""
        if self.n_rates is None:
            return np.asarray(2 * rates - 1, np.float32)
        running_total = np.floor(np.cumsum(rates, axis=1) * (self.n_rates - 1) + 0.5)
        actions = np.diff(running_total, axis=1, prepend=0).clip(0, self.n_rates - 1)
        return np.asarray(actions, np.int64).reshape(len(rates), *self.machine_shape)

    def rates(self, actions: Array) -> Array:
        """The inverse of `actions`."""
        actions = actions.reshape(len(actions), self.machines).astype(float)
        return np.asarray((actions + 1) / 2 if self.n_rates is None else actions / (self.n_rates - 1))


def first_look(env: Envs) -> Interface:
    """Take one step with the machines stopped. `env` has one row, which begins with new machines."""
    observations, info = env.reset()
    if not {"level", "time_left", "rate"} <= set(info):
        raise not_as_given("its info lacks the level, the time left or the rate")
    machine_shape = info["level"].shape[1:]
    layout = layout_of(machine_shape)
    if env.single_observation_space != gym.spaces.Box(-1, 1, (layout.width,), np.float32):
        raise not_as_given("its observations are not the plain env's")
    n_rates = _n_rates(env.single_action_space)
    if env.single_action_space != action_space_of(n_rates, machine_shape):
        raise not_as_given("its actions are not the plain env's")
    inverse_levels_left = float(layout.read(observations, "inverse_levels_left").flat[0])
    if not 0 < inverse_levels_left <= 1:
        raise not_as_given("its observations are not the plain env's")

    stopped = np.full((1, *env.single_action_space.shape), 0 if n_rates else -1, env.single_action_space.dtype)  # type: ignore[misc]
    horizon = float(info["time_left"][0])
    *_, info = env.step(stopped)
    return Interface(
        machine_shape=machine_shape,
        failure_level=round(1 / inverse_levels_left),
        horizon=horizon,
        interval=horizon - float(info["time_left"][0]),
        n_rates=n_rates,
    )


def _n_rates(space: gym.Space[Any]) -> int | None:
    if isinstance(space, gym.spaces.Discrete):
        return int(space.n)
    return int(space.nvec.max()) if isinstance(space, gym.spaces.MultiDiscrete) else None
