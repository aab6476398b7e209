"""What advice and the best interval rest on: how often the wear is seen, and what the fit saw and warned of."""

import math
from dataclasses import dataclass

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.model import checks
from cbp_gym.model.scenario import Scenario

CONTINUOUS = "continuous"
PERIODIC = "periodic"
DECISION_TIMES = "decision times"


@dataclass(frozen=True)
class Monitoring:
    """When the wear is read.

    Attributes:
        kind: `CONTINUOUS`; `PERIODIC`, for a reading now and then one at each `spacing`; or `DECISION_TIMES`, for
            those of an env with `react_to_shocks=False`, which count back from the maintenance.
        spacing: The time between two readings, or 0 under continuous monitoring.
    """

    kind: str
    spacing: float

    @classmethod
    def of(cls, scenario: Scenario, inspect_every: float | None) -> "Monitoring":
        """What was asked for; or else the env's own decision times; or else what the scenario says."""
        problem = scenario.problem
        if inspect_every is None and not problem.react_to_shocks:
            return cls(DECISION_TIMES, problem.interval)
        if inspect_every is None:
            inspect_every = scenario.inspect_every or 0
        spacing = checks.number("inspect_every", inspect_every)
        return cls(PERIODIC if spacing else CONTINUOUS, spacing)

    def sentence(self, time_unit: str | None) -> str:
        spacing = f"{self.spacing:.6g} {time_unit or ''}".rstrip()
        if self.kind == CONTINUOUS:
            return "Monitoring: continuous. This assumes that the wear is known, and the rate can change, at all times."
        if self.kind == PERIODIC:
            return f"Monitoring: a reading every {spacing}, with the rate held in between."
        return f"Monitoring: at the env's decision times, every {spacing}, with the rate held in between."


def is_trusted(scenario: Scenario) -> bool:
    return bool(scenario.fit.get("trusted", True)) and not _levels_disagree(scenario)


def stored_warnings(scenario: Scenario) -> list[str]:
    """What the fit warned of. Where it is not trusted, the first says so."""
    warnings = list(scenario.fit.get("warnings", []))
    if not warnings and not scenario.fit.get("trusted", True):
        warnings = ["Do not trust this fit: the scenario marks it as not trusted."]
    return _levels_disagree(scenario) + warnings


def _levels_disagree(scenario: Scenario) -> list[str]:
    """The solvers fail a machine at `failure_level`, and readings at `failure_at`. An edit can set those apart."""
    fit = scenario.fit
    if not fit:
        return []
    levels = abs(fit["failure_at"] - fit.get("new_at", 0)) / fit["shock_size"]
    if abs(levels - scenario.problem.failure_level) <= 1:
        return []
    return [
        f"Do not trust this scenario: its limit of {fit['failure_at']:g} lies {levels:.0f} levels from new, but "
        f"failure_level is {scenario.problem.failure_level}. To move the limit, fit again with --failure-at."
    ]


def outside_seen(scenario: Scenario, rates: Array) -> Array:
    """Which rates the fitted log says nothing about. Stopping is always allowed."""
    low, high = scenario.fit.get("rates_seen", (0, math.inf))
    return np.asarray((rates > 0) & ((rates < low * (1 - 1e-9)) | (rates > high * (1 + 1e-9))))


def rates_seen(scenario: Scenario) -> str:
    low, high = scenario.fit["rates_seen"]
    return f"the log only saw rate {low:g}" if low == high else f"the log only saw rates from {low:g} to {high:g}"
