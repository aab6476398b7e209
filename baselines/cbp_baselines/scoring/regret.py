"""Where in level and time a policy loses its profit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_baselines.optimum import optimum_or_bound, solve
from cbp_baselines.scoring import exact
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.flow import Flow, periodic_moves
from cbp_baselines.scoring.ledger import Step
from cbp_baselines.scoring.matching import match
from cbp_baselines.scoring.score import choose_method, count_episodes
from cbp_baselines.scoring.simulation import simulate
from cbp_baselines.solvers.solution import Solution
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem, later_intervals


@dataclass(frozen=True, eq=False)
class RegretMap:
    """A policy's regret by cell, as `regret_map` returns it.

    The maps have shape (failure_level, n_intervals): a line for each level below failure, and a column for each
    interval from first to last.

    Attributes:
        regret: The profit lost by the steps that begin in the cell.
        excess_rate: Their mean rate less the optimal one: positive where the policy runs too fast, and NaN where
            it never comes.
        time_spent: The expected length of those steps.
        time_left: The edges of the intervals, shape (n_intervals + 1,).
        method: "exact" or "simulation".

    Example:
        >>> from cbp_baselines import FixedRatePolicy
        >>> found = regret_map(FixedRatePolicy("CBP-v0"), "CBP-v0")
        >>> found.regret.shape, round(found.total, 3)
        ((10, 30), 1.078)
    """

    regret: Array
    excess_rate: Array
    time_spent: Array
    time_left: Array
    method: str

    @property
    def total(self) -> float:
        """The sum of all cells, which is the score's regret."""
        return float(self.regret.sum())


def regret_map(
    policy: Any, env: EnvLike, *, method: str = "auto", episodes: int | None = None, seed: int = 0
) -> RegretMap:
    """Split a single machine's regret over levels and intervals.

    Args:
        policy: As for `evaluate`. It must not see a drawn base rate.
        env: As for `evaluate`, with one machine.
        method: As for `evaluate`.
        episodes: As for `evaluate`.
        seed: As for `evaluate`.

    Returns:
        The regret of each cell, and whether the policy runs too fast or too slowly there.

    Example:
        >>> from cbp_baselines import FixedRatePolicy
        >>> by_level = regret_map(FixedRatePolicy("CBP-v0"), "CBP-v0").regret.sum(axis=1)
        >>> int(by_level.argmax())  # It loses most by running on at the last level.
        9
    """
    adapted = match(policy, unwrap(env))
    problem = adapted.problem
    obstacle = regret_map_obstacle(problem)
    if obstacle:
        raise InputError(f"regret_map needs {obstacle}")
    solution = solve(problem)
    method = choose_method(adapted, method)
    if method == "exact":
        _, flows = exact.follow(adapted)
        totals = np.sum([weight * _of_flow(solution, problem, flow) for weight, flow in flows], axis=0)
    else:
        totals = _simulated(solution, adapted, count_episodes(adapted, episodes), seed)
    regret, time_spent, excess_output = totals
    is_visited = time_spent > 1e-12 * problem.horizon
    excess_rate = np.divide(excess_output, time_spent, out=np.full(regret.shape, np.nan), where=is_visited)
    edges = np.linspace(problem.horizon, 0, problem.n_intervals + 1)
    return RegretMap(regret, excess_rate, time_spent.clip(0), edges, method)


def regret_map_obstacle(problem: Problem) -> str | None:
    """What a map needs and this problem lacks, if anything."""
    if problem.machine_shape:
        return "a single machine: a fleet's state has a level for each. Use evaluate."
    if problem.shows_drawn_rate:
        return "a policy that does not see the true base rate. Use evaluate for the Oracle."
    if optimum_or_bound(problem).is_bound:
        return "the optimum, and only a bound is known. Use evaluate."
    return None


def _of_flow(solution: Solution, problem: Problem, flow: Flow) -> Array:
    """The regret, the time spent and the output above the optimum's, shape (3, failure_level, n_intervals).

    A step's regret is the optimal value where it begins, less its revenue and the value where it ends.
    """
    levels = np.arange(problem.failure_level + 1)[:, None]
    interval_ends = problem.next_decision(flow.time_left[:, -1:])
    # Shape (intervals, levels, cells + 1). Node 0 is the interval's end.
    values = solution.value_at(levels, np.hstack([interval_ends, flow.time_left])[:, None])
    regret = (flow.mass * (values[..., 1:] - flow.revenue)).sum(axis=2)
    if problem.react_to_shocks:
        # A shock that lands on the interval's end is counted with the shocks, not again with the survivors.
        survivors = flow.levels[1:].copy()
        survivors[:, 1:] -= flow.shocked[:, :-1, 0]
        regret -= survivors * values[..., 0]
        regret[:, :-1] -= (flow.shocked[:, :-1] * values[:, 1:]).sum(axis=2)
    else:
        for interval, rates in enumerate(flow.rates[..., 0]):
            value_ahead = periodic_moves(problem, rates) @ values[interval, :, 0]
            regret[interval] -= flow.levels[interval] * value_ahead
    time_spent = flow.mass * flow.duration
    midpoints = (flow.time_left + interval_ends) / 2
    excess_rate = flow.rates[..., 0] - solution.rate(levels, midpoints[:, None])
    totals = np.array([regret, time_spent.sum(axis=2), (time_spent * excess_rate).sum(axis=2)])
    return totals[..., :-1].transpose(0, 2, 1)


def _simulated(solution: Solution, adapted: AdaptedPolicy, episodes: int, seed: int) -> Array:
    """`_of_flow`'s totals, from played episodes."""
    problem = adapted.problem
    totals = np.zeros((3, problem.failure_level, problem.n_intervals))

    def watch(step: Step) -> None:
        rows = step.running
        before = step.before.select(rows)
        after = step.after.select(rows)
        value_ahead = np.where(step.ended[rows], 0.0, solution.values(after))
        regret = solution.values(before) - step.profit[rows] - value_ahead
        duration = before.time_left - after.time_left
        midway = replace(before, time_left=(before.time_left + problem.next_decision(before.time_left)) / 2)
        excess_rate = (step.rates[rows] - solution.rates(midway))[:, 0]
        interval = problem.n_intervals - 1 - later_intervals(before.time_left, problem.interval).astype(int)
        cells = (before.level[:, 0], interval)
        for total, amounts in zip(totals, (regret, duration, duration * excess_rate), strict=True):
            np.add.at(total, cells, amounts)

    simulate(adapted, solution, episodes, seed, watch)
    return totals / episodes
