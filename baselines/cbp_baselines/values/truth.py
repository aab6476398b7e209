"""`true_values`, and its choice between a grid and a simulation."""

import warnings
from dataclasses import replace
from typing import Any

from cbp_baselines.policies.optimal import OptimalPolicy, PlayedRule
from cbp_baselines.progress import track_progress
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.methods import memoryless_policy, on_grid, why_no_exact_score, why_not_plain
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.randomness import seeded_globals
from cbp_baselines.scoring.sampled.sampling import check_sampling
from cbp_baselines.solvers.solution import UnsolvableError
from cbp_baselines.values.on_grid import GridRules, value_tables
from cbp_baselines.values.result import TrueValues
from cbp_baselines.values.simulated import SimulatedValues
from cbp_baselines.values.snapshot import Snapshot
from cbp_gym.dynamics.encoding import shows_only_state
from cbp_gym.envs.unwrapping import EnvLike, unwrap
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem

_METHODS = ("auto", "exact", "simulation")
_NOTABLE_ERROR = 1e-2  # Of the profit's scale


def true_values(
    env: EnvLike,
    policy: Any = None,
    *,
    gamma: float = 1.0,
    deterministic: bool = True,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
) -> TrueValues:
    """Find the true V, Q and visited states of a policy, in the env as it is stepped.

    Args:
        env: As for `evaluate`, with the state in view. Wrappers may only map observations and actions.
        policy: As for `evaluate`, with no memory. With None it is the optimum for this `gamma` where there is a grid
            and no cap on risk, and otherwise `OptimalPolicy`.
        gamma: A step's discount, from 0 to 1. A shock begins a step, so it is not a discount in time.
        deterministic: False takes the policy as it samples.
        method: "exact" for a recursion on a grid, "simulation" to play episodes from each state that is asked about,
            or "auto" for the first of those that is valid.
        episodes: How many a simulation plays for each query, and for the visits. By default a query's double until
            its standard error is 0.1% of the most that the machines can earn.
        seed: The seed of those episodes, and of the global generators of Python, numpy and torch meanwhile.

    Returns:
        An object with `v`, `q`, `visits` and `error`. They take and give the env's raw observations and actions, and
        count its raw rewards.

    Raises:
        InputError: The level is hidden, a wrapper does more than map, or the policy has memory.

    Example:
        >>> def slow_down(observations):
        ...     return -observations[:, :1]
        >>> observations, weights = true_values("CBP-v0", slow_down).visits()
        >>> optimum = true_values("CBP-v0")
        >>> losses = optimum.v(observations) - optimum.q(observations, slow_down(observations))
        >>> round(float(weights @ losses), 4)  # Its regret
        1.0373
    """
    gamma = checks.number("gamma", gamma, 0, 1)
    check_sampling(episodes, seed, deterministic)
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    unwrapped = unwrap(env)
    problem = replace(unwrapped.problem, random_start=0.0)
    if reason := _why_state_is_not_shown(problem) or (policy is None and why_not_plain(unwrapped)):
        raise _refusal(reason)
    why_no_grid = why_no_exact_score(problem) or grid.why_no_grid(problem.in_context(0))
    if why_no_grid and method == "exact":
        raise _no_exact_values(why_no_grid)

    with seeded_globals(seed), track_progress("Finding the true values"):
        if policy is None:
            if not (why_no_grid or problem.max_failure_probability is not None or method == "simulation"):
                return _grid_values(unwrapped.problem, None, gamma)
            policy, env = _optimal_policy(problem, gamma, has_grid=not why_no_grid), problem
        played = memoryless_policy(policy, env, deterministic)
        if isinstance(played, str):
            raise _refusal(played)
        adapted, behaviour = played
        found = "" if method == "simulation" else why_no_grid or on_grid(adapted, behaviour)
        if isinstance(found, AdaptedPolicy):
            return _grid_values(unwrapped.problem, found, gamma)
        if method == "exact":
            raise _no_exact_values(found)
        return SimulatedValues(unwrapped.problem, Snapshot(adapted, draws=behaviour.has_noise), gamma, episodes, seed)


def _why_state_is_not_shown(problem: Problem) -> str | None:
    if problem.hides_level:
        return "the observation hides the level"
    return None if shows_only_state(problem) else "the observation shows more than the state"


def _refusal(reason: str) -> InputError:
    return InputError(f"There are no true values here: {reason}. evaluate can still score a policy by sampling.")


def _no_exact_values(reason: str) -> InputError:
    return InputError(f'There are no exact true values here: {reason}. Use method="simulation".')


def _grid_values(problem: Problem, adapted: AdaptedPolicy | None, gamma: float) -> TrueValues:
    tables = value_tables(replace(problem, random_start=0.0), adapted, gamma)
    found = TrueValues(problem, tables, Snapshot(adapted) if adapted else None, gamma)
    if found.error > _NOTABLE_ERROR * problem.profit_scale * problem.machines:
        warnings.warn(
            f"These values may be off by {found.error:.2g} in the worst state, since the grid cannot follow all "
            "their changes with time or with a sampled action.",
            stacklevel=3,
        )
    return found


def _optimal_policy(problem: Problem, gamma: float, has_grid: bool) -> OptimalPolicy:
    if has_grid and problem.max_failure_probability is None:
        return PlayedRule(problem, GridRules(value_tables(problem, None, gamma)))
    try:
        policy = OptimalPolicy(problem)
    except UnsolvableError as error:
        raise UnsolvableError(f"true_values needs a policy here, since the optimum is out of reach. {error}") from None
    if gamma != 1:
        warnings.warn(
            "Here the optimum is known only for gamma=1. These are that policy's discounted values.", stacklevel=3
        )
    return policy
