"""Episodes at random rates, and what is kept of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbp_agents.learning.model_based.interface import Envs, Interface, not_as_given
from cbp_gym.arrays import Array

RATE_BINS = 65  # Centred on evenly spaced rates from 0 to 1
_SHORTEST_STEP = 1e-6  # Of the horizon. In a shorter one, rounding blurs the revenue per unit of time.
_STEP_SPREAD = 0.3  # How far a step's mean rate lies from its episode's
_MACHINE_SPREAD = 0.1  # How far a machine's rate lies from that mean


class Steps(NamedTuple):
    """Some steps of probing episodes. Each field has a line a step.

    Attributes:
        rates: Those that were applied, shape (steps, machines).
        duration: How long they held.
        reward: What the env paid.
        shocks: Each machine's, shape (steps, machines).
        levels: After the step, shape (steps, machines).
        time_left: After the step.
        is_last: Whether it ended its episode.
    """

    rates: Array
    duration: Array
    reward: Array
    shocks: Array
    levels: Array
    time_left: Array
    is_last: Array

    def where(self, chosen: Array) -> "Steps":
        return Steps(*(column[chosen] for column in self))


class WearCounts(NamedTuple):
    """The sufficient statistics of the wear curves. Each has shape (machines, RATE_BINS).

    Attributes:
        time: How long the machine ran at rates in that bin.
        output: What it produced there, so that the mean rate is `output / time`.
        shocks: How many it took there.
    """

    time: Array
    output: Array
    shocks: Array


@dataclass(frozen=True)
class Probes:
    """All that the fits read.

    Attributes:
        relative_base_rates: As the observations show them, shape (machines,).
        wear: Where the machines ran, and their shocks.
        total_rates: Those of the steps that did not end an episode.
        revenues: What those steps earned per unit of time.
        endings: The steps that did end one.
    """

    relative_base_rates: Array
    wear: WearCounts
    total_rates: Array
    revenues: Array
    endings: Steps


def probe(
    envs: Envs, interface: Interface, length: int, rng: np.random.Generator, show: Callable[[float], None]
) -> Probes:
    """Take `length` steps in each row of `envs`, and tell `show` the share that is done."""
    machines = interface.machines
    observations, info = envs.reset()
    wear = WearCounts(*np.zeros((3, machines, RATE_BINS)))
    total_rates, revenues, endings = [], [], []
    for done, steps in enumerate(_random_steps(envs, info, interface, length, rng), 1):
        bins = np.arange(machines) * RATE_BINS + np.rint(steps.rates * (RATE_BINS - 1)).astype(int)
        time = np.broadcast_to(steps.duration[:, None], bins.shape)
        for total, added in zip(wear, (time, time * steps.rates, steps.shocks), strict=True):
            total += np.bincount(bins.ravel(), added.ravel(), total.size).reshape(total.shape)

        shows_revenue = ~steps.is_last & (steps.duration > _SHORTEST_STEP * interface.horizon)
        total_rates.append(steps.rates.sum(axis=1)[shows_revenue])
        revenues.append(steps.reward[shows_revenue] / steps.duration[shows_revenue])
        if steps.is_last.any():
            endings.append(steps.where(steps.is_last))
        show(done / length)
    return Probes(
        relative_base_rates=interface.relative_base_rates(observations[0]),
        wear=wear,
        total_rates=np.concatenate(total_rates),
        revenues=np.concatenate(revenues),
        endings=Steps(*map(np.concatenate, zip(*endings, strict=True))),
    )


def _random_steps(
    envs: Envs, info: dict[str, Array], interface: Interface, length: int, rng: np.random.Generator
) -> Iterator[Steps]:
    """Each step of the batch after the reset that gave `info`, less the rows that only begin a new episode in it."""
    shape = (envs.num_envs, interface.machines)
    restarts = np.zeros(envs.num_envs, bool)
    # Held for an episode. If the rates averaged out within each, a large fleet would never show a failure.
    episode_rate = rng.random(envs.num_envs)
    for _ in range(length):
        step_rate = episode_rate + rng.uniform(-_STEP_SPREAD, _STEP_SPREAD, envs.num_envs)
        wanted = step_rate[:, None] + rng.uniform(-_MACHINE_SPREAD, _MACHINE_SPREAD, shape)
        actions = interface.actions(wanted.clip(0, 1))
        observations, reward, terminated, truncated, later = envs.step(actions)

        before, levels = info["level"].reshape(shape), later["level"].reshape(shape)
        steps = Steps(
            rates=interface.rates(actions) * (before < interface.failure_level),
            duration=info["time_left"] - later["time_left"],
            reward=reward,
            shocks=levels - before,
            levels=levels,
            time_left=later["time_left"],
            is_last=terminated,
        ).where(~restarts)
        if (truncated & ~terminated).any():
            raise not_as_given("its episodes are cut short")
        _check_step(interface, steps, observations[~restarts], later["rate"].reshape(shape)[~restarts])
        yield steps
        restarts, info = terminated, later
        episode_rate[restarts] = rng.random(restarts.sum())


def _check_step(interface: Interface, steps: Steps, observations: Array, applied_rates: Array) -> None:
    """A wrapper may break the form of the model, and the fits would then be wrong with no sign of it."""
    shows_time = np.allclose(interface.time_left(observations), steps.time_left, rtol=0, atol=1e-5 * interface.horizon)
    if not (shows_time and np.array_equal(interface.levels(observations), steps.levels)):
        raise not_as_given("its observations are not the plain env's")
    if (steps.shocks.sum(axis=1) > 1).any():
        raise not_as_given("a step goes on after a shock")
    max_rate = applied_rates.sum() / (steps.rates.sum() or 1.0)
    if np.abs(applied_rates - max_rate * steps.rates).max(initial=0) > 1e-5 * max_rate:
        raise not_as_given("it applies other rates than the actions ask for")
