"""Whether a policy's noise can be integrated over on the grid, in place of being sampled."""

from dataclasses import replace

import numpy as np

from cbp_baselines.scoring import grid
from cbp_baselines.scoring.adapter import AdaptedPolicy
from cbp_baselines.scoring.choices import Choices
from cbp_baselines.scoring.probing import behaviour_of, random_states
from cbp_gym.dynamics.encoding import encode

# The quadrature's points for each machine. A fleet's are combined, so it has fewer.
_POINTS_OF_ONE_MACHINE = 40
_POINTS_IN_A_FLEET = 16
_ROUNDING = 1e-5  # Of a chance, or of a rate as a share of the largest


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
    points = _POINTS_OF_ONE_MACHINE if problem.machines == 1 else _POINTS_IN_A_FLEET
    if distribution.nodes(points, -1, 1)[0].shape[1] != problem.machines:
        return "the policy does not draw one number for each machine"
    if adapted.action_maps and problem.machines > 1:
        return "under a wrapper of a fleet's actions, the machines' noise may not be independent"
    on_grid = replace(adapted, points=points)
    if grid.grid_size(problem, grid.fewest_cells(problem)) * grid.joint_options(on_grid) > grid.MAX_OPTIONS:
        return f"the policy samples, and its grid would pass {grid.MAX_OPTIONS:,} states and actions"
    is_steady = are_alike(on_grid.choices(states), on_grid.choices(states), problem.max_rate)
    if not is_steady or behaviour_of(replace(adapted, deterministic=True)).obstacle:
        return "the distribution that the policy samples from has memory or noise of its own"
    return on_grid


def are_alike(choices: Choices, others: Choices, max_rate: float) -> bool:
    same_rates = np.allclose(choices.rates, others.rates, rtol=0, atol=_ROUNDING * max_rate)
    return same_rates and np.allclose(choices.chances, others.chances, rtol=0, atol=_ROUNDING)
