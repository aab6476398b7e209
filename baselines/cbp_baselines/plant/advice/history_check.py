"""Could a unit's own log come from the fitted model? One in other units would pass for a unit that hardly wears."""

import math

import numpy as np
import pandas as pd

from cbp_baselines.interval.assumptions import rates_seen
from cbp_baselines.plant.gauge import Gauge
from cbp_baselines.solvers.rates.shock_law import failure_risk
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario

_PLAINLY = 5e-4  # The probability of so large a disagreement, on each side
_NOISE_ALLOWED = 3  # In standard deviations of the difference between two readings
_TOLERATED_FACTOR = 1.25  # between the fitted and the true speed
_FAR_RATE_FACTOR = 2
_FEWEST_STUCK = 3  # equal readings


def disagreements(scenario: Scenario, gauge: Gauge, periods: pd.DataFrame, shocks: float) -> list[str]:
    """Clauses on what plainly disagrees. In `periods`, which are rows of one life, the wear rose by `shocks` levels."""
    if not gauge.is_fitted or periods.empty or periods["rate"].isna().any():
        return []
    problem = scenario.problem
    expected = problem.base_rates[0] * problem.wear[0](periods["rate"]) * periods["elapsed"]
    allowance = 1 + _NOISE_ALLOWED * math.sqrt(2) * gauge.noise / gauge.level_size
    found = _far_rates(scenario, periods) or _odd_speed(problem, shocks, float(expected.sum()), allowance)
    return found or _stuck_gauge(problem, periods, expected, shocks)


def _far_rates(scenario: Scenario, periods: pd.DataFrame) -> list[str]:
    highest = scenario.fit.get("rates_seen", (0, math.inf))[1]
    if periods["rate"].max() > _FAR_RATE_FACTOR * max(highest, scenario.problem.max_rate):
        return [f"its rates reach {periods['rate'].max():g}, and in the fit {rates_seen(scenario)}"]
    return []


def _odd_speed(problem: Problem, shocks: float, expected: float, allowance: float) -> list[str]:
    shape = problem.prior.shape if problem.prior else None
    is_slow = _probability_of_at_most(shocks + allowance, expected / _TOLERATED_FACTOR, shape) < _PLAINLY
    is_fast = shocks > allowance + 1 and (
        _probability_of_at_most(shocks - allowance - 1, expected * _TOLERATED_FACTOR, shape) > 1 - _PLAINLY
    )
    if not (is_slow or is_fast):
        return []
    if expected == 0:
        return ["its wear rose while it stood still"]
    return [f"it wore {max(shocks, 0) / expected:.2g} times as fast as the mean unit, which the fit all but rules out"]


def _stuck_gauge(problem: Problem, periods: pd.DataFrame, expected: pd.Series, shocks: float) -> list[str]:
    """Whether the last readings stay equal for longer than the unit's own speed until then allows."""
    readings = periods["reading"].dropna()
    equal = readings[(readings == readings.iloc[-1])[::-1].cummin()] if len(readings) else readings
    if len(equal) < _FEWEST_STUCK:
        return []
    earlier = float(expected.loc[: equal.index[0]].sum())
    missed = float(expected.sum()) - earlier
    shape = None
    if problem.prior:
        shape = problem.prior.shape + max(shocks, 0)
        missed *= shape / (problem.prior.shape + earlier)
    if _probability_of_at_most(1, missed / _TOLERATED_FACTOR, shape) < _PLAINLY:
        return [f"its last {len(equal)} readings are all {equal.iloc[0]:.12g} while it runs, as from a stuck gauge"]
    return []


def _probability_of_at_most(count: float, mean: float, shape: float | None) -> float:
    return 1 - float(failure_risk(shape, np.array(max(count, 0) + 1), np.array(mean)))
