"""`advise`: the rate to run now, in the scenario's units."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from cbp_baselines.interval.assumptions import CONTINUOUS, DECISION_TIMES, outside_seen, stored_warnings
from cbp_baselines.plant.advice import advice_warnings, risks
from cbp_baselines.plant.advice.outlook import Outlook
from cbp_baselines.plant.advice.situation import Situation
from cbp_baselines.plant.advice.unit_history import History, history_of, read_plant_log, rows_of_unit
from cbp_baselines.plant.fitting.pipeline import defaults_sentence
from cbp_baselines.plant.gauge import Gauge
from cbp_baselines.plant.logs.lives import Log
from cbp_baselines.plant.uncertainty import Uncertainty
from cbp_baselines.solvers.outcome import Plan
from cbp_baselines.theory import theory_of
from cbp_gym import files
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start


@dataclass(frozen=True)
class Advice:
    """What to run now, and what to expect up to and including the maintenance, as `advise` returns it.

    For a fitted scenario, the risks and the remaining life include what the fit leaves unknown.

    Attributes:
        rate: The production rate to run now. In a fleet, a list with one a machine.
        level: The wear level that the reading maps to. In a fleet, a list.
        expected_profit: From now on, under the optimal policy.
        failure_probability: The risk of a failure before the maintenance. In a fleet, the machines' mean.
        fixed_rate: The best rate to hold from now on. In a fleet, a list.
        fixed_profit: What that would earn.
        gain: `expected_profit − fixed_profit`.
        posterior_mean: The estimate of an unknown base rate, or None.
        extrapolated: Whether the rate lies outside those of the fitted log.
        defaults: The arguments that the advice rests on, and that were never given.
        units: The scenario's names for time, wear and money.
        warnings: What to know before acting on it.
        trusted: False where the fit has not earned trust, or the unit's log disagrees. The first warning says why.
        monitoring: "continuous", "periodic", or "decision times" for those of an env with `react_to_shocks=False`.
        inspect_every: The time between two readings, or 0 under continuous monitoring.
        reading: The wear that the advice is for. In a fleet, a list.
        has_failed: Whether that is at or past the limit. In a fleet, a list.
        next_reading: The time to the next reading, or to the maintenance if that comes first. None if continuous.
        risk_before_next_reading: The risk of a failure by then, at the advised rate. None if continuous.
        risk_at_max_rate: That risk for one machine at `max_rate`, or None.
        remaining_life: The times by which 10%, 50% and 90% of such machines fail, if they hold the advised rate. None
            for a stopped machine. In a fleet, a list with one such entry a machine.
        gain_over_alarm: The gain over the best fixed rate that stops at the best alarm level, or None in a fleet.
        alarm_rate: That rate.
        alarm_reading: The reading from which that alarm stops the machine. None if it is best never to stop.
        guesses: What was guessed about the log.
        max_failure_probability: The cap on `failure_probability`, or None. The fixed rate and the alarm keep it too.

    Example:
        >>> advice = advise("CBP-Fleet-v0", wear=[10, 3], time_left=4)
        >>> advice.rate
        [0.0, 1.0]
        >>> advice.warnings
        ['A machine at or past the failure limit has failed, and stays off.']
    """

    rate: Any
    level: Any
    expected_profit: float
    failure_probability: float
    fixed_rate: Any
    fixed_profit: float
    gain: float
    posterior_mean: float | None
    extrapolated: bool
    defaults: list[str]
    units: dict[str, str]
    warnings: list[str]
    trusted: bool = True
    monitoring: str = CONTINUOUS
    inspect_every: float = 0.0
    reading: Any = None
    has_failed: Any = False
    next_reading: float | None = None
    risk_before_next_reading: float | None = None
    risk_at_max_rate: float | None = None
    remaining_life: Any = None
    gain_over_alarm: float | None = None
    alarm_rate: float | None = None
    alarm_reading: float | None = None
    guesses: list[str] = field(default_factory=list)
    max_failure_probability: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields in JSON's types."""
        return dict(files.plain(asdict(self)))


def advise(
    env: EnvLike,
    *,
    wear: Any = None,
    time_left: float,
    log: Any = None,
    unit_name: str | None = None,
    inspect_every: float | None = None,
    **log_format: Any,
) -> Advice:
    """Give the optimal rate for a machine as it is now.

    A `max_failure_probability` caps the risk from now to the maintenance, whatever risk was run before.

    Args:
        env: An id, a scenario file, a fit's `scenario` or an env.
        wear: In the log's units for a fitted scenario, and in levels otherwise. A fleet takes a list with one a
            machine. With a `log`, the default is its last reading.
        time_left: The time to the maintenance.
        log: The unit's own log, as `fit` takes it. For an unknown base rate, it sets the posterior.
        unit_name: The unit to advise, in a log of several.
        inspect_every: The time between readings, of which one is taken now. 0 means continuous monitoring. By default
            an env with `react_to_shocks=False` keeps its decision times, and any other takes the scenario's value,
            or 0 where it has none.
        **log_format: `fit`'s arguments for reading the log, with `wear_column` in place of its `wear`. They override
            those that the fit stored.

    Returns:
        The rate, with its expected profit, its risks, the remaining life and the gains over simpler rules.

    Raises:
        InputError: The state lies outside the scenario, or the log cannot be read.

    Example:
        >>> advice = advise("CBP-v0", wear=6, time_left=9)
        >>> round(advice.rate, 2), round(advice.expected_profit, 2)
        (0.49, 5.13)
        >>> advise("CBP-v0", wear=6, time_left=9, inspect_every=3).next_reading
        3.0
    """
    situation = Situation.of(env, time_left, inspect_every)
    scenario = situation.scenario
    if log is None:
        if unit_name is not None or log_format:
            name = next(iter(log_format), "unit_name")
            raise InputError(f"{name} is no argument without a log. Pass the log, or drop it.")
        return advice_for(situation, _given_readings(situation, wear))
    plant_log = read_plant_log(scenario, log, log_format, unit_is_named=unit_name is not None)
    later_reading = None if wear is None else _given_readings(situation, wear)[0]
    history = history_of(scenario, rows_of_unit(plant_log.rows, unit_name), later_reading)
    return advice_for(situation, [history.last_reading if later_reading is None else later_reading], history, plant_log)


def _given_readings(situation: Situation, wear: Any) -> list[float]:
    if wear is None:
        raise InputError("Give the wear, or the unit's own log.")
    machines = situation.problem.machines
    given = wear if checks.is_list(wear) else [wear]
    readings = checks.listed("wear", given, machines, machines, "readings, one a machine")
    return list(map(Gauge.of(situation.scenario).checked, readings))


def advice_for(
    situation: Situation, readings: Sequence[float], history: History | None = None, log: Log | None = None
) -> Advice:
    """`readings` has one a machine. A `history` comes with the `log` that it is from."""
    scenario = situation.scenario
    gauge = Gauge.of(scenario)
    problem = _after_repairs(situation.problem, history.repaired_shocks if history else 0)
    levels = tuple(map(gauge.level, readings))
    start = Start(levels, situation.time_left, _exposure(problem, levels[0], history))
    plan = _plan(problem, start, situation)
    uncertainty = Uncertainty.of(scenario.fit)

    def outlook_of(machine: int) -> Outlook:
        if gauge.is_fitted:
            speed = risks.fitted_speed(situation.problem, machine, uncertainty, history)
        else:
            speed = risks.planned_speed(problem, machine, start)
        return Outlook(gauge, readings[machine], problem.wear[machine], speed, uncertainty)

    outlooks = [outlook_of(machine) for machine in range(problem.machines)]
    if gauge.is_fitted:
        plan = risks.with_fit_risks(plan, outlooks, risks.planned_speed(problem, 0, start))
    defaults = list(scenario.fit.get("defaults", []))
    distrust = [history.distrust] if history and history.distrust else []
    warnings = [
        *distrust,
        *stored_warnings(scenario),
        *(log.warnings if log else []),
        *_warnings(situation, start, plan, outlooks, history),
        *defaults_sentence(defaults),
    ]
    lives = [outlook.remaining_life(rate) for outlook, rate in zip(outlooks, plan.rates, strict=True)]
    risk_at_max_rate = None
    if plan.next_reading is not None and not problem.machine_shape:
        risk_at_max_rate = outlooks[0].risk(problem.max_rate, plan.next_reading)

    def per_machine(values: Any) -> Any:
        return np.reshape(values, problem.machine_shape).tolist()

    return Advice(
        rate=per_machine(plan.rates),
        level=per_machine(levels),
        expected_profit=plan.profit,
        failure_probability=plan.failure_probability,
        fixed_rate=per_machine(plan.fixed_rates),
        fixed_profit=plan.fixed_profit,
        gain=plan.profit - plan.fixed_profit,
        posterior_mean=plan.posterior_mean,
        extrapolated=bool(outside_seen(scenario, plan.rates).any()),
        defaults=defaults,
        units=dict(scenario.units),
        warnings=list(dict.fromkeys(warnings)),
        trusted=situation.trusted and not distrust,
        monitoring=situation.monitoring.kind,
        inspect_every=situation.monitoring.spacing,
        reading=per_machine(readings),
        has_failed=per_machine([outlook.levels_left == 0 for outlook in outlooks]),
        next_reading=plan.next_reading,
        risk_before_next_reading=plan.risk_before_next_reading,
        risk_at_max_rate=risk_at_max_rate,
        remaining_life=lives if problem.machine_shape else lives[0],
        gain_over_alarm=None if plan.alarm_profit is None else plan.profit - plan.alarm_profit,
        alarm_rate=plan.alarm_rate,
        alarm_reading=_alarm_reading(gauge, plan.alarm_level),
        guesses=list(log.guesses) if log else [],
        max_failure_probability=problem.max_failure_probability,
    )


def _after_repairs(problem: Problem, repaired_shocks: float) -> Problem:
    """The posterior counts the level's shocks. Those that a repair removed are added to the prior's shape instead."""
    if problem.prior is None or repaired_shocks == 0:
        return problem
    shape = problem.prior.shape + repaired_shocks
    return problem.parse({**problem.to_arguments(), "prior_mean": shape / problem.prior.rate, "prior_cv": shape**-0.5})


def _exposure(problem: Problem, level: int, history: History | None) -> float:
    if history:
        return history.exposure
    return float(problem.prior.usual_exposure(level)) if problem.prior else 0.0


def _plan(problem: Problem, start: Start, situation: Situation) -> Plan:
    make_plan = theory_of(problem).plan
    assert make_plan is not None
    monitoring = situation.monitoring
    is_own = monitoring.kind == (CONTINUOUS if problem.react_to_shocks else DECISION_TIMES)
    if is_own:
        return make_plan(problem, start)
    return make_plan(problem, start, monitoring.spacing)


def _warnings(
    situation: Situation, start: Start, plan: Plan, outlooks: list[Outlook], history: History | None
) -> list[str]:
    """Those that belong to this state."""
    warnings = list(history.warnings) if history else []
    if situation.problem.prior and not history:
        warnings.append(advice_warnings.USUAL_SPEED)
    warnings += advice_warnings.no_uncertainty(situation.scenario)
    warnings += plan.warnings
    for outlook, rate in zip(outlooks, plan.rates, strict=True):
        if outlook.levels_left == 0:
            warnings.append(advice_warnings.FAILED)
        elif plan.next_reading is None:
            warnings += advice_warnings.near_limit(outlook, rate)
        else:
            warnings += advice_warnings.hidden_risk(outlook, rate, plan.next_reading)
    if all(outlook.levels_left for outlook in outlooks):
        warnings += advice_warnings.over_cap(plan, situation.problem)
        warnings += advice_warnings.fresh_cap(plan, situation.problem)
        warnings += advice_warnings.gamble(plan, situation.problem)
        warnings += advice_warnings.pause(plan, situation.problem, start)
    return warnings + advice_warnings.extrapolation(situation.scenario, plan.rates)


def _alarm_reading(gauge: Gauge, alarm_level: int | None) -> float | None:
    if alarm_level is None or alarm_level >= gauge.failure_level:
        return None
    return float(gauge.first_readings(alarm_level))
