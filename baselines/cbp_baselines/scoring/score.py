"""`evaluate` and its result."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from cbp_baselines.optimum import best_fixed_rates, optimum_or_bound, solve
from cbp_baselines.policies.base import held_rates
from cbp_baselines.scoring import exact
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.matching import match
from cbp_baselines.scoring.simulation import MAX_EPISODES, default_episodes, simulate
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.theory import theory_of
from cbp_gym import files
from cbp_gym.dynamics.batch import shows_only_state
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem

METHODS = ("auto", "exact", "simulation")


@dataclass(frozen=True)
class Score:
    """A policy's expected profit from new machines, and its distance from the optimum.

    `gap` and `skill` are never clipped. Each is NaN where its denominator cannot be told from 0.

    Attributes:
        value: The expected profit.
        error: The numerical error of an exact `value`, or the standard error of a simulated one.
        method: How `value` was found: "exact" or "simulation".
        optimum: The continuous-time optimum, or an upper bound on it.
        optimum_is_bound: Whether it is only a bound, as for a large fleet.
        regret: `optimum − value`.
        gap: The regret, in per cent of `abs(optimum)`.
        skill: 0 for the best fixed rate, and 1 for the optimum.
        failure_probability: The chance of a failure before the maintenance. In a fleet, the machines' mean.
        revenue: The expected revenue.
        cost: The expected maintenance cost.
        episodes: How many were simulated, or None.
        oracle: For an unknown base rate, the optimum of a policy that is told the rate.
        oracle_gap: The gap to that, which is the paper's regret.

    Example:
        >>> from cbp_baselines import FixedRatePolicy
        >>> score = evaluate(FixedRatePolicy("CBP-v0"), "CBP-v0")
        >>> score.method, round(score.gap, 2), score.skill
        ('exact', 9.35, 0.0)
    """

    value: float
    error: float
    method: str
    optimum: float
    optimum_is_bound: bool
    regret: float
    gap: float
    skill: float
    failure_probability: float
    revenue: float
    cost: float
    episodes: int | None = None
    oracle: float | None = None
    oracle_gap: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields in JSON's types, with None for NaN."""
        return dict(files.plain(asdict(self)))


def evaluate(policy: Any, env: EnvLike, *, method: str = "auto", episodes: int | None = None, seed: int = 0) -> Score:
    """Score a policy against the optimum.

    Args:
        policy: An object with Stable-Baselines3's `predict`, or a function from a batch of observations to a batch
            of actions.
        env: An id, a scenario file, an env or a vector env. It is never stepped or changed.
        method: "exact", "simulation", or "auto" for exact wherever that is possible.
        episodes: How many a simulation plays. The default is 20,000 for one machine, and fewer for a fleet.
        seed: The seed of those episodes.

    Returns:
        The policy's expected profit with its error, and its gap and skill.

    Raises:
        InputError: The policy does not fit the env, or the method does not fit the policy.

    Example:
        >>> def slow_down(observations):
        ...     return -observations[:, :1]  # The rate falls from 1 when new to 0 at failure.
        >>> round(evaluate(slow_down, "CBP-v0").value, 4)
        10.4874
    """
    unwrapped = unwrap(env)
    theory = theory_of(unwrapped.problem)
    adapted = match(policy, unwrapped)
    episodes = count_episodes(adapted, episodes)
    seed = checks.whole("seed", seed, 0, 2**64 - 1)
    rates = held_rates(policy)
    if rates is not None and theory.fixed_rate_score and method in ("auto", "exact"):
        return _score(unwrapped.problem, theory.fixed_rate_score(unwrapped.problem, rates), "exact")
    if choose_method(adapted, method) == "exact":
        assert theory.exact_score is not None
        return _score(unwrapped.problem, theory.exact_score(adapted), "exact")
    outcome = simulate(adapted, optimum_or_bound(adapted.problem), episodes, seed)
    return _score(unwrapped.problem, outcome, "simulation", episodes)


def choose_method(adapted: AdaptedPolicy, method: str) -> str:
    """Settle "auto", and refuse an exact score that cannot be had."""
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if method == "simulation":
        return method
    obstacle = _exact_obstacle(adapted)
    if obstacle and method == "exact":
        raise InputError(f'There is no exact score here: {obstacle}. Use method="simulation".')
    return "simulation" if obstacle else "exact"


def count_episodes(adapted: AdaptedPolicy, episodes: int | None) -> int:
    if episodes is None:
        return default_episodes(adapted.problem)
    return checks.whole("episodes", episodes, 2, MAX_EPISODES)


def _exact_obstacle(adapted: AdaptedPolicy) -> str | None:
    theory = theory_of(adapted.problem)
    obstacle = (theory.exact_obstacle or exact.obstacle)(adapted.problem)
    if obstacle:
        return obstacle
    if theory.exact_score is None:
        return f"the Theory of {type(adapted.problem).__name__} has no exact_score"
    if not shows_only_state(adapted.problem):
        return "the observation shows more than the state"
    return None if adapted.is_memoryless() else "the policy has memory or noise"


def _score(problem: Problem, outcome: Outcome, method: str, episodes: int | None = None) -> Score:
    best = optimum_or_bound(problem)
    fixed = best_fixed_rates(problem).outcome
    regret = best.value - outcome.value
    score = Score(
        value=outcome.value,
        error=outcome.error,
        method=method,
        optimum=best.value,
        optimum_is_bound=best.is_bound,
        regret=regret,
        gap=100 * _ratio(regret, abs(best.value), best.error),
        skill=_ratio(outcome.value - fixed.value, best.value - fixed.value, best.error + fixed.error),
        failure_probability=outcome.failure_probability,
        revenue=outcome.revenue,
        cost=outcome.cost,
        episodes=episodes,
    )
    if problem.prior is None:
        return score
    oracle = solve(problem.with_drawn_rate_shown())
    oracle_gap = 100 * _ratio(oracle.value - outcome.value, abs(oracle.value), oracle.error)
    return replace(score, oracle=oracle.value, oracle_gap=oracle_gap)


def _ratio(numerator: float, denominator: float, error: float) -> float:
    """NaN where the denominator is within its `error` of 0."""
    return numerator / denominator if abs(denominator) > error else math.nan
