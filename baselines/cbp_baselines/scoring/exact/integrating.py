"""Whether a policy's noise can be integrated over on the grid, in place of being sampled."""

from dataclasses import replace

import numpy as np
from gymnasium.spaces import Box

from cbp_baselines.engine.actions import ActionDistribution
from cbp_baselines.scoring.exact import grid
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.policy.distributions import Categorical, Distribution
from cbp_baselines.scoring.policy.probing import behaviour_of, random_states
from cbp_baselines.scoring.policy.quadrature import Quadrature, quadratures_for
from cbp_gym.arrays import Array
from cbp_gym.dynamics.encoding import encode

_PROBED_ACTIONS = 4096
_FARTHEST = 1e6
_FEWEST_INSIDE = 16
_PAST_LIMIT = 2e-7
_ROUNDING = 1e-5  # Of a probability, or of a rate as a share of the largest


def integrated(adapted: AdaptedPolicy) -> AdaptedPolicy | str:
    """A policy that samples, with its quadrature set. Or else why it has none."""
    problem = adapted.problem
    states = random_states(problem)
    try:
        distribution = adapted.distribution(encode(problem, states))
    except Exception:  # It has just played whole episodes, so it minds the size of the batch.
        distribution = None
    if distribution is None:
        return "the policy has noise, and no Gaussian, squashed or categorical distribution that can be read"
    quadrature = quadratures_for(problem)[0]
    if distribution.nodes(quadrature, -1, 1)[0].shape[1] != problem.action_width:
        return "the policy does not draw one number for each machine and switch"
    on_grid = replace(adapted, quadrature=quadrature)
    is_one_choice = isinstance(distribution, Categorical) and problem.action_width == 1  # Any map of it is summed over.
    if adapted.action_maps and not is_one_choice:
        limits = _limits_through_maps(adapted, distribution)
        if limits is None:
            return "the policy samples, and the wrappers do more to its actions than rescale and clip them"
        on_grid = replace(on_grid, limits=limits)
    if reason := grid.why_no_grid(problem, grid.joint_options(on_grid)):
        return reason
    is_steady = are_alike(on_grid.actions_in(states), on_grid.actions_in(states), problem.max_rate)
    if not is_steady or _mode_has_memory_or_noise(adapted):
        return "the distribution that the policy samples from has memory or noise of its own"
    return on_grid


def _mode_has_memory_or_noise(adapted: AdaptedPolicy) -> bool:
    try:
        return behaviour_of(replace(adapted, deterministic=True)).why_not_memoryless is not None
    except Exception:  # It can only sample, so there is no telling.
        return True


def _limits_through_maps(adapted: AdaptedPolicy, distribution: Distribution) -> tuple[Array, Array] | None:
    """`AdaptedPolicy.limits`, if the maps only rescale each entry. A quadrature cannot be trusted across a jump."""
    space = adapted.action_space
    if not isinstance(space, Box) or adapted.problem.n_rates:
        return None
    # As far as the policy's draws go, which may be outside its space
    extremes = distribution.nodes(Quadrature(2), -_FARTHEST, _FARTHEST)[0]
    draws = np.random.default_rng(0).standard_cauchy((_PROBED_ACTIONS, adapted.problem.action_width))
    if space.is_bounded():
        draws = ((space.high + space.low).ravel() + (space.high - space.low).ravel() * draws) / 2
    actions = draws.clip(extremes.min(axis=(0, 2)), extremes.max(axis=(0, 2))).astype(space.dtype)
    try:
        played = adapted.played(actions.reshape(-1, *space.shape).copy(), _PROBED_ACTIONS)
    except Exception:  # A wrapper refuses some of them.
        return None
    limits = []
    for given, taken in zip(actions.T.astype(float), played.T.astype(float), strict=True):
        is_inside = np.abs(taken) < 1
        if is_inside.sum() < _FEWEST_INSIDE:
            return None
        slope, offset = np.polyfit(given[is_inside], taken[is_inside], 1)
        if slope <= 0 or not np.allclose((slope * given + offset).clip(-1, 1), taken, rtol=0, atol=_ROUNDING):
            return None
        limits.append([(-1 - offset) / slope, (1 - offset) / slope])
    low, high = np.array(limits).T
    # A little further out, so that rounding leaves a clipped action on the env's limit.
    return low - _PAST_LIMIT * (high - low), high + _PAST_LIMIT * (high - low)


def are_alike(actions: ActionDistribution, others: ActionDistribution, max_rate: float) -> bool:
    pairs = (
        (actions.rates / max_rate, others.rates / max_rate),
        (actions.probabilities, others.probabilities),
        (actions.switches, others.switches),
    )
    return all(np.allclose(ours, theirs, rtol=0, atol=_ROUNDING) for ours, theirs in pairs)
