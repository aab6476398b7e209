"""The step of machines with wear levels: one whose base rate is known or unknown, or a fleet."""

from dataclasses import field, replace

import jax
import jax.numpy as jnp
import numpy as np

from cbp_gym.jax import draws
from cbp_gym.jax.clock import Clock
from cbp_gym.jax.curves import top_wear
from cbp_gym.jax.dynamics import Dynamics, Info, shared_fields, waits_for
from cbp_gym.jax.prior import History, Prior
from cbp_gym.jax.pytrees import STATIC, floats, pytree, select
from cbp_gym.model.problem import Problem


@pytree
class Levels:
    """The plant: the `clock`, each machine's `level` with shape (machines,), and an unknown rate's `history`."""

    clock: Clock
    level: jax.Array
    history: History | None


@pytree
class Machines(Dynamics[Levels]):
    """A shock adds one level, a failure is final, and each machine pays its level's cost at the end.

    Attributes:
        top_intensities: Each machine's shocks an interval at `max_rate`, or their prior mean. Shape (machines,).
        relative_base_rates: As shares of the largest, shape (machines,).
        costs: By level from 0 to failure, shape (levels,).
        prior: That of an unknown base rate, or None.
        ends_at_failure: Whether a failure ends the episode.
        has_cap: Whether the risk is capped, which adds `cost` to the info.
        machine_entries: The names of the observation's entries that each machine of a fleet has.
        entries: The names of those that follow.
    """

    top_intensities: jax.Array
    relative_base_rates: jax.Array
    costs: jax.Array
    prior: Prior | None
    ends_at_failure: bool = field(metadata=STATIC)
    has_cap: bool = field(metadata=STATIC)
    machine_entries: tuple[str, ...] = field(metadata=STATIC)
    entries: tuple[str, ...] = field(metadata=STATIC)

    @staticmethod
    def of(problem: Problem) -> "Machines":
        base_rates = np.array(problem.base_rates)
        prior = None
        if problem.prior:
            prior = Prior(
                shape=floats("prior_cv", problem.prior.shape),
                mean=floats("prior_mean", problem.prior.mean),
                max_exposure=floats("The exposure", problem.prior.max_exposure * problem.prior.mean),
                shows_rate=problem.shows_drawn_rate,
            )
        return Machines(
            **shared_fields(problem),
            top_intensities=floats("An intensity", base_rates * top_wear(problem) * problem.interval),
            relative_base_rates=floats("base_rates", base_rates / base_rates.max()),
            costs=floats("A cost", problem.costs),
            prior=prior,
            ends_at_failure=problem.ends_at_failure,
            has_cap=problem.max_failure_probability is not None,
            machine_entries=problem.layout.per_machine,
            entries=problem.layout.entries,
        )

    @property
    def failure_level(self) -> int:
        return int(self.costs.shape[-1]) - 1

    def start(self, key: jax.Array) -> Levels:
        """New machines and the whole horizon; or in a `random_start` share of episodes, a uniform state."""
        plant = Levels(Clock.at_start_of(self.n_intervals), jnp.zeros(self.top_intensities.shape, jnp.int32), None)
        share_exposed = jnp.float32(0)
        if self.random_start:
            bits = draws.random_bits(key, 4 + plant.level.size)
            choice, interval, time, exposure = bits[:4]
            clock = Clock(draws.below(interval, self.n_intervals), draws.uniform(time), jnp.bool_(False))
            anywhere = Levels(clock, draws.below(bits[4:], self.failure_level), None)
            any_share = (1 - clock.share_left(self.n_intervals)) * draws.uniform(exposure)
            is_random = draws.uniform(choice) < self.random_start
            plant, share_exposed = select(is_random, (anywhere, any_share), (plant, share_exposed))
        if self.prior is None:
            return plant
        history = self.prior.start(draws.other_key(key), plant.level[0], share_exposed * self.prior.max_exposure)
        return replace(plant, history=history)

    def step(
        self, key: jax.Array, plant: Levels, shares: jax.Array, switches: jax.Array
    ) -> tuple[Levels, jax.Array, Info]:
        info = self._rate_info(self._applied(plant, shares))
        plant, revenue = self._hold(key, plant, shares)

        # A machine whose failure ends the episode idles for the rest of the horizon.
        idle_revenue = plant.clock.intervals_left * self._revenue_at(jnp.zeros_like(shares))
        final_reward = idle_revenue - self.costs[plant.level].sum()
        if self.has_cap:
            info["cost"] = self._has_failed(plant)[0].astype(jnp.float32)
        return plant, revenue + jnp.where(self.is_over(plant), final_reward, 0), info

    def _run_to_jump(self, key: jax.Array, plant: Levels, shares: jax.Array) -> tuple[Levels, jax.Array]:
        shares = self._applied(plant, shares)
        intensities = self.top_intensities * self.wear(shares)
        exposure_to_shock = draws.exponential(draws.random_bits(key, shares.size))
        history = plant.history
        if self.prior and history:
            exposure_to_shock = self.prior.exposure_to_shock(exposure_to_shock, plant.level, history)
        waits = waits_for(exposure_to_shock, intensities)

        clock, duration = plant.clock.run(waits.min())
        is_first = jnp.arange(waits.size) == waits.argmin()
        level = jnp.where(is_first & ~clock.at_decision, plant.level + 1, plant.level)
        if history:
            history = history.exposed_to(intensities[0] * duration)
        return Levels(clock, level, history), self._revenue_at(shares) * duration

    def _has_failed(self, plant: Levels) -> jax.Array:
        return plant.level >= self.failure_level

    def _applied(self, plant: Levels, shares: jax.Array) -> jax.Array:
        return jnp.where(self._has_failed(plant), 0, shares)

    def is_over(self, plant: Levels) -> jax.Array:
        return plant.clock.is_at_horizon | (self._has_failed(plant)[0] & self.ends_at_failure)

    def observe(self, plant: Levels) -> jax.Array:
        level = plant.level.astype(jnp.float32)
        named = {
            "level": jnp.minimum(2 * level / self.failure_level - 1, 1),
            "inverse_levels_left": 1 / jnp.maximum(self.failure_level - level, 1),
            "base_rate": self.relative_base_rates,
            "time_left": self._time_entry(plant),
        }
        if self.prior and plant.history:
            named |= self.prior.entries(plant.level[0], plant.history)
        parts = [named[name] for name in self.entries]
        if self.machine_entries:
            by_machine = jnp.stack([named[name] for name in self.machine_entries], axis=1)
            parts.insert(0, by_machine.ravel())
        return jnp.hstack(parts)

    def info(self, plant: Levels) -> Info:
        info = {**super().info(plant), "level": plant.level.reshape(self.machine_shape)}
        if self.prior and plant.history:
            info |= self.prior.info(plant.level[0], plant.history)
        return info
