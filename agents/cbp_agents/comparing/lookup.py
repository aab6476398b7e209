"""From a name on the command line to a policy."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any

import cbp_agents
from cbp_agents.catalogue import LEARNERS
from cbp_baselines.policies.optimal import has_optimal_policy
from cbp_baselines.theory import PolicyFactory, all_theories, theory_of
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario

PolicyMaker = Callable[[], Any]


def reference_names(problem: Problem) -> list[str]:
    """The reference policies that exist for this problem."""
    return [name for name in theory_of(problem).references if name != "optimal" or has_optimal_policy(problem)]


def _references(problem: Problem) -> dict[str, PolicyFactory]:
    """The problem's own, and those of other variants: each of those can say best why it does not apply."""
    of_any_variant = {name: factory for theory in all_theories() for name, factory in theory.references.items()}
    return {**of_any_variant, **theory_of(problem).references}


def policy_makers(names: Sequence[str], normalisers: Sequence[Path], scenario: Scenario) -> list[PolicyMaker]:
    """For each name, a function that gives its policy. `normalisers` are the files of `--vec-normalize`."""
    if not normalisers:
        return [partial(find_policy, name, scenario) for name in names]
    zips = [name for name in names if Path(name).suffix == ".zip"]
    if not zips:
        raise InputError(f"--vec-normalize {normalisers[0]} fits no policy: it is for a .zip. Give one, or drop it.")
    from cbp_agents.learning.pairing import pair_up

    pairs = pair_up(zips, normalisers, scenario.problem)
    return [pairs[name].policy if name in pairs else partial(find_policy, name, scenario) for name in names]


def find_policy(name: str, scenario: Scenario) -> Any:
    """A reference policy, a shipped agent, a saved agent's folder, an SB3 `.zip`, or `module:function`."""
    path = Path(name)
    references = _references(scenario.problem)
    if name in references:
        return references[name](scenario)
    if name in LEARNERS and not (path / "agent.json").exists():
        return cbp_agents.pretrained(name, scenario.id)
    if path.suffix == ".zip":
        from cbp_agents.learning.zips import load_zip

        return load_zip(path)
    looks_like_folder = len(path.parts) > 1 and ".py:" not in name
    if path.exists() or looks_like_folder:
        return cbp_agents.load(path.parent if path.name == "agent.json" else path)
    if ":" in name:
        module, attribute = name.rsplit(":", 1)
        return imported("policy", module, attribute)
    raise InputError(
        f"{unknown_name('policy', name, [*references, *LEARNERS])} Or give a saved agent's folder, a .zip of "
        "Stable-Baselines3, or module:function."
    )


def imported(kind: str, module: str, attribute: str) -> Any:
    """`module` is a dotted name or the path of a file. Either can import its neighbours, as a script could."""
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
        raise InputError(f"Cannot load the {kind} {module}:{attribute}: {type(error).__name__}: {error}") from error
