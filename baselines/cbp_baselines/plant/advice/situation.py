"""What all advice on one scenario shares: the problem, the time left and the monitoring."""

import math
from dataclasses import dataclass

from cbp_baselines.interval.assumptions import Monitoring, is_trusted
from cbp_baselines.theory import theory_of
from cbp_gym.envs.unwrapping import EnvLike, unwrap, warn_of_own_step
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario


@dataclass(frozen=True)
class Situation:
    """A checked request for advice. The scenario's horizon is at least `time_left`."""

    scenario: Scenario
    time_left: float
    monitoring: Monitoring

    @classmethod
    def of(cls, env: EnvLike, time_left: float, inspect_every: float | None) -> "Situation":
        unwrapped = unwrap(env)
        warn_of_own_step(unwrapped)
        scenario = unwrapped.scenario
        problem = scenario.problem
        if theory_of(problem).plan is None:
            raise InputError(_why_no_advice(scenario))
        if problem.shows_drawn_rate:
            raise InputError("With observe_base_rate the rate is known. Ask on CBP-v0, with that base_rate.")
        time_left = checks.positive("time_left", time_left)
        if time_left > problem.horizon:
            scenario = _lengthened(scenario, time_left)
        return cls(scenario, time_left, Monitoring.of(scenario, inspect_every))

    @property
    def problem(self) -> Problem:
        return self.scenario.problem

    @property
    def trusted(self) -> bool:
        return is_trusted(self.scenario)


def _why_no_advice(scenario: Scenario) -> str:
    """The cause and the remedy, for a variant whose `Theory` has no plan."""
    problem = scenario.problem
    if not problem.has_levels:
        return f"Advice needs the model of CBP-v0, and {scenario.id} is a declared system. Use solve for its policy."
    if problem.hides_level:
        return f"Advice needs the wear level, which {scenario.id} hides. Use CBP-v0."
    if problem.contexts:
        return (
            f"Advice is for one machine, and {scenario.id} draws another in each episode. Use CBP-v0, with one of "
            "env.unwrapped.contexts."
        )
    return f"There is no advice for {scenario.id}, which has no registered plan. Use solve, or ask about CBP-v0."


def _lengthened(scenario: Scenario, time_left: float) -> Scenario:
    """A horizon that nobody chose is no reason to refuse. An env's own decision times keep their spacing."""
    problem = scenario.problem
    if "horizon" not in scenario.fit.get("defaults", []):
        raise InputError(
            f"time_left is {time_left:g}, beyond the horizon of {problem.horizon:g}. Set a longer horizon."
        )
    if problem.react_to_shocks:
        return scenario.with_arguments({"horizon": time_left})
    intervals = math.ceil(time_left / problem.interval)
    horizon = max(intervals * problem.interval, time_left)
    return scenario.with_arguments({"horizon": horizon, "n_intervals": intervals})
