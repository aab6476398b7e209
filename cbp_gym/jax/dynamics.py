"""The step that all problems share: hold the rates from jump to jump, until the next decision."""

from abc import ABC, abstractmethod
from dataclasses import field
from typing import Any, Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp

from cbp_gym.jax.clock import Clock
from cbp_gym.jax.curves import Curves, revenue_curve, wear_curves
from cbp_gym.jax.pytrees import STATIC, floats, integers, pytree
from cbp_gym.model.problem import Problem

Info = dict[str, jax.Array]


class HasClock(Protocol):
    @property
    def clock(self) -> Clock: ...


# The state of the machines and of the clock, in one episode
Plant = TypeVar("Plant", bound=HasClock)


@pytree
class Dynamics(ABC, Generic[Plant]):
    """One problem as a pytree. Times are in intervals, and rates are shares of `max_rate`.

    Jumps have no memory while the rates hold, so each wait is drawn afresh, and a plant holds no draw of one.

    Attributes:
        revenue: What an interval earns, by the mean of the machines' shares.
        wear: Each machine's, as a share of that at `max_rate`.
        n_intervals: As in `Problem`, like the rest.
    """

    revenue: Curves
    wear: Curves
    n_intervals: jax.Array
    interval: jax.Array
    max_rate: jax.Array
    react_to_shocks: bool = field(metadata=STATIC)
    random_start: float = field(metadata=STATIC)
    machine_shape: tuple[int, ...] = field(metadata=STATIC)

    @abstractmethod
    def start(self, key: jax.Array) -> Plant:
        """The plant at the start of an episode."""

    @abstractmethod
    def step(
        self, key: jax.Array, plant: Plant, shares: jax.Array, switches: jax.Array
    ) -> tuple[Plant, jax.Array, Info]:
        """The next plant, the reward, and the entries of the info that are about the step and not the plant.

        Args:
            key: For this step's draws.
            plant: One whose episode is not over.
            shares: The rates that are asked for, shape (machines,).
            switches: Which are on, shape (switches,).
        """

    @abstractmethod
    def observe(self, plant: Plant) -> jax.Array:
        """The observation, shape (width,)."""

    @abstractmethod
    def _run_to_jump(self, key: jax.Array, plant: Plant, shares: jax.Array) -> tuple[Plant, jax.Array]:
        """The plant after its next jump, or at the next decision time if that is sooner; and the revenue until then."""

    def is_over(self, plant: Plant) -> jax.Array:
        return plant.clock.is_at_horizon

    def info(self, plant: Plant) -> Info:
        """The entries of the info that are about the plant."""
        return {"time_left": plant.clock.intervals_left * self.interval}

    def _hold(self, key: jax.Array, plant: Plant, shares: jax.Array) -> tuple[Plant, jax.Array]:
        """The plant when the policy next decides, and the revenue until then."""
        if self.react_to_shocks:
            return self._run_to_jump(key, plant, shares)

        def goes_on(progress: tuple[jax.Array, Plant, jax.Array]) -> jax.Array:
            rounds, plant, _ = progress
            return (rounds == 0) | ~(plant.clock.at_decision | self.is_over(plant))

        def run_on(progress: tuple[jax.Array, Plant, jax.Array]) -> tuple[jax.Array, Plant, jax.Array]:
            rounds, plant, earned = progress
            plant, revenue = self._run_to_jump(jax.random.fold_in(key, rounds), plant, shares)
            return rounds + 1, plant, earned + revenue

        _, plant, earned = jax.lax.while_loop(goes_on, run_on, (jnp.int32(0), plant, jnp.float32(0)))
        return plant, earned

    def _revenue_at(self, shares: jax.Array) -> jax.Array:
        """What a whole interval earns at these rates, shape (machines,)."""
        return self.revenue(shares.mean(keepdims=True))[0]

    def _time_entry(self, plant: Plant) -> jax.Array:
        return 2 * plant.clock.share_left(self.n_intervals) - 1

    def _rate_info(self, shares: jax.Array) -> Info:
        return {"rate": (shares * self.max_rate).reshape(self.machine_shape)}


def waits_for(exposures: jax.Array, intensities: jax.Array) -> jax.Array:
    """The time in which each source gathers its exposure. A system's 0 may have a sign, so it is not divided by."""
    return jnp.where(intensities > 0, exposures / intensities, jnp.inf)


def shared_fields(problem: Problem) -> dict[str, Any]:
    """The fields of `Dynamics` itself."""
    return {
        "revenue": revenue_curve(problem),
        "wear": wear_curves(problem),
        "n_intervals": integers("n_intervals", problem.n_intervals),
        "interval": floats("horizon", problem.interval),
        "max_rate": floats("max_rate", problem.max_rate),
        "react_to_shocks": problem.react_to_shocks,
        "random_start": problem.random_start,
        "machine_shape": problem.machine_shape,
    }
