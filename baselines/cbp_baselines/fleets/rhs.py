"""The right-hand side (RHS) of a fleet's HJB equation, a block of joint levels at a time.

With `t` the time left, `dV(x)/dt = max_s R(Σs) − Σ pᵢ·fᵢ(sᵢ)`, at the prices of wear `pᵢ = λᵢ·(V(x) − V(x + eᵢ))`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cbp_baselines.fleets.concave import ConcaveSharing
from cbp_baselines.fleets.convex_power import ConvexPowerProfits, common_convex_power
from cbp_baselines.fleets.joint_levels import JointLevels
from cbp_baselines.fleets.lines import lay_out, write_wear_prices
from cbp_baselines.fleets.sharing import GeneralProfits
from cbp_baselines.solvers.limits import SECONDS_A_CALL
from cbp_gym.arrays import Array
from cbp_gym.variants.fleet import Fleet

_PRICES_A_BLOCK = 49_152  # Enough to hide the cost of the calls, and few enough to stay in the processor's cache


class ProfitRule(NamedTuple):
    """How the maximum over the rates is found.

    Attributes:
        write: From the prices of wear, shape (machines, states), to the profits, shape (states,). A failed machine's
            price is infinite.
        seconds: About what a state takes on the reference machine.
    """

    write: Callable[[Array, Array], None]
    seconds: float


def profit_rule(fleet: Fleet, accuracy: float) -> ProfitRule:
    """The quickest that takes this fleet. Its profits are within `accuracy`."""
    machines = fleet.machines
    power = common_convex_power(fleet)
    if power:
        return ProfitRule(ConvexPowerProfits(fleet, power), (1.5e-9 if power == 2 else 3.2e-9) * machines)
    if all(wear.is_concave for wear in fleet.wear):
        return ProfitRule(ConcaveSharing(fleet), 1.5e-9 * machines + 0.25e-9 * machines**2)
    return general_profit_rule(fleet, accuracy)


def general_profit_rule(fleet: Fleet, accuracy: float) -> ProfitRule:
    """For any mix of convex and concave curves."""
    # Branching grows with the machines whose wear is concave, and with their share. This is for a demand that
    # one of them must make up, and is far too high otherwise.
    concave_machines = sum(not wear.is_convex for wear in fleet.wear)
    nodes = 1 + concave_machines**4 / (3 * fleet.machines**2)
    return ProfitRule(GeneralProfits(fleet, accuracy), 80e-9 * fleet.machines * nodes)


class RightHandSide:
    """It is called from Python block by block, so that Ctrl-C never waits long."""

    def __init__(self, fleet: Fleet, joint: JointLevels, rule: ProfitRule) -> None:
        self.states = joint.size
        self._rule = rule
        self._base_rates = np.array(fleet.base_rates)
        self._lines = lay_out(joint, np.array(fleet.costs))
        self._block = max(min(_PRICES_A_BLOCK // fleet.machines, int(SECONDS_A_CALL / rule.seconds)), 1)
        self._wear_prices = np.empty(fleet.machines * self._block)

    def values_at_maintenance(self) -> Array:
        return -self._lines.maintenance_costs()

    def blocks(self) -> Iterator[slice]:
        """In rising order. A block's right-hand side reads no value of an earlier block."""
        for first in range(0, self.states, self._block):
            yield slice(first, min(first + self._block, self.states))

    def write_block(self, values: Array, block: slice, out: Array) -> None:
        """`values` has an entry for every state, and `out` one for each in the block."""
        outer, inner = self._lines
        wear_prices = self._wear_prices[: self._base_rates.size * out.size].reshape(-1, out.size)
        write_wear_prices(
            outer.machines,
            outer.after_shock,
            inner.machines,
            inner.after_shock,
            self._base_rates,
            values,
            block.start,
            wear_prices,
        )
        self._rule.write(wear_prices, out)

    def write(self, values: Array, out: Array) -> None:
        for block in self.blocks():
            self.write_block(values, block, out[block])
