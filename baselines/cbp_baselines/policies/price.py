"""A policy for fleets of any size, from the bound's prices of wear."""

import warnings
from functools import lru_cache

import numpy as np

from cbp_baselines.fleets.bound import FleetBound, fleet_bound
from cbp_baselines.fleets.sharing import build_market, shared_rates
from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.simulation import default_episodes, simulate
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet

# How far each candidate moves the bound's prices of output towards the penalty.
_LIFTS = (0.0, 0.1, 0.25, 0.5, 1.0)
# Seeds that no call of `evaluate` with a small seed shares, so that the choice does not flatter the score.
_CHOICE_SEED, _CHECK_SEED = 2**63, 2**63 + 1


class _SharingPolicy(ReferencePolicy):
    def __init__(self, fleet: Fleet, prices: FleetBound) -> None:
        super().__init__(fleet)
        self._prices = prices
        self._market = build_market(fleet, 1e-8 * fleet.profit_scale / fleet.horizon)
        self._branches = 8 if fleet.machines <= 12 else 0

    def rates(self, state: State) -> Array:
        # The margin sends ties to the larger rate.
        prices = self._prices.wear_prices(state.level, self._midpoint(state)) * (1 - 1e-4)
        return shared_rates(
            self._market, prices, np.ascontiguousarray(state.level < self.problem.failure_level), self._branches
        )


@lru_cache(maxsize=4)
def _choose(fleet: Fleet) -> ReferencePolicy:
    """The best candidate by simulation, if fresh episodes show it clearly above the fixed rates."""
    bound = fleet_bound(fleet.in_continuous_time)
    episodes = default_episodes(fleet)
    best, best_value = _SharingPolicy(fleet, bound), -np.inf
    for lift in _LIFTS:
        prices = (
            FleetBound(fleet, bound.output_prices + lift * (fleet.penalty - bound.output_prices).clip(0))
            if lift
            else bound
        )
        candidate = _SharingPolicy(fleet, prices)
        value = simulate(AdaptedPolicy(candidate, fleet), bound, max(episodes // 8, 2), _CHOICE_SEED).value
        if value > best_value:
            best, best_value = candidate, value
        elif fleet.machines > 12:
            break
    fixed, checked = (
        FixedRatePolicy(fleet),
        simulate(AdaptedPolicy(best, fleet), bound, max(episodes // 4, 6), _CHECK_SEED),
    )
    return best if checked.value - 4 * checked.error > fixed.outcome().value else fixed


class PricePolicy(ReferencePolicy):
    """Share the demand among the machines by their prices of wear, as `upper_bound` splits the fleet.

    Where capacity is ample the bound's own prices are too low, so simulation picks how far to lift them. If
    the best fixed rates earn as much, it runs those, warns, and sets `falls_back`.
    """

    name = "price"

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        if not isinstance(self.problem, Fleet):
            raise InputError("PricePolicy needs a fleet, such as CBP-Fleet10-v0. For one machine, use OptimalPolicy.")
        self.chosen = _choose(self.problem)
        self.falls_back = isinstance(self.chosen, FixedRatePolicy)
        if self.falls_back:
            warnings.warn("PricePolicy falls back to the fixed rates, which its prices do not beat here.", stacklevel=2)

    def rates(self, state: State) -> Array:
        return self.chosen.rates(state)
