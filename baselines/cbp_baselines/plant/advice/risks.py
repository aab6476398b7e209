"""A plan's risks, with what its model takes as known and the fit does not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cbp_baselines.plant.advice.outlook import Outlook
from cbp_baselines.plant.advice.schedule_risk import schedule_risk
from cbp_baselines.plant.advice.unit_history import History
from cbp_baselines.plant.lifetimes import Lifetimes
from cbp_baselines.plant.uncertainty import Uncertainty
from cbp_baselines.solvers.outcome import Plan
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start


def planned_speed(problem: Problem, machine: int, start: Start) -> Lifetimes:
    """The base rate as the plan takes it: exact, or the posterior."""
    prior = problem.prior
    if prior is None:
        return Lifetimes(problem.base_rates[machine], 0.0)
    level = start.levels[machine]
    return Lifetimes(float(prior.posterior_mean(level, start.exposure)), 1 / (prior.shape + level))


def fitted_speed(problem: Problem, machine: int, uncertainty: Uncertainty, history: History | None) -> Lifetimes:
    """The base rate as far as a fit knows it. A unit's wear tells nothing of it without the log of how it came."""
    prior = problem.prior
    if prior is None:
        return uncertainty.of_speed(problem.base_rates[machine], 0.0, shocks=0, exposure=0)
    shocks, exposure = (history.shocks_seen, history.exposure_seen) if history else (0, 0.0)
    return uncertainty.of_speed(prior.mean, prior.cv, shocks, exposure)


def with_fit_risks(plan: Plan, outlooks: Sequence[Outlook], planned: Lifetimes) -> Plan:
    """The plan with the risks that its rates have under the `outlooks`. `planned` is the first's `planned_speed`."""
    risk = plan.failure_probability
    if plan.schedule:
        # An unknown rate's plan learns as it goes, and its schedule does not. So only the difference is taken.
        outlook = outlooks[0]
        schedule = plan.schedule()
        fitted = outlook.lifetimes(plan.rates.item() or schedule.rates.max())
        is_continuous = plan.next_reading is None
        under_fit = schedule_risk(schedule, outlook.wear, fitted, is_continuous)
        as_planned = schedule_risk(schedule, outlook.wear, planned, is_continuous)
        risk = float(np.clip(risk + under_fit - as_planned, 0, 1))
    if plan.next_reading is None:
        return replace(plan, failure_probability=risk)
    next_risks = [outlook.risk(rate, plan.next_reading) for outlook, rate in zip(outlooks, plan.rates, strict=True)]
    next_risk = float(np.mean(next_risks))
    return replace(plan, failure_probability=max(risk, next_risk), risk_before_next_reading=next_risk)
