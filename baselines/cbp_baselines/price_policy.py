"""A policy for fleets of any size. It chooses its prices by simulation, so it stands above policies and scoring."""

import warnings
from functools import lru_cache

import numpy as np

from cbp_baselines.fleets.bound import FleetBound, fleet_bound
from cbp_baselines.optimum import best_fixed_rates
from cbp_baselines.policies.base import ReferencePolicy, held_rates
from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.sharing import SMALL_FLEET, SharingPolicy
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.scoring.sampled.simulation import default_episodes, simulate
from cbp_gym.arrays import Array
from cbp_gym.envs.unwrapping import EnvLike
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.state import State
from cbp_gym.variants.fleet import Fleet

# How far each candidate moves the bound's prices of output towards the penalty.
_LIFTS = (0.0, 0.1, 0.25, 0.5, 1.0)
# Seeds that no call of `evaluate` with a small seed shares, so that the choice does not flatter the score.
_CHOICE_SEED = 2**63
_CHECK_SEED = 2**63 + 1


class PricePolicy(ReferencePolicy):
    """Share the demand among the machines by their prices of wear, as `upper_bound` splits the fleet.

    Where capacity is ample the bound's own prices are too low, so simulation picks how far to lift them. If
    the best fixed rates earn as much, it runs those and warns.

    Args:
        env: A fleet of any size, as an id, a scenario file, an env or a vector env.

    Attributes:
        chosen: The policy that it settled on.
        falls_back: Whether that is the fixed rates.

    Example:
        >>> from cbp_baselines import evaluate
        >>> policy = PricePolicy("CBP-FleetAsym-v0")
        >>> policy.falls_back, round(evaluate(policy, "CBP-FleetAsym-v0").skill, 2)
        (False, 0.99)
    """

    name = "price"

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        if not isinstance(self.problem, Fleet):
            raise InputError("PricePolicy needs a fleet, such as CBP-Fleet10-v0. For one machine, use OptimalPolicy.")
        self.chosen = _choose(self.problem)
        self.falls_back = isinstance(self.chosen, FixedRatePolicy)
        if self.falls_back:
            warnings.warn("PricePolicy falls back to the fixed rates, which its prices do not beat here.", stacklevel=2)

    def rates(self, state: State) -> Array:
        return self.chosen.rates(state)

    def _held_rates(self, problem: Problem) -> Array | None:
        return held_rates(self.chosen, problem) if type(self) is PricePolicy else None  # A subclass may act otherwise.


@lru_cache(maxsize=4)
def _choose(fleet: Fleet) -> ReferencePolicy:
    """The best candidate, if fresh episodes show it clearly above the fixed rates, and otherwise those."""
    bound = fleet_bound(fleet.in_continuous_time)
    best = _best_lift(fleet, bound)
    episodes = max(default_episodes(fleet) // 4, 6)
    checked = simulate(AdaptedPolicy(best, fleet), bound, episodes, _CHECK_SEED)
    beats_fixed_rates = checked.value - 4 * checked.error > best_fixed_rates(fleet).outcome.value
    return best if beats_fixed_rates else FixedRatePolicy(fleet)


def _best_lift(fleet: Fleet, bound: FleetBound) -> SharingPolicy:
    episodes = max(default_episodes(fleet) // 8, 2)
    headroom = (fleet.penalty - bound.output_prices).clip(0)
    best = SharingPolicy(fleet, bound)
    best_value = -np.inf
    for lift in _LIFTS:
        prices = FleetBound(fleet, bound.output_prices + lift * headroom) if lift else bound
        candidate = SharingPolicy(fleet, prices)
        value = simulate(AdaptedPolicy(candidate, fleet), bound, episodes, _CHOICE_SEED).value
        if value > best_value:
            best = candidate
            best_value = value
        elif fleet.machines > SMALL_FLEET:
            break
    return best
