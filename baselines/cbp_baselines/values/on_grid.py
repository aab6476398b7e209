"""The tables of true values on the engine's grid, one for each context."""

from collections.abc import Sequence

import numpy as np

from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.known.by_context import for_each_context, rows_by_context
from cbp_baselines.values.periodic import periodic_table
from cbp_baselines.values.reacting import reacting_table
from cbp_baselines.values.table import ValueTable
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

# About how long the finest grid may take
_SECONDS_FOR_A_MACHINE = 2.0
_SECONDS_FOR_A_FLEET = 6.0
_SECONDS_FOR_ALL_CONTEXTS = 20.0


class GridRules:
    """The `StateRule` of the optimum's tables."""

    def __init__(self, tables: Sequence[ValueTable]) -> None:
        self._rules = [table.rule for table in tables if table.rule]

    def rates(self, state: State) -> Array:
        if state.context is None:
            return self._rules[0].rates(state)
        rates = np.empty(state.level.shape)
        for number, rows in rows_by_context(state.context):
            rates[rows] = self._rules[number].rates(state.select(rows))
        return rates

    def switches(self, state: State) -> Array:
        return self._rules[0].switches(state)


def value_tables(problem: Problem, adapted: AdaptedPolicy | None, gamma: float) -> list[ValueTable]:
    """With no policy they are the optimum's."""

    def solve(system: Problem, policy: AdaptedPolicy | None, seconds: float) -> ValueTable:
        if system.react_to_shocks:
            return reacting_table(system, policy, gamma, seconds)
        return periodic_table(system, policy, gamma, seconds)

    if not problem.contexts:
        return [solve(problem, adapted, _SECONDS_FOR_A_MACHINE if problem.machines == 1 else _SECONDS_FOR_A_FLEET)]
    seconds = min(_SECONDS_FOR_ALL_CONTEXTS / len(problem.contexts), _SECONDS_FOR_A_MACHINE)
    return for_each_context(
        problem,
        "Finding each context's values",
        lambda number, machine: solve(machine, adapted and adapted.in_context(number), seconds),
        bytes_of=lambda table: table.bytes,
    )
