"""A list of machines with known base rates. Each is solved on its own, and the problem's figures are their means."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from cbp_baselines.engine.grid import GridRule
from cbp_baselines.progress import track_progress
from cbp_baselines.solvers.known.hjb import KnownRateSolution
from cbp_baselines.solvers.known.periodic import periodic_rule
from cbp_baselines.solvers.limits import check_affordable
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.solvers.rates.price_table import TIME_NODES, look_up_prices, tabulate
from cbp_baselines.solvers.solution import Solution, scaled_tolerance
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

T = TypeVar("T")

_FEWEST_TO_JUDGE_BY = 8
_MEMORY_MARGIN = 1.3  # For the work on the last context, and for what is built from the results
_REMEDY = "Use a smaller n_contexts, fewer levels, or for solve a larger tolerance."


def for_each_context(
    problem: Problem, label: str, work: Callable[[int, Problem], T], bytes_of: Callable[[T], int] = lambda found: 0
) -> list[T]:
    """`work` takes a context's number and its machine.

    They are taken in a shuffled order, so that the `bytes_of` the first few results tell whether all will fit.
    """
    count = len(problem.contexts)
    found = {}
    held = 0
    with track_progress(label, count) as show:
        for done, number in enumerate(np.random.default_rng(0).permutation(count).tolist(), 1):
            found[number] = work(number, problem.in_context(number))
            held += bytes_of(found[number])
            expected = held * count / max(done, min(_FEWEST_TO_JUDGE_BY, count))
            check_affordable(f"These {count:,} contexts", 0, _MEMORY_MARGIN * expected, _REMEDY)
            show(done)
    return [found[number] for number in range(count)]


def mean_outcome(outcomes: Iterable[Outcome]) -> Outcome:
    """Numerical errors may all lean one way, so their mean is the mean's error."""
    return Outcome(*np.mean([astuple(outcome) for outcome in outcomes], axis=0).tolist())


def rows_by_context(contexts: Array) -> list[tuple[int, Array]]:
    """Each number in `contexts` (rows,), with the rows that have it."""
    order = np.argsort(contexts, kind="stable")
    numbers, firsts = np.unique(contexts[order], return_index=True)
    return list(zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False))


def _by_context(state: State) -> Iterator[tuple[int, Array, State]]:
    """Each context that occurs, with its rows and their states."""
    assert state.context is not None
    for number, rows in rows_by_context(state.context):
        yield number, rows, replace(state.select(rows), context=None)


def _bytes_of(solution: KnownRateSolution) -> int:
    """With its lines in the table of shock costs, which are held twice while that is put together."""
    table = solution.trajectory.table
    return int(table.nbytes + solution.frontier.packed.nbytes + 2 * 8 * table.shape[-1] * (TIME_NODES + 1))


class ContextSolution(Solution):
    """The mean optimum over a list of contexts.

    Attributes:
        solutions: Each context's own.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem = problem
        share_of_usual = tolerance / scaled_tolerance(problem, 1.0)

        def solve_context(number: int, machine: Problem) -> KnownRateSolution:
            return KnownRateSolution(machine, min(scaled_tolerance(machine, share_of_usual), tolerance))

        self.solutions: Sequence[KnownRateSolution] = for_each_context(
            problem, "Solving the contexts", solve_context, _bytes_of
        )
        self._values = np.array([solution.value for solution in self.solutions])
        self.value = float(self._values.mean())
        self.error = float(np.mean([solution.error for solution in self.solutions]))

    def values(self, state: State) -> Array:
        values = np.empty(state.time_left.size)
        for number, rows, part in _by_context(state):
            values[rows] = self.solutions[number].values(part)
        return values

    def rates(self, state: State) -> Array:
        rates = np.empty(state.level.shape)
        for number, rows, part in _by_context(state):
            rates[rows] = self.solutions[number].rates(part)
        return rates

    def start_advantages(self, state: State) -> Array:
        return np.asarray(self._values[state.context] - self.value)

    def shock_costs(self, state: State) -> Array:
        """From one table for all contexts. It is coarser than `values`, which biases no score."""
        assert state.context is not None
        table, first_lines = self._shock_cost_table
        lines = first_lines[state.context, None] + state.level
        shares_left = state.time_left / self.problem.horizon
        return look_up_prices(table.reshape(1, -1, TIME_NODES + 1), np.zeros(1, np.int64), lines, shares_left)

    @cached_property
    def _shock_cost_table(self) -> tuple[Array, Array]:
        """A line for each level of each context in turn, and where each context's lines begin."""
        tables = [tabulate(solution.trajectory, base_rate=1.0) for solution in self.solutions]
        return np.concatenate(tables), np.cumsum([0, *map(len, tables)])


class PeriodicContextRates:
    """The best rates under periodic inspection. A context is solved when it first occurs."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._rules: dict[int, GridRule] = {}

    def rates(self, state: State) -> Array:
        rates = np.empty(state.level.shape)
        with track_progress("Solving the contexts", len(rates)) as show:
            done = 0
            for number, rows, part in _by_context(state):
                if number not in self._rules:
                    self._rules[number] = periodic_rule(self._problem.in_context(number))
                rates[rows] = self._rules[number].rates(part)
                done += rows.size
                show(done)
        return rates
