"""`advise`: the rate to run now, in the scenario's units."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.optimum import solve
from cbp_baselines.plant.fitting import defaults_sentence
from cbp_baselines.plant.unit_history import level_of, read_history
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.report.policy_grid import policy_table
from cbp_baselines.theory import theory_of
from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario
from cbp_gym.model.starts import Start
from cbp_gym.model.state import State


@dataclass(frozen=True)
class Advice:
    """What to run now, and what to expect up to and including the maintenance, as `advise` returns it.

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
    **log_format: Any,
) -> Advice:
    """Give the optimal rate for a machine as it is now.

    Args:
        env: An id, a scenario file, a fit's `scenario` or an env.
        wear: In the log's units for a fitted scenario, and in levels otherwise. A fleet takes a list with one a
            machine. With a `log`, the default is its last reading.
        time_left: The time to the maintenance.
        log: For an unknown base rate, the unit's own log, as `fit` takes it. It sets the posterior.
        unit_name: The unit to advise, in a log of several.
        **log_format: `fit`'s arguments for reading the log, with `wear_column` in place of its `wear`.

    Returns:
        The rate, with its expected profit, its risk and its gain over the best fixed rate.

    Raises:
        InputError: The state lies outside the scenario, or the log cannot be read.

    Example:
        >>> advice = advise("CBP-v0", wear=6, time_left=9)
        >>> round(advice.rate, 2), round(advice.expected_profit, 2)
        (0.49, 5.13)
    """
    unwrapped = unwrap(env)
    problem = unwrapped.problem
    scenario = unwrapped.scenario
    make_plan = theory_of(problem).plan
    if make_plan is None:
        raise InputError(f"The Theory of {type(problem).__name__} has no plan, which advise needs. Use solve.")
    time_left = checks.positive("time_left", time_left)
    _check_request(problem, time_left, log, unit_name, log_format)

    warnings: list[str] = []
    exposure = 0.0
    if log is not None:
        history = read_history(scenario, log, unit_name, log_format, wear_is_given=wear is not None)
        wear = history.last_reading if wear is None else wear
        exposure = history.exposure
        warnings += history.warnings
    levels = _levels(scenario, wear)
    if log is None and problem.prior:
        exposure = float(problem.prior.usual_exposure(levels[0]))
        warnings.append("Without the unit's own log, it is taken to have worn at the usual speed so far.")

    plan = make_plan(problem, Start(levels, time_left, exposure))
    warnings += plan.warnings
    if max(levels) >= problem.failure_level:
        warnings.append("A machine at or past the failure limit has failed, and stays off.")
    extrapolated = bool(_outside_seen(scenario, plan.rates).any())
    if extrapolated:
        low, high = scenario.fit["rates_seen"]
        warnings.append(f"This rate is extrapolated: the log only saw rates from {low:g} to {high:g}.")
    defaults = list(scenario.fit.get("defaults", []))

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
        extrapolated=extrapolated,
        defaults=defaults,
        units=dict(scenario.units),
        warnings=[*warnings, *defaults_sentence(defaults)],
    )


def _check_request(
    problem: Problem, time_left: float, log: Any, unit_name: str | None, log_format: dict[str, Any]
) -> None:
    if time_left > problem.horizon:
        raise InputError(
            f"time_left is {time_left:g}, beyond the horizon of {problem.horizon:g}. Set a longer horizon."
        )
    if log is None and (unit_name is not None or log_format):
        name = next(iter(log_format), "unit_name")
        raise InputError(f"{name} is no argument without a log. Pass the log, or drop it.")
    if problem.shows_drawn_rate:
        raise InputError("With observe_base_rate the rate is known. Ask on CBP-v0, with that base_rate.")
    if log is not None and problem.prior is None:
        raise InputError("A unit's log only tells an unknown base rate, and this scenario's is known. Give the wear.")


def _levels(scenario: Scenario, wear: Any) -> tuple[int, ...]:
    if wear is None:
        raise InputError("Give the wear, or for an unknown base rate the unit's own log.")
    machines = scenario.problem.machines
    given = wear if checks.is_list(wear) else [wear]
    readings = checks.listed("wear", given, machines, machines, "readings, one a machine")
    return tuple(level_of(scenario, reading) for reading in readings)


def _outside_seen(scenario: Scenario, rates: Array) -> Array:
    """Which rates the fitted log says nothing about. Stopping is always allowed."""
    low, high = scenario.fit.get("rates_seen", (0, math.inf))
    return np.asarray((rates > 0) & ((rates < low * (1 - 1e-9)) | (rates > high * (1 + 1e-9))))


def operator_table(scenario: Scenario) -> pd.DataFrame:
    """The optimal rate at every level and decision time. A fitted scenario adds the wear and marks extrapolation."""
    problem = scenario.problem
    table = pd.DataFrame(policy_table(problem, solve(problem)))
    if not problem.react_to_shocks:
        state = State(table.filter(like="level").to_numpy(), table["time_left"].to_numpy())
        table = table.assign(rate=OptimalPolicy(problem).rates(state)[:, 0]).drop(columns="value")
    if scenario.fit:
        for place, name in enumerate(table.filter(like="level")):
            table.insert(place, name.replace("level", "wear"), table[name] * scenario.fit["shock_size"])
        table["extrapolated"] = _outside_seen(scenario, table.filter(regex="^rate").to_numpy()).any(axis=1)
    return table
