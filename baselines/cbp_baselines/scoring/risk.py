"""Whether a policy keeps a cap on risk, and what it is charged if not."""

import warnings
from dataclasses import dataclass

from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym.model.problem import Problem

_STANDARD_ERRORS = 3  # A sampled risk within this many of the cap may lie on either side.
_NOTABLE_RISK_ERROR = 0.01  # An exact risk's error, as a share of the cap
_NEGLIGIBLE_RISK_ERROR = 1e-9  # The same, as a probability


@dataclass(frozen=True)
class Verdict:
    """A policy's risk against the cap.

    Attributes:
        feasible: Whether it keeps the cap, or None without one.
        charged_risk: The risk that its regret is charged for.
        charge_error: The error of that charge.
    """

    feasible: bool | None
    charged_risk: float
    charge_error: float = 0.0


def risk_charge(problem: Problem, failure_probability: float | None) -> float:
    """The multiplier, for each unit of probability over the cap. With less, breaking it could beat the optimum."""
    cap = problem.max_failure_probability
    if cap is None:
        return 0.0
    if failure_probability is None:
        raise TypeError("Under max_failure_probability, a profit needs its failure_probability to be scored.")
    return _multiplier(problem) * max(failure_probability - cap, 0.0)


def judge_risk(problem: Problem, outcome: Outcome, is_sampled: bool) -> Verdict:
    """An exact risk keeps the cap if it does so to within its numerical error. Warns if that is uncertain."""
    cap = problem.max_failure_probability
    risk = outcome.failure_probability
    if cap is None:
        return Verdict(None, risk)
    margin = _STANDARD_ERRORS * outcome.risk_error if is_sampled else outcome.risk_error
    may_break_cap = min(risk + margin, 1.0) > cap
    is_notable = is_sampled or margin > max(_NOTABLE_RISK_ERROR * cap, _NEGLIGIBLE_RISK_ERROR)
    if may_break_cap and risk - margin <= cap and is_notable:
        remedy = "More episodes narrow that." if is_sampled else 'Compare method="simulation".'
        warnings.warn(
            f"The risk is {risk:.4g} ± {outcome.risk_error:.2g}, which is too near the cap of {cap:g} to tell whether "
            f"this policy is feasible. {remedy}",
            stacklevel=4,
        )
    feasible = risk <= (cap if is_sampled else cap + margin)
    charge_error = 0.0
    if may_break_cap and (is_notable or not feasible):
        charge_error = _multiplier(problem) * outcome.risk_error
    return Verdict(feasible, min(risk, cap) if feasible else risk, charge_error)


def _multiplier(problem: Problem) -> float:
    multiplier = optimum_or_bound(problem).multiplier
    assert multiplier is not None
    return multiplier
