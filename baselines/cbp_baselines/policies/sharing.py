"""Share a fleet's demand by given prices of wear."""

import numpy as np

from cbp_baselines.fleets.bound import FleetBound
from cbp_baselines.fleets.sharing import shared_rates
from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.solvers.rates.market import build_market
from cbp_gym.arrays import Array
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet

# Above this size, branching on concave wear and trying every lift of the prices cost more than they gain.
SMALL_FLEET = 12
_BRANCHES = 8
# Lowering every price by this share sends ties to the larger rate.
_TIE_MARGIN = 1e-4


class SharingPolicy(ReferencePolicy):
    """The best rates at each step, were the prices of wear in `prices` the true ones."""

    def __init__(self, fleet: Fleet, prices: FleetBound) -> None:
        super().__init__(fleet)
        self._prices = prices
        self._market = build_market(fleet, 1e-8 * fleet.profit_scale / fleet.horizon)
        self._branches = _BRANCHES if fleet.machines <= SMALL_FLEET else 0

    def rates(self, state: State) -> Array:
        prices = self._prices.wear_prices(state.level, self._midpoint(state)) * (1 - _TIE_MARGIN)
        working = np.ascontiguousarray(state.level < self.problem.failure_level)
        return shared_rates(self._market, prices, working, self._branches)
