"""What can be checked of a comparison's folder from release 0.2."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from cbp_agents.comparing.envs import ComparedEnv
from cbp_baselines.optimum import optimum_or_bound
from cbp_baselines.sweeps.fingerprint import name
from cbp_baselines.sweeps.format_1 import released_digest
from cbp_baselines.sweeps.kinds import is_frozen
from cbp_baselines.sweeps.store import Row
from cbp_gym.errors import InputError

_ARGUMENTS = "an argument of _run"
_OPTIMUM_TOLERANCE = 1e-3  # Relative. A later release may have sharpened it.


def check_released_comparison(
    learners: Mapping[str, Any], envs: Mapping[str, ComparedEnv], steps: int, manifest: dict[str, Any], rows: list[Row]
) -> None:
    """Refuse another budget, another tuned learner, and an env whose optimum is another."""
    stored_learners = [learners[key] for key in dict.fromkeys(row["learner"] for row in rows)]
    constants = [steps, *(each for each in stored_learners if isinstance(each, str | tuple) or is_frozen(each))]
    digests = {released_digest(_content(each)) for each in constants}
    # A function counted by its name if it was a library's, and otherwise among the containers.
    names = {released_digest(each.__name__) for each in stored_learners if hasattr(each, "__name__")}
    expected = [released_digest(sorted(each)) for each in (digests, digests | names)]
    if manifest.get("constants", {}).get(_ARGUMENTS) not in expected:
        raise InputError(
            f"The folder holds another sweep's results, from an earlier release: its steps were not {steps:,}, or a "
            "learner was another. Give the same ones, or choose another folder."
        )
    for row in rows:
        if "optimum" in row and not row["optimum_is_bound"]:
            problem = envs[row["id"]].scored_scenario.problem
            best = optimum_or_bound(problem)
            allowed = _OPTIMUM_TOLERANCE * problem.profit_scale
            if not (best.is_bound or math.isclose(row["optimum"], best.value, abs_tol=allowed)):
                raise InputError(
                    f"The folder holds another sweep's results: {row['id']} had the optimum {row['optimum']:.6g}, and "
                    f"has {best.value:.6g}. Give the same env, or choose another folder."
                )


def _content(value: Any) -> Any:
    """As that release described a constant."""
    if value is None:
        return released_digest(None)
    if isinstance(value, Mapping):
        return _content(list(value.items()))
    if is_dataclass(value):
        return _content([(each.name, getattr(value, each.name)) for each in fields(value)])
    if isinstance(value, list | tuple):
        return [_content(each) for each in value]
    return name(value) if callable(value) else [type(value).__name__, str(value)]
