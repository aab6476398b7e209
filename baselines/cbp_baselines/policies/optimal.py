"""The optimal policy."""

from dataclasses import replace

import numpy as np

from cbp_baselines.optimum import solve
from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.solvers.periodic import periodic_rates
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model.state import State
from cbp_gym.variants.known_rate import KnownRate


class OptimalPolicy(ReferencePolicy):
    """The solution's rate at the step's midpoint. With `react_to_shocks=False`, the periodic optimum."""

    name = "optimal"

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        if self.problem.react_to_shocks:
            self._solution = solve(self.problem)
        elif isinstance(self.problem, KnownRate):
            self._periodic = periodic_rates(self.problem)
        else:
            raise InputError(
                "With react_to_shocks=False, OptimalPolicy is known only for one machine with a known base "
                "rate. Set react_to_shocks=True, or use another reference policy."
            )

    def rates(self, state: State) -> Array:
        problem = self.problem
        if not problem.react_to_shocks:
            later = np.rint(problem.next_decision(state.time_left) / problem.interval).astype(np.int64)
            return np.asarray(self._periodic[later[:, None], state.level])
        midway = replace(state, time_left=self._midpoint(state))
        rates = self._solution.rates(midway)
        if state.exposure is None or state.base_rate is not None:
            return rates
        gained = problem.wear_at(rates)[:, 0] * (state.time_left - midway.time_left)
        return self._solution.rates(replace(midway, exposure=state.exposure + gained))
