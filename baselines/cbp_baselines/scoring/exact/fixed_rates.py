"""Fixed rates as the env plays them. An action is a float32, so rates near 0 come in steps of 3e-8 of `max_rate`."""

import warnings
from functools import lru_cache

from cbp_baselines.optimum import best_fixed_rates
from cbp_baselines.solvers.capped.table_search import playable
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.theory import theory_of
from cbp_gym.arrays import Array
from cbp_gym.model.problem import Problem

_NOTABLE_LOSS = 1e-5  # of the profit's scale


def played_outcome(problem: Problem, rates: Array) -> Outcome:
    """The closed form for the actions nearest to `rates`, which are as in `FixedRates`."""
    fixed_rate_score = theory_of(problem).fixed_rate_score
    assert fixed_rate_score is not None
    meant = fixed_rate_score(problem, rates)
    played = fixed_rate_score(problem, playable(problem, rates))
    return meant if abs(played.value - meant.value) <= meant.error else played


@lru_cache(maxsize=16)
def rounding_loss(problem: Problem) -> float:
    """What the best fixed rates lose by being played."""
    if theory_of(problem).fixed_rate_score is None:
        return 0.0
    best = best_fixed_rates(problem)
    return best.outcome.value - played_outcome(problem, best.rates).value


def warn_of_rounding(problem: Problem) -> None:
    loss = rounding_loss(problem)
    if loss > _NOTABLE_LOSS * problem.profit_scale * problem.machines:
        warnings.warn(
            f"This problem calls for rates that float32 actions cannot give: rounding alone costs the best fixed rate "
            f"{loss:.3g}. No agent may reach the optimum, so gap and skill blame it for too much. Lower max_rate.",
            stacklevel=4,
        )
