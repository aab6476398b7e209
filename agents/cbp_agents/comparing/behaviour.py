"""Stochastic behaviour policies that report each action's log-probability."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.distributions import Categorical, Distribution, Gaussian, Uniform
from cbp_gym.arrays import Array
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_counts, action_range, action_shape

RANDOM = "random"
_LEAST_NOISE = 1e-4  # Below it, float32 actions are too coarse for a density.
_MOST_NOISE = 100


class SamplingPolicy(ABC):
    """A policy of raw observations, with a generator of its own."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem = problem
        self._random = np.random.default_rng(seed)

    def predict(
        self, observations: Array, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """As Stable-Baselines3's, for a batch whose episodes start together."""
        starting = episode_start is None or bool(np.all(episode_start))
        actions, _, state = self.draw(observations, state, starting, deterministic)
        return actions.reshape(len(observations), *action_shape(self._problem)), state

    @abstractmethod
    def draw(
        self, observations: Array, memory: Any, starting: bool, deterministic: bool = False
    ) -> tuple[Array, Array, Any]:
        """The actions before clipping (rows, entries), their log-probabilities (rows,), and the next memory."""

    @abstractmethod
    def cbp_distribution(self, observations: Array) -> Distribution:
        """What it draws from, which the exact score integrates over."""


class RandomPolicy(SamplingPolicy):
    """Every action is as likely as any other. Asked to be deterministic, it takes the middle one."""

    def draw(
        self, observations: Array, memory: Any, starting: bool, deterministic: bool = False
    ) -> tuple[Array, Array, Any]:
        problem = self._problem
        shape = (len(observations), problem.action_width)
        low, high = action_range(problem)
        sizes = action_counts(problem) if problem.n_rates else np.full(problem.action_width, high - low)
        if deterministic:
            actions = np.full(shape, (low + high) // 2)
            actions[:, problem.machines :] = 0
        elif problem.n_rates:
            actions = self._random.integers(sizes if problem.n_switches else problem.n_rates, size=shape)
        else:
            actions = self._random.uniform(low, high, shape).astype(np.float32)
        log_probability = -np.log(sizes).sum()
        return actions, np.full(len(observations), log_probability), None

    def cbp_distribution(self, observations: Array) -> Distribution:
        problem = self._problem
        shape = (len(observations), problem.action_width)
        if not problem.n_rates:
            return Uniform(shape)
        is_allowed = np.arange(problem.n_rates) < action_counts(problem)[:, None]
        return Categorical(np.broadcast_to(is_allowed, (*shape, problem.n_rates)).astype(float))


class NoisyPolicy(SamplingPolicy):
    """Adds Gaussian noise with the standard deviation `noise` to each entry of another policy's clipped action."""

    def __init__(self, adapted: AdaptedPolicy, noise: float, seed: int) -> None:
        if adapted.problem.n_rates:
            raise InputError(
                "Gaussian noise needs continuous actions, and this env's n_rates makes them discrete. Drop the noise."
            )
        super().__init__(adapted.problem, seed)
        self._adapted = adapted
        self._noise = checks.number("noise", noise, _LEAST_NOISE, _MOST_NOISE)

    def draw(
        self, observations: Array, memory: Any, starting: bool, deterministic: bool = False
    ) -> tuple[Array, Array, Any]:
        means, memory = self._adapted.act(observations, memory, starting)
        actions = means if deterministic else self._random.normal(means, self._noise).astype(np.float32)
        # From the action as it is stored, so that a user's own density of it agrees.
        deviations = (actions.astype(float) - means) / self._noise
        log_densities = -(deviations**2) / 2 - math.log(self._noise * math.sqrt(2 * math.pi))
        return actions, log_densities.sum(axis=1), memory

    def cbp_distribution(self, observations: Array) -> Distribution:
        return Gaussian(self._adapted.act(observations)[0].astype(float), self._noise)
