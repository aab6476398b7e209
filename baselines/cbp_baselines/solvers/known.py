"""One machine with a known base rate: `∂J(x)/∂t = max_s [r(s) − p·f(s)]`, with `p = λ·(J(x) − J(x+1))`."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cbp_baselines.solvers.integrator import Trajectory, integrate, integrate_within
from cbp_baselines.solvers.solution import Solution
from cbp_baselines.solvers.wear_price import Frontier, machine_frontier, to_best_profits
from cbp_gym.arrays import Array
from cbp_gym.dynamics.compiler import borrowing, compiled
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State

_Terms = tuple[Array, float, float, Array]


@borrowing
def _drift(terms: _Terms, piece: int, values: Array, out: Array) -> None:
    frontier, base_rate, idle_revenue, output_prices = terms
    worth = output_prices[piece]
    gain = base_rate / worth
    for level in range(values.size - 1):
        out[level] = gain * (values[level] - values[level + 1])
    to_best_profits(frontier, out, values.size - 1, worth)
    out[values.size - 1] = worth * idle_revenue


@compiled
def _run(
    terms: _Terms, start: Array, breaks: Array, first_step: float, allowance: float, max_steps: int
) -> tuple[Array, Array, float]:
    return integrate(_drift, terms, start, breaks, first_step, allowance, max_steps)


def solve_machine(
    problem: Problem,
    frontier: Frontier,
    base_rate: float,
    idle_revenue: float,
    output_prices: Sequence[float],
    tolerance: float,
) -> Trajectory:
    """One machine's values, with revenue times `output_prices[k]` in the k-th equal part of the time left."""
    terms = (frontier.packed, float(base_rate), idle_revenue, np.array(output_prices, float))
    start = -np.array(problem.costs)
    breaks = np.array([problem.horizon * (piece + 1) / len(output_prices) for piece in range(len(output_prices))])
    return integrate_within(partial(_run, terms, start, breaks), problem, start.size, tolerance)


class KnownRateSolution(Solution):
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem = problem
        self.frontier = machine_frontier(problem, tolerance)
        self.trajectory = solve_machine(
            problem, self.frontier, problem.base_rates[0], problem.idle_revenue, [1], 0.95 * tolerance
        )
        self.value = float(self.trajectory.table[-1, 0, 0])
        self.error = self.trajectory.error + self.frontier.error * problem.horizon

    def values(self, state: State) -> Array:
        return self.trajectory.at(state.level, state.time_left)[:, 0]

    def shock_costs(self, state: State) -> Array:
        values = self.trajectory.at(np.minimum(state.level + np.arange(2), self.problem.failure_level), state.time_left)
        return values[:, :1] - values[:, 1:]

    def rates(self, state: State) -> Array:
        base_rate = self.problem.base_rates[0]
        rates = self.frontier.rates(base_rate * self.shock_costs(state), 2 * base_rate * self.trajectory.error)
        return np.where(state.level < self.problem.failure_level, rates, 0.0)
