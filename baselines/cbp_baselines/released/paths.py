"""Keep the module paths of earlier releases working, for programs that import them and pickles that name them."""

import importlib
import pkgutil
import sys
from collections.abc import Callable
from functools import cache
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PACKAGE = "cbp_baselines."

# From a released module to its place today. A module that became a package calls `names_from` itself.
_MOVED = {
    "scoring.stacks": "scoring.wrapped",
    "fleets.branching": "solvers.rates.branching",
    "fleets.clearing": "solvers.rates.clearing",
    "fleets.drift": "fleets.rhs",
    "fleets.market": "solvers.rates.market",
    "plant.advice_text": "plant.advice.text",
    "plant.advice_warnings": "plant.advice.advice_warnings",
    "plant.all_units": "plant.advice.all_units",
    "plant.card": "plant.advice.card",
    "plant.card_bands": "plant.advice.card_bands",
    "plant.estimation": "plant.fitting.estimation",
    "plant.findings": "plant.fitting.findings",
    "plant.fisher_scoring": "plant.fitting.fisher_scoring",
    "plant.fit_page": "plant.fitting.page",
    "plant.fit_result": "plant.fitting.result",
    "plant.fit_scenario": "plant.fitting.scenario",
    "plant.fit_text": "plant.fitting.text",
    "plant.fit_warnings": "plant.fitting.fit_warnings",
    "plant.history_check": "plant.advice.history_check",
    "plant.intervals": "plant.fitting.intervals",
    "plant.life_check": "plant.fitting.life_check",
    "plant.likelihood": "plant.fitting.likelihood",
    "plant.logs.doubts": "plant.logs.log_warnings",
    "plant.operator_policy": "plant.advice.operator_policy",
    "plant.outlook": "plant.advice.outlook",
    "plant.rate_meaning": "plant.fitting.rate_meaning",
    "plant.scale_choice": "plant.fitting.scale_choice",
    "plant.scaling": "plant.fitting.scaling",
    "plant.situation": "plant.advice.situation",
    "plant.trend": "plant.fitting.trend",
    "plant.unit_history": "plant.advice.unit_history",
    "scoring.adapter": "scoring.policy.adapter",
    "scoring.backward": "engine.backward",
    "scoring.calling": "scoring.policy.calling",
    "scoring.choices": "engine.actions",
    "scoring.control_variate": "solvers.numerics.control_variate",
    "scoring.distributions": "scoring.policy.distributions",
    "scoring.episodes": "scoring.policy.episodes",
    "scoring.exploration": "scoring.policy.exploration",
    "scoring.fixed_rates": "scoring.exact.fixed_rates",
    "scoring.flow": "engine.occupancy",
    "scoring.grid": "scoring.exact.grid",
    "scoring.integrating": "scoring.exact.integrating",
    "scoring.known_noise": "scoring.policy.known_noise",
    "scoring.ledger": "scoring.sampled.accounts",
    "scoring.matching": "scoring.policy.matching",
    "scoring.nested": "scoring.policy.nested",
    "scoring.normalised": "scoring.policy.normalised",
    "scoring.probing": "scoring.policy.probing",
    "scoring.randomness": "scoring.policy.randomness",
    "scoring.rollout": "scoring.wrapped.rollout",
    "scoring.roughness": "scoring.exact.roughness",
    "scoring.sampling": "scoring.sampled.sampling",
    "scoring.simulation": "scoring.sampled.simulation",
    "scoring.stacks.copying": "scoring.wrapped.copying",
    "scoring.stacks.maps": "scoring.wrapped.maps",
    "scoring.stacks.memories": "scoring.wrapped.memories",
    "scoring.stacks.stack": "scoring.wrapped.wrapped_env",
    "scoring.stacks.witness": "scoring.wrapped.recording",
    "scoring.tabulated": "scoring.sampled.tabulated",
    "scoring.tallies": "scoring.sampled.tallies",
    "scoring.tilting": "scoring.sampled.importance",
    "scoring.trials": "scoring.policy.seeds",
    "solvers.age_based": "interval.age_based",
    "solvers.attainable": "solvers.known.attainable",
    "solvers.attainable_bayes": "solvers.bayes.attainable",
    "solvers.bayes_risk": "solvers.bayes.risk",
    "solvers.bayes_scheme": "solvers.bayes.scheme",
    "solvers.bayes_tables": "solvers.bayes.tables",
    "solvers.by_context": "solvers.known.by_context",
    "solvers.cap_keeping": "solvers.capped.table_search",
    "solvers.cap_switch": "solvers.capped.switching",
    "solvers.dormand_prince": "solvers.numerics.dormand_prince",
    "solvers.envelope": "solvers.numerics.envelope",
    "solvers.growth_table": "solvers.bayes.growth_table",
    "solvers.held_rate": "solvers.rates.held_rate",
    "solvers.inspected": "solvers.periodic_solution",
    "solvers.inspected_bayes": "solvers.bayes.periodic",
    "solvers.inspected_cap": "solvers.capped.periodic",
    "solvers.inspected_interval": "interval.periodic",
    "solvers.inspected_known": "solvers.known.periodic",
    "solvers.inspected_scheme": "solvers.bayes.periodic_scheme",
    "solvers.integrator": "solvers.numerics.integrator",
    "solvers.long_run": "interval.long_run",
    "solvers.oracle": "solvers.bayes.oracle",
    "solvers.periodic": "solvers.known.periodic",
    "solvers.powers": "solvers.numerics.powers",
    "solvers.premises": "interval.assumptions",
    "solvers.price_table": "solvers.rates.price_table",
    "solvers.rate_grid": "solvers.known.rate_grid",
    "solvers.rate_search": "solvers.known.rate_search",
    "solvers.reacting_tables": "solvers.capped.reacting_tables",
    "solvers.readings": "solvers.inspections",
    "solvers.risk_cap": "solvers.capped.hjb",
    "solvers.shock_law": "solvers.rates.shock_law",
    "solvers.time_cells": "solvers.numerics.time_cells",
    "solvers.wear_price": "solvers.rates.wear_price",
    "studies.fingerprint": "sweeps.fingerprint",
    "studies.pieces": "sweeps.pieces",
    "studies.processes": "sweeps.processes",
    "studies.reads": "sweeps.fingerprint",
    "studies.settings": "sweeps.fingerprint",
    "studies.store": "sweeps.store",
    "studies.sweep": "sweeps.runner",
    "studies.workers": "sweeps.workers",
    "values.greedy": "engine.reacting_optimum",
    "values.inspected": "values.periodic",
}
# The released names of the classes that pickles hold, by their module today
_RENAMED_CLASSES = {
    "solvers.bayes.periodic": {"InspectedBayes": "PeriodicBayes"},
    "solvers.capped.periodic": {"InspectedCapped": "PeriodicCapped"},
}
# Those whose contents have changed, and for which `released.pickles` has stand-ins
_MIGRATED_CLASSES = ("Choices", "InspectedTable", "PeriodicContextRates", "ReactingTable")
# The released names of their attributes, by the class's name today
_RENAMED_ATTRIBUTES = {
    "PeriodicBayes": {"_seconds_a_stretch": "_seconds_a_period"},
    "Switch": {"bold": "infeasible", "careful": "feasible"},
}


def names_from(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__` that looks names up in `module`, which is given without the package's name."""

    def find(name: str) -> Any:
        folder = _PACKAGE + module.rpartition(".")[0]
        if name.startswith("__") or find_spec(f"{folder}.{name}"):  # `from package import submodule` asks here first.
            raise AttributeError(name)
        if name in _MIGRATED_CLASSES:
            return pkgutil.resolve_name(f"{_PACKAGE}released.pickles:{name}")
        name = _RENAMED_CLASSES.get(module, {}).get(name, name)
        found = getattr(importlib.import_module(_PACKAGE + module), name)
        return _renaming_attributes(found) if name in _RENAMED_ATTRIBUTES else found

    return find


@cache
def _renaming_attributes(kind: type) -> type:
    """A subclass for pickles to name. An instance takes today's attributes as it is loaded, and becomes a `kind`."""
    renamed = _RENAMED_ATTRIBUTES[kind.__name__]

    def set_state(instance: Any, state: dict[str, Any]) -> None:
        vars(instance).update({renamed.get(name, name): value for name, value in state.items()})
        object.__setattr__(instance, "__class__", kind)  # It may be frozen.

    return type(kind.__name__, (kind,), {"__setstate__": set_state})


class _MovedModules(MetaPathFinder, Loader):
    """Imports a released path as an empty module that passes every look-up on."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MOVED:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = names_from(_MOVED[module.__name__.removeprefix(_PACKAGE)])


def install_released_paths() -> None:
    sys.meta_path.append(_MovedModules())
