"""Where in level and time a policy loses its profit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_baselines.optimum import solve
from cbp_baselines.scoring import exact
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.matching import match
from cbp_baselines.scoring.score import choose_method, count_episodes
from cbp_baselines.scoring.simulation import Step, simulate
from cbp_baselines.solvers.solution import Solution
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError
from cbp_gym.variants.fleet import Fleet


@dataclass(frozen=True, eq=False)
class RegretMap:
    """Arrays with a line for each level below failure and a column for each interval, first to last.

    `regret` is the profit lost by the steps that begin there, and sums to the policy's regret. `time_spent` is
    the expected length of those steps. `excess_rate` is their mean rate less the optimal one: positive where
    the policy runs too fast, and NaN where it never comes. `time_left` holds the intervals' edges.
    """

    regret: Array
    excess_rate: Array
    time_spent: Array
    time_left: Array
    method: str

    @property
    def total(self) -> float:
        return float(self.regret.sum())


def regret_map(
    policy: Any, env: EnvLike, *, method: str = "auto", episodes: int | None = None, seed: int = 0
) -> RegretMap:
    """Split a single machine's regret over levels and intervals. The arguments are `evaluate`'s."""
    adapted = match(policy, unwrap(env))
    problem = adapted.problem
    if isinstance(problem, Fleet):
        raise InputError("regret_map needs a single machine: a fleet's state has a level for each. Use evaluate.")
    if "base_rate" in problem.observation_names:
        raise InputError("regret_map needs a policy that does not see the true base rate. Use evaluate for the Oracle.")
    solution, method = solve(problem), choose_method(adapted, method)
    if method == "exact":
        flows = exact.follow(adapted)[1]
        regret, time_spent, excess = np.sum(
            [weight * _of_flow(solution, adapted, flow) for weight, flow in flows], axis=0
        )
    else:
        regret, time_spent, excess = _simulated(solution, adapted, count_episodes(adapted, episodes), seed)
    excess_rate = np.divide(
        excess, time_spent, out=np.full(excess.shape, np.nan), where=time_spent > 1e-12 * problem.horizon
    )
    edges = np.linspace(problem.horizon, 0, problem.n_intervals + 1)
    return RegretMap(regret, excess_rate, time_spent.clip(0), edges, method)


def _of_flow(solution: Solution, adapted: AdaptedPolicy, flow: exact.Flow) -> Array:
    """A step's regret is the optimal value where it begins, less its revenue and the value where it ends."""
    problem = adapted.problem
    levels = np.arange(problem.failure_level + 1)[:, None]
    ends = problem.next_decision(flow.time_left[:, -1:])
    values = solution.value_at(levels, np.hstack([ends, flow.time_left])[:, None])
    regret = (flow.mass * (values[..., 1:] - flow.revenue)).sum(axis=2)
    if problem.react_to_shocks:
        # A shock that lands on the interval's end is counted with the shocks, not again with the survivors.
        survivors = flow.levels[1:, 1:] - flow.shocked[:, :-1, 0]
        regret -= np.hstack([flow.levels[1:, :1], survivors]) * values[..., 0]
        regret[:, :-1] -= (flow.shocked[:, :-1] * values[:, 1:]).sum(axis=2)
    else:
        for k, rates in enumerate(flow.rates[..., 0]):
            regret[k] -= flow.levels[k] * (exact.periodic_moves(problem, rates) @ values[k, :, 0])
    spent = flow.mass * flow.duration
    excess = flow.rates[..., 0] - solution.rate(levels, ((flow.time_left + ends) / 2)[:, None])
    return np.array([regret, spent.sum(axis=2), (spent * excess).sum(axis=2)])[..., :-1].transpose(0, 2, 1)


def _simulated(solution: Solution, adapted: AdaptedPolicy, episodes: int, seed: int) -> Array:
    problem = adapted.problem
    totals = np.zeros((3, problem.failure_level, problem.n_intervals))

    def watch(step: Step) -> None:
        rows = step.running
        before, after = step.before.select(rows), step.after.select(rows)
        ahead = np.where(step.ended[rows], 0.0, solution.values(after))
        span, decision = before.time_left - after.time_left, problem.next_decision(before.time_left)
        midway = replace(before, time_left=(before.time_left + decision) / 2)
        excess = (step.rates[rows] - solution.rates(midway))[:, 0]
        cells = before.level[:, 0], problem.n_intervals - 1 - np.rint(decision / problem.interval).astype(int)
        regret = solution.values(before) - step.profit[rows] - ahead
        for total, amounts in zip(totals, (regret, span, span * excess), strict=True):
            np.add.at(total, cells, amounts)

    simulate(adapted, solution, episodes, seed, watch)
    return totals / episodes
