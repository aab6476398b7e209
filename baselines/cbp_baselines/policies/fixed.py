"""The policy that never changes its rate."""

from typing import Any

import numpy as np

from cbp_baselines.optimum import best_fixed_rates
from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.theory import theory_of
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State


class FixedRatePolicy(ReferencePolicy):
    """Hold one rate a machine throughout.

    With a `lead_time` it also orders at the best level for those rates, until the best last time. In a fleet, an order
    takes along any machine past a second level. With `reading_noise` it goes by the last reading. A declared
    system's own switches stay off.

    Args:
        env: An id, a scenario file, an env or a vector env.
        rate: The rate of every machine, or in a fleet a list with one a machine. By default the best, under the
            prior where the base rate is unknown, and each context's own in a list of those. Under a cap on risk,
            the best that keeps it.

    Example:
        >>> policy = FixedRatePolicy("CBP-v0")
        >>> round(policy.rate, 4), round(policy.outcome().value, 4)
        (0.6453, 10.4487)
    """

    name = "fixed-rate"

    def __init__(self, env: EnvLike, rate: Any = None) -> None:
        super().__init__(env)
        self._rates = best_fixed_rates(self.problem).rates if rate is None else _checked_rates(self.problem, rate)
        if self.problem.n_switches and (rule_for := theory_of(self.problem).fixed_rate_switches):
            self._rule = rule_for(self.problem, self._rates)

    @property
    def _by_context(self) -> bool:
        return self._rates.ndim == 2

    @property
    def rate(self) -> Any:
        """The rate as a number; in a fleet, an array of shape (machines,). The best ones for contexts: (contexts,)."""
        if self._by_context:
            return self._rates[:, 0].copy()
        return self._rates.copy() if self.problem.machine_shape else float(self._rates[0])

    def rates(self, state: State) -> Array:
        rates = self._rates[state.context] if self._by_context else self._rates
        return np.broadcast_to(rates, (state.time_left.size, self.problem.machines))

    def _switches(self, state: State) -> Array:
        return np.asarray(self._rule.switches(state)) if self._rule else super()._switches(state)

    def outcome(self, problem: Problem | None = None) -> Outcome:
        """What these rates earn, in closed form.

        Args:
            problem: The problem to hold them on, by default the policy's own.

        Returns:
            The expected `value`, `revenue`, `cost` and `failure_probability`, and the numerical `error`.
        """
        problem = problem or self.problem
        fixed_rate_score = theory_of(problem).fixed_rate_score
        if fixed_rate_score is None:
            raise InputError("No closed form for fixed rates is registered for this env. Use evaluate.")
        if not self._has_best_switches_for(problem):
            raise InputError("This FixedRatePolicy's orders were chosen for other arguments. Use evaluate.")
        return fixed_rate_score(problem, self._rates_on(problem))

    def _has_best_switches_for(self, problem: Problem) -> bool:
        """Which the closed form assumes."""
        if self._rule is None:
            return not (problem.n_switches and theory_of(problem).fixed_rate_switches)
        return problem.in_continuous_time == self.problem.in_continuous_time

    def _rates_on(self, problem: Problem) -> Array:
        if not self._by_context or problem.contexts == self.problem.contexts:
            return self._rates
        own_numbers = {context: number for number, context in enumerate(self.problem.contexts)}
        if not (problem.contexts and set(problem.contexts) <= set(own_numbers)):
            raise InputError("This FixedRatePolicy was built for other contexts. Build the policy on this env.")
        return self._rates[[own_numbers[context] for context in problem.contexts]]

    def _act(self, observations: Array, memory: Any, episode_start: Any) -> tuple[Array, Any]:
        if self._by_context or self._rule:
            return super()._act(observations, memory, episode_start)
        # These rates need no state, so they can be held where the observation hides it.
        unknown = self.problem.first_state(np.full(len(observations), self.problem.horizon))
        return self._decide(self.problem.sensor.decode(observations) or unknown, memory, episode_start)

    def _held_rates(self, problem: Problem) -> Array | None:
        is_plain = type(self) is FixedRatePolicy  # A subclass may act otherwise.
        return self._rates_on(problem) if is_plain and self._has_best_switches_for(problem) else None


def _checked_rates(problem: Problem, rate: Any) -> Array:
    machines = problem.machines
    if checks.is_list(rate):
        given = checks.listed("rate", rate, machines, machines, "rates, one a machine")
    else:
        given = [rate] * machines
    rates = np.array([checks.number("rate", each, 0, problem.max_rate) for each in given])
    if problem.n_rates:
        indices = rates * (problem.n_rates - 1) / problem.max_rate
        if np.abs(indices - np.rint(indices)).max() > 1e-6:
            raise InputError(f"rate must be one of the env's {problem.n_rates} evenly spaced rates, not {rate}.")
    return rates
