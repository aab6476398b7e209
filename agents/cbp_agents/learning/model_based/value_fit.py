"""Fit an agent's network to the HJB equation of its plant. This takes no step in the env."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cbp_agents.learning.model_based.agent import ModelBasedAgent
from cbp_agents.learning.model_based.groups import Groups, count_machines
from cbp_gym.arrays import Array

_ROUNDS = 5  # Each simulates the plant under the latest policy, for states to learn on.
_KEPT_ROUNDS = 3
_MACHINES_A_ROUND = 1000
_FEWEST_EPISODES = 128
_TIME_STEPS = 60  # Of a simulated episode
_RANDOM_START = 0.2
_INTENSITY_NOISE = 0.3  # The standard deviation of the logarithm of a factor on each machine's shocks
_WARM_UP = 50  # updates


@dataclass(frozen=True)
class ValueSettings:
    """How the network is fitted.

    Attributes:
        updates: The number of Adam's steps.
        pairs: The size of a batch, in pairs of a state and the same state after a shock.
        pair_weight: That of the difference between a pair's residuals, in the loss. In a large fleet, one shock
            changes the residual so little that it would otherwise go unseen.
        learning_rate: Adam's, at its highest.
    """

    updates: int
    pairs: int
    pair_weight: float
    learning_rate: float


def fit_value(agent: ModelBasedAgent, settings: ValueSettings, rng: np.random.Generator) -> Iterator[float]:
    """Yields the loss of each update."""
    optimiser = torch.optim.Adam(agent.network.parameters(), settings.learning_rate, betas=(0.9, 0.99), fused=True)
    rounds: list[tuple[Array, Array]] = []
    for updates in np.array_split(np.arange(settings.updates), min(_ROUNDS, settings.updates)):
        rounds = [*rounds, _simulated_states(agent, rng)][-_KEPT_ROUNDS:]
        counts, time_left = (np.concatenate(column) for column in zip(*rounds, strict=True))
        for update in updates:
            share = min((update + 1) / _WARM_UP, 1, 1.25 * (1 - update / settings.updates))
            optimiser.param_groups[0]["lr"] = float(share * settings.learning_rate)
            batch = rng.integers(len(counts), size=settings.pairs)
            loss = _loss(agent, counts[batch], time_left[batch], settings.pair_weight, rng)
            optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            optimiser.step()
            yield loss.item()


def _loss(
    agent: ModelBasedAgent, counts: Array, time_left: Array, pair_weight: float, rng: np.random.Generator
) -> Tensor:
    pairs = Groups.of(np.concatenate([counts, _after_a_shock(counts, rng)]))
    residuals = _residuals(agent, pairs, np.tile(time_left, 2)) * (agent.interface.horizon / agent.network.money_unit)
    before, after = residuals.chunk(2)
    return residuals.square().mean() / agent.plant.machines + pair_weight * (before - after).square().mean()


def _residuals(agent: ModelBasedAgent, groups: Groups, time_left: Array) -> Tensor:
    """`dV/dτ − max over rates of (revenue − Σ intensity · price of wear)`, for each row.

    By the envelope theorem, the best rates need no gradient.
    """
    prices = agent.network.prices_of_wear(groups, time_left)
    rates, intensities = agent.greedy(groups, prices.detach().double().numpy())
    revenue = torch.as_tensor(agent.plant.revenue(groups.row_sums(rates)), dtype=prices.dtype)
    wear_costs = torch.as_tensor(groups.size * intensities, dtype=prices.dtype) * prices
    slope = agent.network.time_derivative(groups, time_left)
    return (slope - revenue).index_add(0, torch.from_numpy(groups.row), wear_costs)


def _after_a_shock(counts: Array, rng: np.random.Generator) -> Array:
    """The same states, each with a shock in one of its groups. All groups are as likely, however small."""
    working = counts[:, :, :-1]
    draws = np.where(working > 0, rng.random(working.shape), -1.0).reshape(len(counts), -1)
    row = np.flatnonzero(working.any(axis=(1, 2)))
    kind, level = np.unravel_index(draws[row].argmax(axis=1), working.shape[1:])
    shocked = counts.copy()
    shocked[row, kind, level] -= 1
    shocked[row, kind, level + 1] += 1
    return shocked


def _simulated_states(agent: ModelBasedAgent, rng: np.random.Generator) -> tuple[Array, Array]:
    """The counts and the times left of states that the policy meets in the fitted plant, and of some around them."""
    plant = agent.plant
    episodes = max(_MACHINES_A_ROUND // plant.machines, _FEWEST_EPISODES)
    shape = (episodes, plant.machines)
    step = agent.interface.horizon / _TIME_STEPS
    noise = rng.standard_normal((episodes, plant.n_kinds))[:, plant.kinds] + rng.standard_normal(shape)
    factors = np.exp(_INTENSITY_NOISE * noise)
    random_start_at = np.where(rng.random(episodes) < _RANDOM_START, rng.integers(_TIME_STEPS, size=episodes), -1)

    levels = np.zeros(shape, int)
    counts, times_left = [], []
    for steps_left in reversed(range(_TIME_STEPS)):
        begins_anew = random_start_at == steps_left
        levels[begins_anew] = rng.integers(plant.failure_level + 1, size=levels[begins_anew].shape)
        time_left = (steps_left + rng.random(episodes)) * step
        counts.append(count_machines(plant, levels).astype(np.int16))
        times_left.append(time_left)
        _, intensities = agent.best_rates(levels, time_left)
        levels = np.minimum(levels + rng.poisson(factors * intensities * step), plant.failure_level)
    return np.concatenate(counts), np.concatenate(times_left)
