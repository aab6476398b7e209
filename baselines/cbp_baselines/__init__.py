"""What is provably best: solvers, reference policies, scoring, the paper's studies and advice for a plant."""

import importlib
from typing import TYPE_CHECKING, Any

from cbp_baselines.released.paths import install_released_paths

if TYPE_CHECKING:
    from cbp_baselines.interval.search import Interval, best_interval
    from cbp_baselines.noisy.beliefs import true_beliefs
    from cbp_baselines.optimum import solve, upper_bound
    from cbp_baselines.plant.advice.all_units import UnitAdvice, advise_all
    from cbp_baselines.plant.advice.card import operator_card
    from cbp_baselines.plant.advice.one_unit import Advice, advise
    from cbp_baselines.plant.fitting.pipeline import fit
    from cbp_baselines.plant.fitting.result import Fit
    from cbp_baselines.policies.fixed import FixedRatePolicy
    from cbp_baselines.policies.optimal import OptimalPolicy
    from cbp_baselines.policies.rule import RulePolicy
    from cbp_baselines.policies.threshold import ThresholdPolicy
    from cbp_baselines.policies.unknown_rate import CertaintyEquivalentPolicy, OraclePolicy
    from cbp_baselines.price_policy import PricePolicy
    from cbp_baselines.scoring.regret import RegretMap, regret_map
    from cbp_baselines.scoring.score import Score, evaluate
    from cbp_baselines.solvers.solution import Solution
    from cbp_baselines.sweeps.runner import sweep
    from cbp_baselines.values.result import TrueValues
    from cbp_baselines.values.truth import true_values

__all__ = [
    "Advice",
    "CertaintyEquivalentPolicy",
    "Fit",
    "FixedRatePolicy",
    "Interval",
    "OptimalPolicy",
    "OraclePolicy",
    "PricePolicy",
    "RegretMap",
    "RulePolicy",
    "Score",
    "Solution",
    "ThresholdPolicy",
    "TrueValues",
    "UnitAdvice",
    "advise",
    "advise_all",
    "best_interval",
    "evaluate",
    "fit",
    "operator_card",
    "regret_map",
    "solve",
    "sweep",
    "true_beliefs",
    "true_values",
    "upper_bound",
]

# Each name loads on first use, so that `solve` does not wait for pandas or SciPy.
_HOMES = {
    "interval.search": ("Interval", "best_interval"),
    "noisy.beliefs": ("true_beliefs",),
    "optimum": ("solve", "upper_bound"),
    "plant.advice.one_unit": ("Advice", "advise"),
    "plant.advice.all_units": ("UnitAdvice", "advise_all"),
    "plant.advice.card": ("operator_card",),
    "plant.fitting.result": ("Fit",),
    "plant.fitting.pipeline": ("fit",),
    "policies.fixed": ("FixedRatePolicy",),
    "policies.optimal": ("OptimalPolicy",),
    "price_policy": ("PricePolicy",),
    "policies.rule": ("RulePolicy",),
    "policies.threshold": ("ThresholdPolicy",),
    "policies.unknown_rate": ("CertaintyEquivalentPolicy", "OraclePolicy"),
    "scoring.regret": ("RegretMap", "regret_map"),
    "scoring.score": ("Score", "evaluate"),
    "solvers.solution": ("Solution",),
    "sweeps.runner": ("sweep",),
    "values.result": ("TrueValues",),
    "values.truth": ("true_values",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


install_released_paths()
