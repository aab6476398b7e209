"""The optimal policy."""

from dataclasses import replace

import numpy as np

from cbp_baselines.optimum import optimum_or_bound, periodic_optimum, solve
from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.solvers.solution import Solution, StateRule
from cbp_baselines.theory import theory_of
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.state import State


class OptimalPolicy(ReferencePolicy):
    """Hold the solution's rate at the step's midpoint. With `react_to_shocks=False`, play the periodic optimum.

    Under a cap on risk, its own multiplier is set so that it keeps the cap as the env steps it.

    Args:
        env: An id, a scenario file, an env or a vector env that `solve` takes.

    Raises:
        InputError: Inspection is periodic, and the problem is a fleet, shows a drawn base rate or is too large.

    Example:
        >>> import cbp_gym
        >>> env = cbp_gym.make("CBP-v0")
        >>> observation, info = env.reset(seed=0)
        >>> action, _ = OptimalPolicy(env).predict(observation)
        >>> round(env.step(action)[4]["rate"], 2)
        0.73
    """

    name = "optimal"
    _played_optimum: StateRule | None = None

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        played_optimum = theory_of(self.problem).played_optimum
        if played_optimum:
            self._played_optimum = played_optimum(replace(self.problem, random_start=0.0))
            return
        if self.problem.react_to_shocks:
            self._solution = solve(self.problem)
            return
        periodic_rates = theory_of(self.problem).periodic_rates
        self._periodic_optimum = periodic_optimum(self.problem)
        if periodic_rates:
            self._periodic_rates = periodic_rates(self.problem)
        elif self._periodic_optimum is None:
            raise InputError(
                "With react_to_shocks=False, OptimalPolicy is known only for one machine. An unknown base rate must "
                "be hidden, and its levels and intervals not too many. Set react_to_shocks=True, or use another "
                "reference policy."
            )

    def rates(self, state: State) -> Array:
        problem = self.problem
        if self._played_optimum:
            return self._played_optimum.rates(state)
        if not problem.react_to_shocks:
            return self._periodic_rates_at(state)
        midway = replace(state, time_left=self._midpoint(state))
        rates = self._solution.rates(midway)
        if state.exposure is None or state.base_rate is not None:
            return rates
        # The posterior moves within the step too, by the exposure that these rates add up to its midpoint.
        added_exposure = problem.wear_at(rates)[:, 0] * (state.time_left - midway.time_left)
        return self._solution.rates(replace(midway, exposure=state.exposure + added_exposure))

    def _periodic_rates_at(self, state: State) -> Array:
        if self._periodic_optimum:
            return self._periodic_optimum.rates(state)
        later = later_intervals(state.time_left, self.problem.interval).astype(np.int64)
        return np.asarray(self._periodic_rates[later[:, None], state.level])


class SolutionPolicy(OptimalPolicy):
    """The same for a solution that is already at hand, in an env that reacts to shocks."""

    def __init__(self, env: EnvLike, solution: Solution) -> None:
        ReferencePolicy.__init__(self, env)
        self._solution = solution


def has_optimal_policy(problem: Problem) -> bool:
    """Whether `OptimalPolicy` can be had with no long wait."""
    theory = theory_of(problem)
    if not (problem.react_to_shocks or theory.periodic_rates or theory.played_optimum):
        return periodic_optimum(problem) is not None
    return isinstance(optimum_or_bound(problem), Solution)
