"""`evaluate` and its result."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from cbp_baselines.optimum import optimum_or_bound, solve
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.price import PricePolicy
from cbp_baselines.scoring import exact
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.matching import match
from cbp_baselines.scoring.simulation import MAX_EPISODES, default_episodes, simulate
from cbp_gym import files
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.variants.unknown_rate import UnknownRate

METHODS = ("auto", "exact", "simulation")


@dataclass(frozen=True)
class Score:
    """A policy's expected profit from new machines, and its distance from the optimum.

    `error` is the numerical error of an exact `value`, or the standard error of a simulated one. `gap` is the
    `regret` in per cent of `abs(optimum)`. `skill` is 0 for the best fixed rate and 1 for the optimum. Neither
    is clipped, and each is NaN where its denominator cannot be told from 0. For an unknown base rate,
    `oracle_gap` is the paper's regret: the gap to the `oracle`'s value.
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


def ratio(numerator: float, denominator: float, error: float) -> float:
    return numerator / denominator if abs(denominator) > error else math.nan


def choose_method(adapted: AdaptedPolicy, method: str) -> str:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if method == "simulation":
        return method
    obstacle = exact.obstacle(adapted.problem)
    if obstacle is None and not adapted.is_memoryless():
        obstacle = "the policy has memory or noise"
    if obstacle and method == "exact":
        raise InputError(f'There is no exact score here: {obstacle}. Use method="simulation".')
    return "simulation" if obstacle else "exact"


def count_episodes(adapted: AdaptedPolicy, episodes: int | None) -> int:
    return (
        default_episodes(adapted.problem) if episodes is None else checks.whole("episodes", episodes, 2, MAX_EPISODES)
    )


def evaluate(policy: Any, env: EnvLike, *, method: str = "auto", episodes: int | None = None, seed: int = 0) -> Score:
    """Score `policy` on `env` against the optimum.

    `policy` has Stable-Baselines3's `predict`, or is a function from a batch of observations to a batch of
    actions. `method` is "exact", "simulation", or "auto" for exact wherever that is possible. `episodes` and
    `seed` apply to a simulation. `env` is never stepped or changed.
    """
    unwrapped = unwrap(env)
    problem, adapted = unwrapped.problem, match(policy, unwrapped)
    count, seed = count_episodes(adapted, episodes), checks.whole("seed", seed, 0, 2**64 - 1)
    held = policy.chosen if type(policy) is PricePolicy else policy
    if type(held) is FixedRatePolicy and method in ("auto", "exact"):
        method, outcome = "exact", held.outcome(problem)
    elif (method := choose_method(adapted, method)) == "exact":
        outcome = exact.follow(adapted)[0]
    else:
        outcome = simulate(adapted, optimum_or_bound(adapted.problem), count, seed)
    best, fixed = optimum_or_bound(problem), FixedRatePolicy(problem).outcome()
    score = Score(
        value=outcome.value,
        error=outcome.error,
        method=method,
        optimum=best.value,
        optimum_is_bound=best.is_bound,
        regret=best.value - outcome.value,
        gap=100 * ratio(best.value - outcome.value, abs(best.value), best.error),
        skill=ratio(outcome.value - fixed.value, best.value - fixed.value, best.error + fixed.error),
        failure_probability=outcome.failure_probability,
        revenue=outcome.revenue,
        cost=outcome.cost,
        episodes=count if method == "simulation" else None,
    )
    if isinstance(problem, UnknownRate):
        oracle = solve(replace(problem, observe_base_rate=True))
        gap = 100 * ratio(oracle.value - outcome.value, abs(oracle.value), oracle.error)
        return replace(score, oracle=oracle.value, oracle_gap=gap)
    return score
