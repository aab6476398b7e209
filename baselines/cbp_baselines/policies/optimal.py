"""The optimal policy."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_baselines.optimum import optimum_or_bound, played_optimum, solve
from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.released.theories import optimal_policy_state
from cbp_baselines.solvers.solution import Solution, StateRule
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State


class OptimalPolicy(ReferencePolicy):
    """Hold the solution's rate at the step's midpoint. With `react_to_shocks=False`, play the periodic optimum.

    Where so few decisions would lose to the best fixed rate, it plays the optimum of the env as it is stepped, or
    else that rate. Under a cap on risk, its own multiplier is set so that it keeps the cap as the env steps it.
    For a declared system it plays the optimum of the env as it is stepped, switches included, if it can be found.

    With `reading_noise` it tracks the belief about the level, and earns at least the lower end of the bracket from
    `solve`. The `state` that `predict` returns then has the `beliefs`, shape (rows, levels).

    Args:
        env: An id, a scenario file, an env or a vector env that `solve` takes.

    Raises:
        InputError: Inspection is periodic, and the problem shows a drawn base rate or is too large.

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
        self._played_optimum = played_optimum(self.problem)
        if loss := getattr(self._played_optimum, "notable_loss", 0):
            warnings.warn(
                f"This problem is large, so OptimalPolicy chooses among few rates, and may lose up to about {loss:.2g} "
                "to the best policy. With n_rates it tries all that the env allows.",
                stacklevel=2,
            )
        if self._played_optimum:
            return
        if not self.problem.react_to_shocks:
            raise InputError(
                "With react_to_shocks=False, OptimalPolicy is known only for one machine, a small fleet or a declared "
                "system. An unknown base rate must be hidden, and the states and intervals not too many. Set "
                "react_to_shocks=True, or use another reference policy."
            )
        self._solution = solve(self.problem)

    @property
    def _rule(self) -> StateRule | None:
        return self._played_optimum

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(optimal_policy_state(state))

    def _switches(self, state: State) -> Array:
        rule: Any = self._played_optimum or self._solution
        return np.asarray(rule.switches(state))

    def rates(self, state: State) -> Array:
        problem = self.problem
        if self._played_optimum:
            return self._played_optimum.rates(state)
        midway = replace(state, time_left=self._midpoint(state))
        rates = self._solution.rates(midway)
        if state.exposure is None or state.base_rate is not None:
            return rates
        # The posterior moves within the step too, by the exposure that these rates add up to its midpoint.
        added_exposure = problem.wear_at(rates)[:, 0] * (state.time_left - midway.time_left)
        return self._solution.rates(replace(midway, exposure=state.exposure + added_exposure))


class SolutionPolicy(OptimalPolicy):
    """The same for a solution that is already at hand, in an env that reacts to shocks."""

    def __init__(self, env: EnvLike, solution: Solution) -> None:
        ReferencePolicy.__init__(self, env)
        self._solution = solution


class PlayedRule(OptimalPolicy):
    """The same for a rule that is already at hand."""

    def __init__(self, env: EnvLike, rule: StateRule) -> None:
        ReferencePolicy.__init__(self, env)
        self._played_optimum = rule


def has_optimal_policy(problem: Problem) -> bool:
    """Whether `OptimalPolicy` can be had with no long wait."""
    if not problem.react_to_shocks:
        return played_optimum(problem) is not None
    return isinstance(optimum_or_bound(problem), Solution)
