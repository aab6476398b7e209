"""The most that one known machine can earn at each probability of failure."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_baselines.optimum import solve
from cbp_baselines.progress import track_progress
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_POINTS = 25
_TOLERANCE = 1e-4  # Of the profit's scale, which no figure can show
_MARGIN = 1.15  # The front runs on to this many times the largest risk that is shown.
_LEAST_SPAN = 0.01


@dataclass(frozen=True, eq=False)
class RiskFront:
    """The optimum under each of some caps.

    Attributes:
        risks: The rising caps, from 0, shape (points,). They include `cap`.
        profits: The optimum under each, shape (points,).
        cap: The problem's own.
    """

    risks: Array
    profits: Array
    cap: float


def risk_front(problem: Problem, largest_risk: float) -> RiskFront:
    """The front of a capped problem, past both its cap and `largest_risk`. Its points crowd where it is steep."""
    cap = problem.max_failure_probability
    assert cap is not None
    span = min(_MARGIN * max(2 * cap, largest_risk, _LEAST_SPAN), 1.0)
    risks = np.union1d(span * np.linspace(0, 1, _POINTS) ** 3, [cap])
    profits = np.empty(risks.size)
    with track_progress("Tracing profit against risk", risks.size) as show:
        for number, risk in enumerate(risks.tolist()):
            capped = replace(problem, max_failure_probability=risk)
            profits[number] = solve(capped, tolerance=_TOLERANCE * problem.profit_scale).value
            show(number + 1)
    return RiskFront(risks, profits, cap)
