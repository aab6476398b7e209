"""The whole policy that a piece of advice belongs to, under the same monitoring and in the same readings."""

import math
from dataclasses import replace

import pandas as pd

from cbp_baselines.interval.assumptions import PERIODIC, outside_seen
from cbp_baselines.optimum import solve
from cbp_baselines.plant.advice.situation import Situation
from cbp_baselines.plant.gauge import Gauge
from cbp_baselines.report.policy_grid import check_table_size, policy_table, schedule_table
from cbp_baselines.solvers.outcome import Schedule
from cbp_baselines.theory import theory_of
from cbp_gym.errors import InputError


def operator_schedule(situation: Situation) -> Schedule:
    """One machine's rates at every working level and reading."""
    problem = situation.problem
    spacing = situation.monitoring.spacing
    schedule = theory_of(problem).schedule
    if schedule is None:
        raise InputError("No schedule of rates is known for this env under this monitoring.")
    if situation.monitoring.kind == PERIODIC:
        # The readings so far, back to the start of the horizon, were at the same spacing as those to come.
        earlier_readings = math.floor((problem.horizon - situation.time_left) / spacing + 1e-9)
        problem = replace(problem, horizon=situation.time_left + earlier_readings * spacing)
    return schedule(problem, spacing)


def operator_table(situation: Situation) -> pd.DataFrame:
    """The optimal rate at every level and decision time. A fitted scenario adds the wear and marks extrapolation."""
    scenario = situation.scenario
    problem = situation.problem
    # Only a schedule keeps a cap on risk when it is followed as it is listed.
    if situation.monitoring.spacing or problem.max_failure_probability is not None:
        table = pd.DataFrame(schedule_table(problem, operator_schedule(situation)))
    else:
        check_table_size(problem)
        table = pd.DataFrame(policy_table(problem, solve(problem)))
    if scenario.fit:
        gauge = Gauge.of(scenario)
        for place, name in enumerate(table.filter(like="level")):
            table.insert(place, name.replace("level", "wear"), gauge.readings(table[name]))
        table["extrapolated"] = outside_seen(scenario, table.filter(regex="^rate").to_numpy()).any(axis=1)
    return table
