"""Where in level and time a policy loses its profit."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cbp_baselines.engine.backward import action_values_everywhere
from cbp_baselines.engine.grid import column_shares, times_left
from cbp_baselines.engine.occupancy import Occupancy
from cbp_baselines.optimum import optimum_or_bound, solve
from cbp_baselines.scoring.exact import extrapolation
from cbp_baselines.scoring.methods import choose_method
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_baselines.scoring.sampled.accounts import Played
from cbp_baselines.scoring.sampled.sampling import Player, check_sampling, take_sample
from cbp_baselines.solvers.solution import Solution
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem, later_intervals
from cbp_gym.model.state import State

_MOST_KEPT_STEPS = 1_000_000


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
        method: "exact", "simulation" or "rollout".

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
    policy: Any,
    env: EnvLike,
    *,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
) -> RegretMap:
    """Split a single machine's regret over levels and intervals.

    Args:
        policy: As for `evaluate`. It must not see a drawn base rate.
        env: As for `evaluate`, with one machine and no cap on risk.
        method: As for `evaluate`.
        episodes: As for `evaluate`.
        seed: As for `evaluate`.
        deterministic: As for `evaluate`.

    Returns:
        The regret of each cell, and whether the policy runs too fast or too slowly there.

    Example:
        >>> from cbp_baselines import FixedRatePolicy
        >>> by_level = regret_map(FixedRatePolicy("CBP-v0"), "CBP-v0").regret.sum(axis=1)
        >>> int(by_level.argmax())  # It loses most by running on at the last level.
        9
    """
    check_sampling(episodes, seed, deterministic)
    _check_problem(problem_of(env))
    with seeded_globals(seed):
        chosen = choose_method(policy, env, method, deterministic, seed, needs_steps=True)
        problem = chosen.problem
        _check_problem(problem)  # The Oracle's differs from the env's.
        solution = solve(problem)
        if chosen.player:
            totals = _sampled(solution, chosen.player, episodes, seed)
        else:
            assert chosen.adapted is not None
            _, occupancies = extrapolation.follow(chosen.adapted)
            totals = np.sum(
                [weight * _of_occupancy(solution, problem, occupancy) for weight, occupancy in occupancies], axis=0
            )
    regret, time_spent, excess_output = totals
    is_visited = time_spent > 1e-12 * problem.horizon
    excess_rate = np.divide(excess_output, time_spent, out=np.full(regret.shape, np.nan), where=is_visited)
    edges = np.linspace(problem.horizon, 0, problem.n_intervals + 1)
    return RegretMap(regret, excess_rate, time_spent.clip(0), edges, chosen.name)


def _check_problem(problem: Problem) -> None:
    reason = why_no_regret_map(problem)
    if reason:
        raise InputError(f"regret_map needs {reason}")


def why_no_regret_map(problem: Problem) -> str | None:
    """What a map needs and this problem lacks, if anything."""
    if problem.gauge:
        return "the level in view, and this env reads it with noise. Use evaluate."
    if not problem.has_levels:
        return "a state of levels alone, and this env is a declared system. Use true_values."
    if problem.machine_shape:
        return "a single machine: a fleet's state has a level for each. Use evaluate."
    if problem.contexts:
        return "one machine: each context has levels of its own. Use evaluate."
    if problem.shows_drawn_rate:
        return "a policy that does not see the true base rate. Use evaluate for the Oracle."
    if problem.max_failure_probability is not None:
        return "a problem without max_failure_probability: a cap is on whole episodes, not on cells. Use evaluate."
    if optimum_or_bound(problem).is_bound:
        return "the optimum, and only a bound is known. Use evaluate."
    return None


def _of_occupancy(solution: Solution, problem: Problem, occupancy: Occupancy) -> Array:
    """The regret, the time spent and the output above the optimum's, shape (3, failure_level, n_intervals).

    A step's regret is the optimal value where it begins, less its revenue and the value where it ends.
    """
    levels = np.arange(problem.failure_level + 1)[:, None]
    shares_left = column_shares(occupancy.policy.shape[2] - 1)
    values = solution.value_at(levels, times_left(problem, np.append(0, shares_left))[:, None])
    step_values = action_values_everywhere(problem, values, shares_left, False, occupancy.policy)
    regret = (occupancy.visits[..., 1:] * (values[..., 1:] - step_values)).sum(axis=2)

    time_spent = occupancy.time_spent
    best_rates = solution.rate(levels, times_left(problem, shares_left / 2)[:, None])
    excess_rate = occupancy.policy.mean_rates[..., 0] - best_rates
    totals = np.array([regret, time_spent.sum(axis=2), (time_spent * excess_rate).sum(axis=2)])
    return totals[..., :-1].transpose(0, 2, 1)


def _sampled(solution: Solution, player: Player, episodes: int | None, seed: int) -> Array:
    """`_of_occupancy`'s totals, from the episodes that `evaluate` would play."""
    problem = player.problem
    if not player.needs_full_batches:
        player = replace(player, rows=min(player.rows, max(_MOST_KEPT_STEPS // problem.most_steps, 1)))
    return take_sample(player, episodes, seed, partial(_of_steps, solution, problem)).mean_measure()


def _of_steps(solution: Solution, problem: Problem, played: Played, weights: Array) -> Array:
    """All steps are valued in one call, since a solution may fit a spline in each."""
    steps = played.steps
    rows = np.concatenate([step.running for step in steps])
    before = State.joined([step.before for step in steps]).select(rows)
    after = State.joined([step.after for step in steps]).select(rows)
    has_ended = np.concatenate([step.ended for step in steps])[rows]
    profit = np.concatenate([step.profit for step in steps])[rows]
    rates = np.concatenate([step.rates for step in steps])[rows]
    step_weights = np.concatenate([weights[step.running[: weights.size]] for step in steps])

    regret = solution.values(before) - profit - np.where(has_ended, 0.0, solution.values(after))
    duration = before.time_left - after.time_left
    midway = replace(before, time_left=(before.time_left + problem.next_decision(before.time_left)) / 2)
    excess_rate = (rates - solution.rates(midway))[:, 0]
    interval = problem.n_intervals - 1 - later_intervals(before.time_left, problem.interval).astype(int)
    totals = np.zeros((3, problem.failure_level, problem.n_intervals))
    for total, amounts in zip(totals, (regret, duration, duration * excess_rate), strict=True):
        np.add.at(total, (before.level[:, 0], interval), amounts * step_weights)
    return totals
