"""`evaluate` and its result."""

import math
import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any

from cbp_baselines.optimum import (
    attainable_optimum,
    awaits_solve,
    best_fixed_rates,
    optimum_or_bound,
    solve,
    with_level_in_view,
)
from cbp_baselines.scoring.exact.fixed_rates import warn_of_rounding
from cbp_baselines.scoring.methods import Method, choose_method
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_baselines.scoring.risk import judge_risk, risk_charge
from cbp_baselines.scoring.sampled.sampling import check_sampling, take_sample
from cbp_baselines.solvers.outcome import Outcome
from cbp_gym import files
from cbp_gym.envs.unwrapping import EnvLike, problem_of
from cbp_gym.model.problem import Problem

_RUINOUS = 50  # times the most that a machine can earn


@dataclass(frozen=True)
class Score:
    """A policy's expected profit from new machines, and its distance from the optimum.

    `gap` and `skill` are never clipped. Each is NaN where its denominator cannot be told from 0. Under a cap on
    risk, they and `regret` charge the solution's `multiplier` for each unit of probability over the cap.

    Attributes:
        value: The expected profit.
        error: The numerical error of an exact `value`, or the standard error of a sampled one. It includes that of
            any charge for risk.
        method: How `value` was found: "exact", "simulation" or "rollout".
        optimum: The continuous-time optimum, or an upper bound on it.
        optimum_is_bound: Whether it is only a bound, as for a large fleet that has not been solved.
        regret: `optimum − value`, plus any charge for risk.
        gap: The regret, in per cent of `abs(optimum)`.
        skill: 0 for the best fixed rate, and 1 for the optimum.
        failure_probability: The probability of at least one failure before the horizon. In a fleet, the machines' mean.
        revenue: The expected revenue.
        cost: The expected maintenance cost. For a declared system, all that its switches, ticks and horizon cost.
        episodes: How many were played, or None for an exact score.
        oracle: For an unknown base rate, the optimum of a policy that is told the rate.
        oracle_gap: The gap to that, which is the paper's regret.
        attainable: The optimum of the env as it is stepped, or None where that is not solved. It is None too under
            a wrapper that does more than map, where other policies are attainable.
        attainable_gap: The gap to that: the part of `gap` that is the agent's own.
        feasible: Whether `failure_probability` keeps the env's `max_failure_probability`, or None without a cap.
        optimum_error: The true optimum, or the bound, lies within this of `optimum`. With `reading_noise` it is half
            the width of the bracket.
        with_level_in_view: With `reading_noise`, what `attainable` would be with a perfect gauge.
        risk_error: Under a cap on risk, the error of `failure_probability`, of the same kind as `error`.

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
    attainable: float | None = None
    attainable_gap: float | None = None
    feasible: bool | None = None
    optimum_error: float | None = None
    with_level_in_view: float | None = None
    risk_error: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields in JSON's types, with None for NaN."""
        return dict(files.plain(asdict(self)))


def evaluate(
    policy: Any,
    env: EnvLike,
    *,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
) -> Score:
    """Score a policy against the optimum.

    A policy maps a batch of observations, with a line a row, to a batch of actions.

    - **Its forms:** an object with `predict`, as in Stable-Baselines3; a torch module, exported or not; or a function.
    - **Its memory** lives in the `state` that `predict` hands on, or on the policy itself. There it is cleared on
      `episode_start`, or else by a method `reset()` that takes no arguments.
    - **What is played:** the policy itself, through copies of the env's wrappers with their statistics frozen. One
      that needs its `reset()` is copied first. A reference policy reads the env inside all wrappers, and its actions
      go through them only with `method="rollout"`.

    Calls from several threads take turns.

    Args:
        policy: As above. With a PettingZoo env it acts for each agent, or is a dict of policies by agent.
        env: An id, a scenario file, an env, a vector env or a PettingZoo env, with any wrappers. It is never stepped
            or changed.
        method: "exact", "simulation", "rollout", or "auto" for the first of those that is valid.
        episodes: How many to play. The default is 20,000 for one machine, fewer for a fleet, and a tenth in a rollout.
        seed: The seed of those episodes, and of the global generators of Python, numpy and torch meanwhile.
        deterministic: False scores the policy as it samples.

    Returns:
        The policy's expected profit with its error, and its gap and skill.

    Raises:
        InputError: The policy does not fit the env, the method does not fit either, or a wrapper ends episodes
            early, chooses their starts or cannot be copied.

    Example:
        >>> def slow_down(observations):
        ...     return -observations[:, :1]  # The rate falls from 1 when new to 0 at failure.
        >>> round(evaluate(slow_down, "CBP-v0").value, 4)
        10.4874
    """
    check_sampling(episodes, seed, deterministic)
    _solve_references(problem_of(env))
    with seeded_globals(seed):
        chosen = choose_method(policy, env, method, deterministic, seed)
        if chosen.player is None:
            assert chosen.outcome is not None
            return _score(problem_of(env), chosen.outcome, chosen)
        sample = take_sample(chosen.player, episodes, seed)
    outcome = sample.outcome()
    if chosen.behaviour and chosen.behaviour.has_noise:
        _warn_of_rare_slips(chosen.problem, outcome, sample.episodes)
    return _score(problem_of(env), outcome, chosen, sample.episodes)


def _solve_references(problem: Problem) -> None:
    """What a score is set against is cached, and a problem beyond the solvers is refused before any episode."""
    optimum_or_bound(problem)
    if problem.prior is not None:
        solve(problem.with_drawn_rate_shown())


def _warn_of_rare_slips(problem: Problem, outcome: Outcome, episodes: int) -> None:
    """Importance sampling reaches rare wear, but not a rare draw of the policy's own."""
    failure_cost = problem.largest_cost - problem.least_cost
    top_revenue = abs(float(problem.revenue(problem.machines * problem.max_rate))) * problem.horizon / problem.machines
    unseen_loss = failure_cost / episodes
    if failure_cost > _RUINOUS * top_revenue and unseen_loss > outcome.error:
        warnings.warn(
            f"This policy has noise, and a failure costs {failure_cost:.3g}. The error does not cover draws too "
            f"rare for {episodes:,} episodes, which could cost about {unseen_loss:.2g}. More episodes narrow that.",
            stacklevel=3,
        )


def against_optimum(problem: Problem, charged_value: float, best: Any) -> dict[str, Any]:
    """The fields of `Score` that set a profit, less any charge for risk, against `best`.

    That has the `value`, `error` and `is_bound` of the problem's optimum or of its bound.
    """
    fixed = best_fixed_rates(problem).outcome
    regret = best.value - charged_value
    return {
        "optimum": best.value,
        "optimum_is_bound": best.is_bound,
        "optimum_error": best.error,
        "regret": regret,
        "gap": 100 * _ratio(regret, abs(best.value), best.error),
        "skill": _ratio(charged_value - fixed.value, best.value - fixed.value, best.error + fixed.error),
    }


def _score(problem: Problem, outcome: Outcome, chosen: Method, episodes: int | None = None) -> Score:
    warn_of_rounding(problem)
    if awaits_solve(problem):
        warnings.warn(
            "This score is against an upper bound, since the optimum takes a while. Call solve(env) or run `cbp solve` "
            "once, and later scores use the optimum.",
            stacklevel=3,
        )
    best = optimum_or_bound(problem)
    if best.caveat:
        warnings.warn(best.caveat, stacklevel=3)
    verdict = judge_risk(problem, outcome, is_sampled=episodes is not None)
    score = Score(
        value=outcome.value,
        error=outcome.error + verdict.charge_error,
        method=chosen.name,
        **against_optimum(problem, outcome.value - risk_charge(problem, verdict.charged_risk), best),
        failure_probability=outcome.failure_probability,
        revenue=outcome.revenue,
        cost=outcome.cost,
        episodes=episodes,
        feasible=verdict.feasible,
        risk_error=None if verdict.feasible is None else outcome.risk_error,
        with_level_in_view=with_level_in_view(problem),
    )
    attainable = attainable_optimum(problem) if chosen.is_plain else None
    if attainable is not None:
        attainable_gap = 100 * _ratio(attainable.value - outcome.value, abs(attainable.value), attainable.error)
        score = replace(score, attainable=attainable.value, attainable_gap=attainable_gap)
    if problem.prior is None:
        return score
    oracle = solve(problem.with_drawn_rate_shown())
    oracle_gap = 100 * _ratio(oracle.value - outcome.value, abs(oracle.value), oracle.error)
    return replace(score, oracle=oracle.value, oracle_gap=oracle_gap)


def _ratio(numerator: float, denominator: float, error: float) -> float:
    """NaN where the denominator is within its `error` of 0."""
    return numerator / denominator if abs(denominator) > error else math.nan
