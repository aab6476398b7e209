"""The step of a declared system, which reads its `Tables`."""

import jax
import jax.numpy as jnp
import numpy as np

from cbp_gym.declared.problem import DeclaredProblem
from cbp_gym.jax import draws
from cbp_gym.jax.clock import Clock
from cbp_gym.jax.curves import top_wear
from cbp_gym.jax.draws import Categoricals
from cbp_gym.jax.dynamics import Dynamics, Info, shared_fields, waits_for
from cbp_gym.jax.pytrees import floats, integers, pytree, select
from cbp_gym.model.tables import LATEST_ENTRY


@pytree
class NumberedState:
    """The plant: the `clock`, and the `number` of the system's state in its tables."""

    clock: Clock
    number: jax.Array


@pytree
class Declared(Dynamics[NumberedState]):
    """A system's tables. Those that are not listed here are as in `Tables`.

    Attributes:
        top_intensities: Each source's jumps an interval, a machine's at `max_rate`. Shape (states, sources).
        jumps: Where they lead. The distribution of a source in a state has the number `state * sources + source`.
        share_limits: The rate limits as shares of `max_rate`, shape (states, machines).
        starts: One distribution, that of the first state.
        random_starts: A uniform distribution for each phase of a schedule.
        observations: The entries that `observe` gives, shape (states, entries).
        infos: Each of the system's entries of the info, shape (states,) or (states, machines).
    """

    top_intensities: jax.Array
    jumps: Categoricals
    share_limits: jax.Array
    prices: jax.Array
    switch_costs: jax.Array
    switch_targets: jax.Array
    tick_costs: jax.Array
    tick_targets: jax.Array
    final_costs: jax.Array
    starts: Categoricals
    random_starts: Categoricals
    observations: jax.Array
    infos: Info

    @staticmethod
    def of(problem: DeclaredProblem) -> "Declared":
        tables = problem.tables
        top_intensities = tables.intensities * problem.interval
        top_intensities[:, : problem.machines] *= top_wear(problem)
        first_states = np.flatnonzero(tables.start_probabilities)
        return Declared(
            **shared_fields(problem),
            top_intensities=floats("An intensity × wear(max_rate) over an interval", top_intensities),
            jumps=Categoricals.of(tables.jump_targets, tables.jump_probabilities, np.diff(tables.first_jump)),
            share_limits=floats("A rate limit", tables.rate_limits / problem.max_rate),
            prices=floats("A price", tables.prices),
            switch_costs=floats("The cost of a switch", tables.switch_costs),
            switch_targets=integers("The number of states", tables.switch_targets),
            tick_costs=floats("The cost of a tick", tables.tick_costs),
            tick_targets=integers("The number of states", tables.tick_targets),
            final_costs=floats("A final cost", tables.final_costs),
            starts=Categoricals.of(
                first_states, tables.start_probabilities[first_states], np.array([first_states.size])
            ),
            random_starts=_uniform_by_phase(problem),
            observations=floats("An observation", problem.graph.observations),
            infos=_infos(problem),
        )

    def start(self, key: jax.Array) -> NumberedState:
        """A first state and the whole horizon; or in a `random_start` share of episodes, a uniform state and time."""
        state_bits, choice_bits, interval_bits = draws.random_bits(key, 3)
        usual = NumberedState(Clock.at_start_of(self.n_intervals), self.starts.draw(state_bits, 0))
        if not self.random_start:
            return usual
        interval = draws.below(interval_bits, self.n_intervals)
        number = self.random_starts.draw(state_bits, interval % self.random_starts.count)
        anywhere = NumberedState(Clock.at_start_of(self.n_intervals - interval), number)
        return select(draws.uniform(choice_bits) < self.random_start, anywhere, usual)

    def step(
        self, key: jax.Array, plant: NumberedState, shares: jax.Array, switches: jax.Array
    ) -> tuple[NumberedState, jax.Array, Info]:
        plant, switch_cost = self._read_switches(plant, switches)
        info = self._rate_info(self._applied(plant, shares))
        plant, revenue = self._hold(key, plant, shares)
        plant, arrival_cost = self._arrive(plant)
        return plant, revenue - switch_cost - arrival_cost, info

    def _read_switches(self, plant: NumberedState, switches: jax.Array) -> tuple[NumberedState, jax.Array]:
        """Apply and pay them, if the step begins at one of the evenly spaced decision times."""
        setting = (switches.astype(jnp.int32) << jnp.arange(switches.size, dtype=jnp.int32)).sum()
        is_read = plant.clock.at_decision
        number = jnp.where(is_read, self.switch_targets[plant.number, setting], plant.number)
        cost = jnp.where(is_read, self.switch_costs[plant.number, setting], 0)
        return NumberedState(plant.clock, number), cost

    def _run_to_jump(self, key: jax.Array, plant: NumberedState, shares: jax.Array) -> tuple[NumberedState, jax.Array]:
        shares = self._applied(plant, shares)
        intensities = self.top_intensities[plant.number].at[: shares.size].multiply(self.wear(shares))
        bits = draws.random_bits(key, intensities.size + 1)  # For the wait of each source, and for the target
        waits = waits_for(draws.exponential(bits[:-1]), intensities)

        clock, duration = plant.clock.run(waits.min())
        source = waits.argmin().astype(jnp.int32)
        target = self.jumps.draw(bits[-1], plant.number * waits.size + source)
        number = jnp.where(clock.at_decision, plant.number, target)
        return NumberedState(clock, number), self.prices[plant.number] * self._revenue_at(shares) * duration

    def _arrive(self, plant: NumberedState) -> tuple[NumberedState, jax.Array]:
        """Tick at a decision time, or pay the final cost at the horizon."""
        ends = plant.clock.is_at_horizon
        ticks = plant.clock.at_decision & ~ends
        number = jnp.where(ticks, self.tick_targets[plant.number], plant.number)
        tick_cost = jnp.where(ticks, self.tick_costs[plant.number], 0)
        final_cost = jnp.where(ends, self.final_costs[plant.number], 0)
        return NumberedState(plant.clock, number), tick_cost + final_cost

    def _applied(self, plant: NumberedState, shares: jax.Array) -> jax.Array:
        return jnp.minimum(shares, self.share_limits[plant.number])

    def observe(self, plant: NumberedState) -> jax.Array:
        clock = plant.clock
        after_jump = jnp.minimum(2 * clock.to_decision - 1, LATEST_ENTRY)
        time_to_decision = jnp.where(clock.is_at_horizon, -1, jnp.where(clock.at_decision, 1, after_jump))
        return jnp.hstack([self.observations[plant.number], self._time_entry(plant), time_to_decision])

    def info(self, plant: NumberedState) -> Info:
        return {**super().info(plant), **{name: table[plant.number] for name, table in self.infos.items()}}


def _uniform_by_phase(problem: DeclaredProblem) -> Categoricals:
    sizes = np.bincount(problem.phases)
    return Categoricals.of(np.argsort(problem.phases, kind="stable"), 1 / np.repeat(sizes, sizes), sizes)


def _infos(problem: DeclaredProblem) -> Info:
    infos = {}
    for name, (kind, columns) in problem.info_lines.items():
        table = problem.graph.infos[:, columns]
        if isinstance(columns, slice):  # An entry a machine
            table = table.reshape(-1, *problem.machine_shape)
        infos[name] = (integers if kind is int else floats)(f"The info's {name!r}", table)
    return infos
