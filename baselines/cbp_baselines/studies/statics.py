"""The instances behind the paper's comparative statics, each a change to its base case."""

from typing import Any

from cbp_baselines.policies.fixed import FixedRatePolicy
from cbp_baselines.policies.optimal import OptimalPolicy
from cbp_baselines.scoring.exact.extrapolation import grid_score
from cbp_baselines.scoring.policy.adapter import AdaptedPolicy
from cbp_baselines.solvers.outcome import Outcome
from cbp_baselines.studies.instances import interval_instance, static_instance, with_powers
from cbp_gym.variants.known_rate import KnownRate

BASE_CASE: dict[str, Any] = {
    "failure_level": 14,
    "horizon": 10,
    "max_rate": 2,
    "preventive_cost": 2,
    "revenue_power": 1,
    "wear_power": 1,
}
_POWERS = [0.5, 0.75, 1, 1.25, 1.5, 1.75, 2]
# The paper's text gives one corner of these grids, (1.4, 10). The ranges are inferred from the gains it quotes.
GRIDS: dict[str, dict[str, list[float]]] = {
    "lifetime": {"base_rate": [0.6, 0.8, 1, 1.2, 1.4], "failure_level": [10, 12, 14, 16, 18]},
    "powers": {"wear_power": _POWERS, "revenue_power": _POWERS},
}
# (wear power, revenue power): a bang-bang case and its mirror image. The paper's text does not name its pairs.
ROBUSTNESS_PAIRS = [((0.5, 2), (2, 0.5)), ((0.5, 1), (1, 0.5)), ((1, 2), (2, 1))]
ROBUSTNESS_CVS = [0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2]


def _optimal_outcome(arguments: dict[str, Any]) -> Outcome:
    problem = KnownRate.parse(with_powers(**arguments, n_intervals=120))
    return grid_score(AdaptedPolicy(OptimalPolicy(problem), problem))


def statics_instance(**changes: Any) -> dict[str, Any]:
    """Every quantity that the figures of comparative statics show, for the base case with these changes."""
    arguments = BASE_CASE | changes
    optimal = _optimal_outcome(arguments)
    fixed = FixedRatePolicy(KnownRate.parse(with_powers(**arguments))).outcome()
    interval: dict[str, Any] = interval_instance(**arguments)
    best = interval["best_horizon"]
    sequential = interval["sequential_horizon"]
    return {
        **static_instance(**arguments),
        "optimal_revenue": optimal.revenue,
        "optimal_cost": optimal.cost,
        "fixed_revenue": fixed.revenue,
        "fixed_cost": fixed.cost,
        "fixed_failure": fixed.failure_probability,
        "interval_gain": interval["gain"],
        "interval_ratio": best / sequential,
        "best_revenue_rate": _optimal_outcome(arguments | {"horizon": best}).revenue / best,
        "sequential_revenue_rate": _optimal_outcome(arguments | {"horizon": sequential}).revenue / sequential,
    }
