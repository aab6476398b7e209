"""The dynamics: machines that wear in shocks of any size, are renewed on order, and sell in a market."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from cbp_gym.maintenance.market import Market
from cbp_gym.system import System

MACHINE_ENTRIES = ("level", "inverse_levels_left")
ORDER_ENTRIES = ("order_open", "wait_left")


class Condition(NamedTuple):
    """A state of the system.

    Attributes:
        levels: Each machine's wear level.
        waits: How many more decision times must come until each is new. 0 if it has no open order.
        market: The market's state.
    """

    levels: tuple[int, ...]
    waits: tuple[int, ...]
    market: int


@dataclass(frozen=True)
class MaintenanceSystem(System):
    """Each machine has a switch that orders its maintenance, unless there is no `lead_intervals`.

    Attributes:
        base_rates: Each machine's shocks per unit of time where its wear curve is 1.
        costs: What a machine pays when it is renewed and at the horizon, by level from 0 to failure.
        shock_sizes: The probabilities that a shock adds 1, 2, … levels.
        lead_intervals: For how long a machine runs on after its order.
        repair_intervals: For how long it is then off.
        setup_cost: Paid once at each decision time at which any machine is renewed.
        market: The prices and the limits on rates.
    """

    base_rates: tuple[float, ...]
    costs: tuple[float, ...]
    shock_sizes: tuple[float, ...]
    lead_intervals: int | None
    repair_intervals: int
    setup_cost: float
    market: Market

    @property
    def n_machines(self) -> int:  # type: ignore[override]
        return len(self.base_rates)

    @property
    def n_switches(self) -> int:  # type: ignore[override]
        return 0 if self.lead_intervals is None else self.n_machines

    @property
    def failure_level(self) -> int:
        return len(self.costs) - 1

    @property
    def whole_wait(self) -> int:
        """The intervals from an order to the renewal."""
        return 0 if self.lead_intervals is None else self.lead_intervals + self.repair_intervals

    @property
    def machine_entries(self) -> tuple[str, ...]:
        return MACHINE_ENTRIES + (ORDER_ENTRIES if self.n_switches else ())

    @property
    def market_entries(self) -> tuple[str, ...]:
        return tuple(f"market_{state}" for state in range(self.market.size)) if self.market.size > 1 else ()

    def starts(self) -> Iterator[tuple[float, Condition]]:
        zeros = (0,) * self.n_machines
        for market, probability in enumerate(self.market.start_probabilities()):
            yield probability, Condition(zeros, zeros, market)

    def shocks(self, state: Condition, machine: int) -> Iterator[tuple[float, Condition]]:
        if self.has_failed(state, machine) or self._is_in_repair(state, machine):
            return
        levels = list(state.levels)
        for size, probability in enumerate(self.shock_sizes, 1):
            levels[machine] = min(state.levels[machine] + size, self.failure_level)
            yield self.base_rates[machine] * probability, state._replace(levels=tuple(levels))

    def events(self, state: Condition) -> Iterator[tuple[float, Condition]]:
        if self.market.intensities is not None:
            for market, intensity in enumerate(self.market.intensities[state.market]):
                if intensity > 0:
                    yield intensity, state._replace(market=market)

    def switch(self, state: Condition, on: tuple[bool, ...]) -> tuple[float, Condition]:
        ordered = [machine for machine, is_on in enumerate(on) if is_on and state.waits[machine] == 0]
        if self.whole_wait == 0:
            return self._renew(state, ordered)
        waits = tuple(self.whole_wait if machine in ordered else wait for machine, wait in enumerate(state.waits))
        return 0.0, state._replace(waits=waits)

    def tick(self, state: Condition) -> tuple[float, Condition]:
        due = [machine for machine, wait in enumerate(state.waits) if wait == 1]
        waits = tuple(max(wait - 1, 0) for wait in state.waits)
        market = (state.market + 1) % self.market.size if self.market.is_schedule else state.market
        return self._renew(Condition(state.levels, waits, market), due)

    def _renew(self, state: Condition, machines: list[int]) -> tuple[float, Condition]:
        if not machines:
            return 0.0, state
        cost = self.setup_cost + sum(self.costs[state.levels[machine]] for machine in machines)
        levels = tuple(0 if machine in machines else level for machine, level in enumerate(state.levels))
        return cost, state._replace(levels=levels)

    def price(self, state: Condition) -> float:
        return self.market.prices[state.market]

    def rate_limit(self, state: Condition, machine: int) -> float:
        return 0.0 if self._is_in_repair(state, machine) else self.market.rate_limit(state.market)

    def _is_in_repair(self, state: Condition, machine: int) -> bool:
        return 0 < state.waits[machine] <= self.repair_intervals

    def has_failed(self, state: Condition, machine: int) -> bool:
        return state.levels[machine] == self.failure_level

    def final_cost(self, state: Condition) -> float:
        return sum(self.costs[level] for level in state.levels)

    def observe(self, state: Condition) -> dict[str, float]:
        entries = {}
        for machine, (level, wait) in enumerate(zip(state.levels, state.waits, strict=True)):
            entries[f"level_{machine}"] = level * (2 / self.failure_level) - 1
            entries[f"inverse_levels_left_{machine}"] = 1 / max(self.failure_level - level, 1)
            if self.n_switches:
                entries[f"order_open_{machine}"] = float(wait > 0)
                entries[f"wait_left_{machine}"] = wait / max(self.whole_wait, 1)
        for market, name in enumerate(self.market_entries):
            entries[name] = float(market == state.market)
        return entries

    def info(self, state: Condition) -> dict[str, float]:
        return {f"level_{machine}": level for machine, level in enumerate(state.levels)}
