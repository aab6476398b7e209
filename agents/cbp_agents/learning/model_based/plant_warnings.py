"""Warnings that a fitted plant may not be the env's. Training raises them, and tables repeat them."""

import numpy as np

from cbp_agents.learning.model_based.interface import Interface
from cbp_agents.learning.model_based.plant import Plant, maintenance_paid
from cbp_agents.learning.model_based.probing import RATE_BINS, Probes

_LOWEST_RESOLVED_RATE = 4 / (RATE_BINS - 1)
_LARGEST_COST_ERROR = 0.01  # Of the mean size of an episode's last reward

_NOT_CONVEX = (
    "The probes show wear that is not convex. model-based fits a convex curve all the same, so its policy may be far "
    "from the best. Compare it with ppo."
)
_NO_FAILURE = (
    "No probing episode ended in a failure, so model-based does not know what one costs. Give it more steps, or a "
    "larger random_start."
)
_TOO_FAST = (
    f"A machine wears out at under {_LOWEST_RESOLVED_RATE:.0%} of max_rate, where model-based cannot tell its rates "
    "apart, so its policy may be far from the best. Lower max_rate."
)
_COSTS_MISFIT = (
    "The episodes' last rewards do not fit a cost that rises with the level, so model-based may have learned another "
    "problem. Give it more steps, or remove any wrapper that changes those rewards."
)


def plant_warnings(plant: Plant, probes: Probes, interface: Interface) -> list[str]:
    applies = {
        _NOT_CONVEX: not plant.has_convex_wear,
        _NO_FAILURE: not (probes.endings.levels == plant.failure_level).any(),
        _TOO_FAST: interface.n_rates is None and _wears_out_at_lowest_rates(plant, interface.horizon),
        _COSTS_MISFIT: _misses_last_rewards(plant, probes),
    }
    return [warning for warning in applies if applies[warning]]


def _wears_out_at_lowest_rates(plant: Plant, horizon: float) -> bool:
    least_intensity = np.interp(_LOWEST_RESOLVED_RATE, plant.rates, plant.intensities.min(axis=0))
    return bool(least_intensity * horizon > plant.failure_level)


def _misses_last_rewards(plant: Plant, probes: Probes) -> bool:
    """Those have no noise, so the fit should meet them all."""
    endings = probes.endings
    paid = maintenance_paid(endings, plant.total_rates, plant.revenues)
    errors = paid - plant.costs[endings.levels].sum(axis=1)
    return bool(np.abs(errors).mean() > _LARGEST_COST_ERROR * np.abs(endings.reward).mean())
