"""What a reader must know before acting on advice. Each check gives its warnings as a list, which may be empty."""

from cbp_baselines.interval.assumptions import outside_seen, rates_seen
from cbp_baselines.plant.advice.outlook import Outlook
from cbp_baselines.solvers.outcome import Plan
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario
from cbp_gym.model.starts import Start

USUAL_SPEED = "Without the unit's own log, it is taken to have worn at the usual speed so far."
FAILED = "A machine at or past the failure limit has failed, and stays off."

# A risk is worth a warning where it passes the model's by both of these.
_LEAST_EXTRA_RISK = 0.01
_LEAST_RISK_RATIO = 1.25

_LARGE_RISK = 0.1
_CAP_ROUNDING = 1.01  # As a factor
_LEAST_GAIN = 1e-6  # As a share of the profit's scale
_NEAR_IN_NOISE = 2  # In standard deviations of a reading
_NEAR_IN_LEVELS = 0.5


def percent(risk: float) -> str:
    """Never 0.0% or 100.0%: a risk that is too small to show, or that no simulated episode met, is still there."""
    if risk < 0.001:
        return "under 0.1%"
    if 0.999 < risk < 1:
        return "over 99.9%"
    return f"{risk:.1%}"


def extrapolation(scenario: Scenario, rates: Array) -> list[str]:
    return [f"This rate is extrapolated: {rates_seen(scenario)}."] if outside_seen(scenario, rates).any() else []


def gamble(plan: Plan, problem: Problem) -> list[str]:
    """The optimum takes a large risk where a failure is cheap, which a reader may not expect of advice."""
    if (plan.risk_before_next_reading or 0) <= _LARGE_RISK:
        return []
    return [
        f"This rate takes a large risk before the next reading, since a failure costs only {problem.costs[-1]:,.6g} "
        "here. Check that cost."
    ]


def no_uncertainty(scenario: Scenario) -> list[str]:
    """Fits of format 1 and 2 stored their intervals, from which the error in the speed of wear does not follow."""
    if "base_rate_interval" not in scenario.fit or "uncertainty" in scenario.fit:
        return []
    return ["The risks and the remaining life leave out the fit's uncertainty, which this scenario lacks. Fit again."]


def over_cap(plan: Plan, problem: Problem) -> list[str]:
    """The plan keeps the cap at the fitted speed of wear, which may be too low."""
    cap = problem.max_failure_probability
    if cap is None or plan.failure_probability <= cap * _CAP_ROUNDING:
        return []
    return [
        "The plan keeps the cap only if the fit is exact. With the fit's uncertainty the risk is "
        f"{percent(plan.failure_probability)}, so set a lower cap or fit more units."
    ]


def fresh_cap(plan: Plan, problem: Problem) -> list[str]:
    """Each piece of advice may spend the whole cap, so a series of them can spend more."""
    if problem.max_failure_probability is None or plan.failure_probability == 0:
        return []
    return [
        "The cap is on the risk from now to the maintenance, if this plan is kept. Asking again starts a new cap, so "
        "the risks can add up to more. To keep one cap from new, follow the operator's card."
    ]


def pause(plan: Plan, problem: Problem, start: Start) -> list[str]:
    """A plan may wait for a later period between readings, such as a short last one."""
    if plan.next_reading is None or plan.rates.any():
        return []
    staying_off = problem.idle_revenue * start.time_left - sum(problem.costs[level] for level in start.levels)
    if plan.profit - staying_off <= _LEAST_GAIN * problem.profit_scale:
        return []
    return ["The stop is only for now: the profit and the risk are for running again after a later reading."]


def hidden_risk(outlook: Outlook, rate: float, next_reading: float) -> list[str]:
    """The model takes the level as exact."""
    if rate == 0 or not outlook.gauge.is_fitted:
        return []
    stated = outlook.risk(rate, next_reading)
    fuller = outlook.risk_from_true_wear(rate, next_reading)
    if fuller < max(stated + _LEAST_EXTRA_RISK, stated * _LEAST_RISK_RATIO):
        return []
    return [
        "Allowing for the reading's noise and its rounding to a level, the risk of being past the limit at the next "
        f"reading is {percent(fuller)}, where the model has {percent(stated)}. "
        "Read the wear again sooner, or run slower."
    ]


def near_limit(outlook: Outlook, rate: float) -> list[str]:
    """Continuous monitoring counts on stopping at the last level, which a gauge may not be able to tell."""
    gauge = outlook.gauge
    if rate == 0 or not gauge.is_fitted:
        return []
    worse_reading = outlook.reading + gauge.scale.direction * _NEAR_IN_NOISE * gauge.noise
    steady_left = gauge.scale.span - gauge.scale.steady(worse_reading)
    if steady_left > _NEAR_IN_LEVELS * gauge.level_size:
        return []
    return [
        f"The reading is too near the limit of {gauge.scale.failure_at:.12g} to tell from it, given its noise and its "
        "rounding to a level. The risk shown takes it as exact, and may be far too low."
    ]
