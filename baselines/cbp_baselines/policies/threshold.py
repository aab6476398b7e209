"""The rule that a good engineer would try on the ids with maintenance."""

import numpy as np

from cbp_baselines.maintenance.search import best_orders, best_thresholds, rule_of
from cbp_baselines.optimum import best_fixed_rates
from cbp_baselines.policies.base import ReferencePolicy
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.maintenance.problem import MaintenanceProblem
from cbp_gym.model.state import State


class ThresholdPolicy(ReferencePolicy):
    """Run at a rate for each state of the market, stop at one level, and order at another until a last time.

    In a fleet, an order takes along any machine past a second level. The machines that are not failed, in repair or
    stopped take equal shares of the demand, each up to the market's rate, unless fixed rates a machine earn more.
    The numbers are the best that a local search finds, and never earn less than `FixedRatePolicy`.

    With `reading_noise` it goes by the last reading. A stop then holds until a renewal, which is all that it remembers.

    Args:
        env: An id, a scenario file, an env or a vector env of `CBP-Maintenance-v0`, `CBP-FleetMaintenance-v0`,
            `CBP-Market-v0`, `CBP-Shocks-v0` or `CBP-Noisy-v0`.

    Attributes:
        thresholds: Its `rates` by market state and machine, `stop_level`, `shares_demand`, `order_level`,
            `opportunistic_level`, and the number of decision times at which it orders, `order_times`.

    Example:
        >>> from cbp_baselines import evaluate
        >>> policy = ThresholdPolicy("CBP-Shocks-v0")
        >>> policy.thresholds.stop_level, round(evaluate(policy, "CBP-Shocks-v0").gap, 1)
        (12, 12.7)
    """

    name = "threshold"

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        problem = self.problem
        if not isinstance(problem, MaintenanceProblem):
            raise InputError(
                "ThresholdPolicy needs CBP-Maintenance-v0, CBP-FleetMaintenance-v0, CBP-Market-v0, CBP-Shocks-v0 or "
                "CBP-Noisy-v0. Those take the arguments of CBP-v0 or of CBP-Fleet-v0 too."
            )
        fixed = best_orders(problem.in_continuous_time, tuple(best_fixed_rates(problem).rates.tolist()))
        self.thresholds = best_thresholds(problem, fixed)
        self._rule = rule_of(problem, self.thresholds)

    def rates(self, state: State) -> Array:
        return np.asarray(self._rule.rates(state))

    def _switches(self, state: State) -> Array:
        return np.asarray(self._rule.switches(state))
