"""`advise`: the rate to run now, in the scenario's units."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cbp_baselines.fleets.fixed import best_fleet_rates, fleet_outcome
from cbp_baselines.optimum import optimum_or_bound, solve
from cbp_baselines.plant.fitting import defaults_sentence
from cbp_baselines.plant.logs.lives import LogFormat, read_log
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.policies.price import PricePolicy
from cbp_baselines.report.policy_grid import policy_table
from cbp_baselines.scoring import exact
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.simulation import default_episodes, simulate
from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario
from cbp_gym.model.starts import Start
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.unknown_rate import UnknownRate


@dataclass(frozen=True)
class Advice:
    """What to run now, and what to expect up to and including the maintenance.

    `gain` is `expected_profit` less `fixed_profit`, which the best `fixed_rate` earns from this state. In a
    fleet, `rate`, `level` and `fixed_rate` are lists, and `failure_probability` is the machines' mean.
    `extrapolated` marks a rate outside those of the fitted log. `defaults` names arguments never given.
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
        return dict(files.plain(asdict(self)))


@dataclass(frozen=True)
class _Plan:
    rates: Array
    profit: float
    failure_probability: float
    fixed_rates: Array
    fixed_profit: float


def advise(
    env: EnvLike,
    *,
    wear: Any = None,
    time_left: float,
    log: Any = None,
    unit_name: str | None = None,
    **log_format: Any,
) -> Advice:
    """The optimal rate at this `wear` with `time_left` to the maintenance.

    `wear` is in the log's units for a fitted scenario and in levels otherwise; a fleet takes one a machine. For
    an unknown rate, `log` is the unit's own log, or one that holds `unit_name`. `wear` then defaults to its last
    reading. `log_format` takes `fit`'s names of columns and flags, with `wear_column` for the wear.
    """
    unwrapped = unwrap(env)
    problem, scenario = unwrapped.problem, unwrapped.scenario
    warnings: list[str] = []
    time_left = checks.positive("time_left", time_left)
    if time_left > problem.horizon:
        raise InputError(
            f"time_left is {time_left:g}, beyond the horizon of {problem.horizon:g}. Set a longer horizon."
        )
    if log is None and (unit_name is not None or log_format):
        raise InputError(
            f"{next(iter(log_format), 'unit_name')} is no argument without a log. Pass the log, or drop it."
        )
    if isinstance(problem, UnknownRate) and problem.observe_base_rate:
        raise InputError("With observe_base_rate the rate is known. Ask on CBP-v0, with that base_rate.")
    exposure = None
    if log is not None:
        if not isinstance(problem, UnknownRate):
            raise InputError(
                "A unit's log only tells an unknown base rate, and this scenario's is known. Give the wear."
            )
        last, exposure, warnings = _history(problem, scenario, log, unit_name, log_format, wear is not None)
        wear = last if wear is None else wear
    if wear is None:
        raise InputError("Give the wear, or for an unknown base rate the unit's own log.")
    size = problem.machines
    readings = checks.listed("wear", wear if checks.is_list(wear) else [wear], size, size, "readings, one a machine")
    levels = np.array([_level(scenario, reading) for reading in readings])
    remaining = problem
    if isinstance(problem, Fleet):
        plan = _plan_fleet(problem, levels, time_left, warnings)
    else:
        if isinstance(problem, UnknownRate) and log is None:
            warnings.append("Without the unit's own log, it is taken to have worn at the usual speed so far.")
        remaining = _remaining(problem, int(levels[0]), time_left, exposure)
        plan = _plan_machine(remaining)
    if (levels >= problem.failure_level).any():
        warnings.append("A machine at or past the failure limit has failed, and stays off.")
    extrapolated = bool(_outside_seen(scenario, plan.rates).any())
    if extrapolated:
        warnings.append(
            "This rate is extrapolated: the log only saw rates from {:g} to {:g}.".format(*scenario.fit["rates_seen"])
        )
    defaults = list(scenario.fit.get("defaults", []))

    def shaped(values: Array) -> Any:
        return values.tolist() if isinstance(problem, Fleet) else values.item()

    return Advice(
        rate=shaped(plan.rates),
        level=shaped(levels),
        expected_profit=plan.profit,
        failure_probability=plan.failure_probability,
        fixed_rate=shaped(plan.fixed_rates),
        fixed_profit=plan.fixed_profit,
        gain=plan.profit - plan.fixed_profit,
        posterior_mean=remaining.prior_mean if isinstance(remaining, UnknownRate) else None,
        extrapolated=extrapolated,
        defaults=defaults,
        units=dict(scenario.units),
        warnings=[*warnings, *defaults_sentence(defaults)],
    )


def _level(scenario: Scenario, wear: Any) -> int:
    """The nearest level. Rounding down instead can lose half the profit, by running one shock too far."""
    top, fit = scenario.problem.failure_level, scenario.fit
    if not fit:
        return checks.whole("wear, which counts levels here,", wear, 0, top)
    wear = max(checks.number("wear", wear, -5 * fit.get("reading_noise", 0)), 0)  # Noise can read below 0.
    return top if wear >= fit["failure_at"] else min(math.floor(wear / fit["shock_size"] + 0.5), top - 1)


def _outside_seen(scenario: Scenario, rates: Array) -> Array:
    low, high = scenario.fit.get("rates_seen", (0, math.inf))
    return np.asarray((rates > 0) & ((rates < low * (1 - 1e-9)) | (rates > high * (1 + 1e-9))))


def _history(
    problem: UnknownRate, scenario: Scenario, log: Any, name: str | None, options: dict[str, Any], wear_is_given: bool
) -> tuple[float, float, list[str]]:
    """The last reading and the exposure of the unit's current life, and warnings."""
    names = {("wear_column" if key == "wear" else key): key for key in vars(LogFormat())}
    for key in options:
        if key not in names:
            raise unknown_name("argument", key, names)
    form = LogFormat(
        **{"time_unit": scenario.units.get("time"), **{names[key]: value for key, value in options.items()}}
    )
    failure_at = scenario.fit.get("failure_at", problem.failure_level)
    read = read_log(log, form, failure_at, optional_unit=name is None and "unit" not in options)
    units = read.rows["unit"].astype(str)
    if name is None and units.nunique() > 1:
        raise InputError(f"The log holds {units.nunique():,} units. Name the one to advise with --unit-name.")
    named = units.str.casefold() == str(name).casefold()
    if name is not None and not named.any():
        raise unknown_name("unit", name, units.unique()[:30])
    rows = read.rows if name is None else read.rows[named]
    life = rows[rows["life"] == rows["life"].iloc[-1]]
    seen = life["wear"].dropna().clip(lower=0)
    if seen.empty:
        raise InputError("The unit's log has no wear reading. Add one.")
    warnings = list(read.warnings)
    if len(life) < len(rows):
        warnings.append(f"The unit is taken to have been replaced at line {life['line'].iloc[0]} of the log.")
    if not wear_is_given and seen.index[-1] != life.index[-1]:
        life = life.loc[: seen.index[-1]]
        warnings.append(f"The last reading is on line {life['line'].iloc[-1]}: the unit has run since.")
    periods = life.loc[seen.index[0] :].iloc[1:].query("elapsed > 0")
    if periods["rate"].isna().any():
        raise InputError(
            f"Line {periods['line'][periods['rate'].isna()].iloc[0]} of the log has no valid rate. Fill it in."
        )
    first, last = (
        float(reading) if scenario.fit else min(round(reading), problem.failure_level) for reading in seen.iloc[[0, -1]]
    )
    # Wear from before the first reading is taken to have come at the usual speed.
    exposure = _level(scenario, first) / problem.prior_mean + float(
        problem.wear[0](periods["rate"]) @ periods["elapsed"]
    )
    return last, exposure, warnings


def _remaining(problem: Problem, level: int, time_left: float, exposure: float | None) -> Problem:
    """What is left of one machine's problem: a new machine with fewer levels, and the posterior as its prior."""
    intervals = max(math.ceil(time_left / problem.interval - 1e-9), 1) if not problem.react_to_shocks else 200
    rest = replace(
        problem,
        failure_level=problem.failure_level - level,
        costs=problem.costs[level:],
        horizon=time_left,
        n_intervals=intervals,
    )
    if not isinstance(rest, UnknownRate):
        return rest
    exposure = level / rest.prior_mean if exposure is None else exposure
    mean = float(rest.posterior_mean(np.array(level), np.array(exposure)))
    return replace(rest, base_rates=(mean,), prior_cv=(rest.prior_shape + level) ** -0.5)


def _plan_machine(rest: Problem) -> _Plan:
    if rest.failure_level == 0:
        idle = rest.idle_revenue * rest.horizon - rest.costs[0]
        return _Plan(np.zeros(1), idle, 1.0, np.zeros(1), idle)
    policy, fixed, solution = OptimalPolicy(rest), FixedRatePolicy(rest), solve(rest)
    adapted, now = AdaptedPolicy(policy, rest), State(np.zeros((1, 1), np.int64), np.array([rest.horizon]), np.zeros(1))
    outcome = simulate(adapted, solution, 4000, 0) if exact.obstacle(rest) else exact.follow(adapted)[0]
    rates, profit = (
        (solution.rates(now), solution.value) if rest.react_to_shocks else (policy.rates(now), outcome.value)
    )
    return _Plan(rates[0], profit, outcome.failure_probability, np.array([fixed.rate]), fixed.outcome().value)


def _plan_fleet(fleet: Fleet, levels: Array, time_left: float, warnings: list[str]) -> _Plan:
    best, now = optimum_or_bound(fleet), State(levels[None], np.array([time_left]))
    solved = fleet.react_to_shocks and not best.is_bound
    policy = OptimalPolicy(fleet) if solved else PricePolicy(fleet)
    outcome = simulate(
        AdaptedPolicy(policy, fleet), best, default_episodes(fleet), 0, start=Start(tuple(levels.tolist()), time_left)
    )
    if solved:
        rates, profit = solve(fleet).rates(now), float(solve(fleet).values(now)[0])
    else:
        rates, profit = np.where(now.level < fleet.failure_level, policy.rates(now), 0.0), outcome.value
        warnings.append(
            f"This fleet has no exact solution: the rates are PricePolicy's, and the profit is ± {outcome.error:.2g}."
        )
    rest = replace(fleet, horizon=time_left)
    fixed = best_fleet_rates(rest, levels)
    return _Plan(rates[0], profit, outcome.failure_probability, fixed, fleet_outcome(rest, fixed, levels).value)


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
