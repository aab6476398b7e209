"""From a name on the command line to a policy."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import cbp_agents
from cbp_agents.catalogue import LEARNERS
from cbp_baselines import CertaintyEquivalentPolicy, FixedRatePolicy, OptimalPolicy, OraclePolicy, PricePolicy
from cbp_baselines.optimum import optimum_or_bound
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.known_rate import KnownRate
from cbp_gym.variants.unknown_rate import UnknownRate

REFERENCES: dict[str, Callable[[Any], Any]] = {
    kind.name: kind for kind in (FixedRatePolicy, CertaintyEquivalentPolicy, PricePolicy, OptimalPolicy, OraclePolicy)
}
_BY_VARIANT = {
    KnownRate: ["fixed-rate", "optimal"],
    UnknownRate: ["fixed-rate", "certainty-equivalent", "optimal", "oracle"],
    Fleet: ["fixed-rate", "price", "optimal"],
}


def reference_names(problem: Problem) -> list[str]:
    """The reference policies that exist for this problem."""
    has_optimal = (problem.react_to_shocks or isinstance(problem, KnownRate)) and not optimum_or_bound(problem).is_bound
    return [name for name in _BY_VARIANT[type(problem)] if name != "optimal" or has_optimal]


def find_policy(name: str, scenario: Scenario) -> Any:
    """A reference policy, a shipped agent, a saved agent's folder, an SB3 `.zip`, or `module:function`."""
    path = Path(name)
    if name in REFERENCES:
        return REFERENCES[name](scenario)
    if name in LEARNERS and not (path / "agent.json").exists():
        return cbp_agents.pretrained(name, scenario.id)
    if path.suffix == ".zip":
        from cbp_agents.learning.saving import load_zip

        return load_zip(path)
    if path.exists() or (len(path.parts) > 1 and ".py:" not in name):
        return cbp_agents.load(path.parent if path.name == "agent.json" else path)
    if ":" in name:
        return _imported(*name.rsplit(":", 1))
    raise InputError(
        f"{unknown_name('policy', name, [*REFERENCES, *LEARNERS])} Or give a saved agent's folder, a .zip of "
        "Stable-Baselines3, or module:function."
    )


def _imported(module: str, attribute: str) -> Any:
    folder = Path(module).resolve().parent if module.endswith(".py") else Path.cwd()
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        spec = importlib.util.spec_from_file_location(Path(module).stem, module) if module.endswith(".py") else None
        if spec and spec.loader:
            loaded = importlib.util.module_from_spec(spec)
            sys.modules.setdefault(spec.name, loaded)
            spec.loader.exec_module(loaded)
        else:
            importlib.invalidate_caches()
            loaded = importlib.import_module(module)
        return reduce(getattr, attribute.split("."), loaded)
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot load the policy {module}:{attribute}: {type(error).__name__}: {error}") from error
