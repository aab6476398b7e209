"""The policy that never changes its rate."""

from functools import lru_cache
from typing import Any

import numpy as np

from cbp_baselines.fleets.fixed import best_fleet_rates, fleet_outcome
from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.solvers.held_rate import best_machine_rate, machine_outcome
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet


@lru_cache(maxsize=16)
def _best_rates(problem: Problem) -> Array:
    if isinstance(problem, Fleet):
        return best_fleet_rates(problem, np.zeros(problem.machines, int))
    return best_machine_rate(problem)


class FixedRatePolicy(ReferencePolicy):
    """One rate throughout: by default the best, under the prior where the base rate is unknown.

    In a fleet, `rate` is one rate for all machines or a list with one a machine, and `.rate` is an array.
    """

    name = "fixed-rate"

    def __init__(self, env: EnvLike, rate: Any = None) -> None:
        super().__init__(env)
        problem, size = self.problem, self.problem.machines
        if rate is None:
            self._rates = _best_rates(problem.in_continuous_time)
            return
        given = (
            checks.listed("rate", rate, size, size, "rates, one a machine") if checks.is_list(rate) else [rate] * size
        )
        self._rates = np.array([checks.number("rate", each, 0, problem.max_rate) for each in given])
        if problem.n_rates:
            steps = self._rates * (problem.n_rates - 1) / problem.max_rate
            if np.abs(steps - np.rint(steps)).max() > 1e-6:
                raise InputError(f"rate must be one of the env's {problem.n_rates} evenly spaced rates, not {rate}.")

    @property
    def rate(self) -> Any:
        return self._rates.copy() if isinstance(self.problem, Fleet) else float(self._rates[0])

    def rates(self, state: State) -> Array:
        return np.broadcast_to(self._rates, state.level.shape)

    def outcome(self, problem: Problem | None = None) -> Outcome:
        """What these rates earn, in closed form: on `problem`, or else on the policy's own."""
        problem = problem or self.problem
        if isinstance(problem, Fleet):
            return fleet_outcome(problem, self._rates, np.zeros(problem.machines, int))
        return machine_outcome(problem, self._rates)
