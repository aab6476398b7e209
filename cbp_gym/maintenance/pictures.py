"""What pictures show: when a policy orders, how it runs until the crew comes, and its rate by market."""

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared.pictures import StateMap, StatePanel, evenly_spread
from cbp_gym.maintenance.conditions import Conditions
from cbp_gym.maintenance.system import MaintenanceSystem

_MOST_LEVELS = 100
_MOST_MARKETS = 6


def level_and_price_panels(system: MaintenanceSystem, conditions: Conditions) -> list[StatePanel]:
    """The levels with their open orders and repairs, and the price if it varies."""
    spans = {"crew on its way": conditions.waits > system.repair_intervals, "in repair": conditions.is_in_repair}
    names = [f"machine {machine}" for machine in range(system.n_machines)] if system.n_machines > 1 else []
    panels = [StatePanel("wear level", names, conditions.levels, system.failure_level, spans)]
    if system.market.size > 1:
        panels.append(StatePanel("price", [], np.array(system.market.prices)[conditions.markets, None]))
    return panels


def policy_maps(system: MaintenanceSystem, conditions: Conditions, intervals: int) -> list[StateMap]:
    """Each has a line for each of the first machine's levels. The others are alike, and have no open order."""
    own_levels = evenly_spread(system.failure_level + 1, _MOST_LEVELS)

    def state_map(title: str, markets: Array, others_level: int, waits: Array, first_interval: int = 0) -> StateMap:
        """`markets` and the first machine's `waits` have an entry for each interval that is shown."""
        all_levels = np.full((own_levels.size, 1, system.n_machines), others_level)
        all_levels[:, 0, 0] = own_levels
        all_waits = np.zeros((waits.size, system.n_machines), np.int64)
        all_waits[:, 0] = waits
        numbers = conditions.numbers(all_levels, all_waits, markets)
        return StateMap(title, numbers, own_levels, list(map(str, own_levels)), first_interval)

    markets = _markets(system, conditions, intervals)
    others = _others(system, conditions)
    usual_market = list(markets)[(len(markets) - 1) // 2]
    usual_others = next(iter(others))
    shown = [(market, usual_others) for market in markets] + [(usual_market, each) for each in list(others)[1:]]

    no_wait = np.zeros(intervals, np.int64)
    no_order = "no order open" if system.n_switches else ""
    maps = [
        state_map(_joined(no_order, market, other), markets[market], others[other], no_wait) for market, other in shown
    ]
    if system.whole_wait:
        ordered = max(intervals - system.whole_wait, 0) // 2  # The wait lies in the middle of the horizon.
        waits = np.arange(system.whole_wait, 0, -1)[:intervals]
        title = _joined("from an order to the renewal", usual_market, usual_others)
        during_wait = markets[usual_market][ordered : ordered + waits.size]
        maps.append(state_map(title, during_wait, others[usual_others], waits, ordered))
    return maps


def _markets(system: MaintenanceSystem, conditions: Conditions, intervals: int) -> dict[str, Array]:
    """By title, the market's state in each interval."""
    market = system.market
    if market.size == 1:
        return {"": np.zeros(intervals, np.int64)}
    if market.is_schedule:
        prices = ", ".join(f"{price:g}" for price in market.prices[:_MOST_MARKETS])
        more = ", …" if market.size > _MOST_MARKETS else ""
        return {f"prices {prices}{more} in turn": np.arange(intervals) % market.size}
    reachable = np.unique(conditions.markets)
    return {
        f"market {state}, price {market.prices[state]:g}": np.full(intervals, state)
        for state in reachable[evenly_spread(reachable.size, _MOST_MARKETS)]
    }


def _others(system: MaintenanceSystem, conditions: Conditions) -> dict[str, int]:
    """By title, the level of the other machines: new, and the last before failure."""
    if system.n_machines == 1:
        return {"": 0}
    worn = int(conditions.levels[conditions.levels < system.failure_level].max())
    others = "the other" if system.n_machines == 2 else "the others"
    return {f"{others} at level {level}": level for level in (0, worn)}


def _joined(*parts: str) -> str:
    return "; ".join(part for part in parts if part)
