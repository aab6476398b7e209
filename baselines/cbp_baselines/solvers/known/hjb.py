"""One machine with a known base rate: `∂J(x)/∂t = max_s [r(s) − p·f(s)]`, with `p = λ·(J(x) − J(x+1))`."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cbp_baselines.solvers.numerics.integrator import Trajectory, integrate, integrate_within
from cbp_baselines.solvers.rates.wear_price import Frontier, machine_frontier, to_best_profits
from cbp_baselines.solvers.solution import Solution
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import compiled, without_refcounts
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_TOLERANCE_SHARE = 0.95  # The integrator's part of the tolerance. The frontier spends the rest.
_SECONDS_A_LEVEL = 20e-9  # In one evaluation of the right-hand side, at the slower kinds of frontier


class _Machine(NamedTuple):
    frontier: Array  # Packed
    base_rate: float
    idle_revenue: float
    output_prices: Array  # (pieces,), the factor on the revenue in each piece of the time left
    failure_charge: float  # Added to the cost of the last shock. No value holds it, so it may be of any size.


@without_refcounts
def _rhs(machine: _Machine, piece: int, values: Array, out: Array) -> None:
    """Write `∂J/∂t` to `out`. It and `values` have shape (levels,)."""
    failure_level = values.size - 1
    output_price = machine.output_prices[piece]
    # At a price of output μ, max_s(μ·r − p·f) = μ·max_s(r − (p/μ)·f). So `out` first holds p/μ.
    scaled_base_rate = machine.base_rate / output_price
    for level in range(failure_level):
        out[level] = scaled_base_rate * (values[level] - values[level + 1])
    out[failure_level - 1] += scaled_base_rate * machine.failure_charge
    to_best_profits(machine.frontier, out, failure_level, output_price)
    out[failure_level] = output_price * machine.idle_revenue


@compiled
def _take_steps(
    frontier: Array,
    base_rate: float,
    idle_revenue: float,
    output_prices: Array,
    failure_charge: float,
    breaks: Array,
    times: Array,
    table: Array,
    node: int,
    last_node: int,
    next_step: float,
    allowance: float,
) -> tuple[int, float, float]:
    # Built here, since numba is slow to take a named tuple from Python.
    machine = _Machine(frontier, base_rate, idle_revenue, output_prices, failure_charge)
    return integrate(_rhs, machine, breaks, times, table, node, last_node, next_step, allowance)


def solve_machine(
    problem: Problem,
    frontier: Frontier,
    base_rate: float,
    idle_revenue: float,
    output_prices: Sequence[float],
    tolerance: float,
    failure_charge: float = 0.0,
) -> Trajectory:
    """One machine's values by level, with revenue times `output_prices[k]` in the k-th equal part of the time left."""
    pieces = len(output_prices)
    start = -np.array(problem.costs)
    breaks = np.array([problem.horizon * ((piece + 1) / pieces) for piece in range(pieces)])
    prices = np.array(output_prices, float)
    take_steps = partial(
        _take_steps, frontier.packed, float(base_rate), idle_revenue, prices, float(failure_charge), breaks
    )
    return integrate_within(take_steps, problem, start, tolerance, _SECONDS_A_LEVEL * start.size)


class KnownRateSolution(Solution):
    """The optimum of one machine with a known base rate. It knows no cap on risk.

    Args:
        problem: The machine.
        tolerance: The largest error allowed.
        failure_charge: Paid at the moment of a failure, so a failed machine's value and `shock_costs` leave it out.

    Attributes:
        frontier: The best rate at each price of wear.
        trajectory: The value of each level at any time left.
    """

    _failure_charge = 0.0  # For a solution that release 0.1 pickled

    def __init__(self, problem: Problem, tolerance: float, failure_charge: float = 0.0) -> None:
        self.problem = problem
        self._failure_charge = failure_charge
        self.frontier = machine_frontier(problem, tolerance)
        self.trajectory = solve_machine(
            problem,
            self.frontier,
            base_rate=problem.base_rates[0],
            idle_revenue=problem.idle_revenue,
            output_prices=[1],
            tolerance=_TOLERANCE_SHARE * tolerance,
            failure_charge=failure_charge,
        )
        self.value = self.trajectory.value
        self.error = self.trajectory.error + self.frontier.error * problem.horizon

    def values(self, state: State) -> Array:
        return self.trajectory.at(state.level, state.time_left)[:, 0]

    def shock_costs(self, state: State) -> Array:
        level_and_next = np.minimum(state.level + np.arange(2), self.problem.failure_level)
        values = self.trajectory.at(level_and_next, state.time_left)
        return np.asarray(values[:, :1] - values[:, 1:])

    def rates(self, state: State) -> Array:
        base_rate = self.problem.base_rates[0]
        prices = base_rate * self.shock_costs(state)
        if self._failure_charge:
            prices[state.level == self.problem.failure_level - 1] += base_rate * self._failure_charge
        price_error = 2 * base_rate * self.trajectory.error
        rates = self.frontier.rates(prices, tie=price_error)
        return np.where(state.level < self.problem.failure_level, rates, 0.0)
