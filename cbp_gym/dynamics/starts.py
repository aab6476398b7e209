"""The options of `reset` that choose where an episode starts."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.variants import Fleet, UnknownRate

_KEYS = ("level", "time_left", "exposure", "base_rate")


@dataclass(frozen=True)
class Start:
    levels: tuple[int, ...]
    time_left: float
    exposure: float = 0.0
    base_rate: float | None = None


def parse_start(problem: Problem, options: Mapping[str, Any] | None) -> Start | None:
    """The chosen start, if any. Other libraries pass keys of their own, so only a near miss is an error."""
    if options is None:
        return None
    if not isinstance(options, Mapping):
        raise InputError(f'options must be a dict such as {{"level": 3}}, not {options!r:.60}.')
    known = _KEYS if isinstance(problem, UnknownRate) else _KEYS[:2]
    for key in options:
        near = difflib.get_close_matches(str(key).lower(), _KEYS, n=1, cutoff=0.75)
        if key in _KEYS and key not in known:
            raise InputError(f"The option {key!r} needs an unknown base rate. Use CBP-Unknown-v0, or drop it.")
        if near and key not in known:
            raise InputError(f"Unknown option {key!r}. Did you mean {near[0]!r}?")
    if not any(key in options for key in known):
        return None
    time_left = checks.number("time_left", options.get("time_left", problem.horizon), 0, problem.horizon)
    if time_left == 0:
        raise InputError("time_left must be positive: at 0 the episode is over.")
    if isinstance(problem, Fleet):
        size = problem.machines
        levels = checks.listed("level", options.get("level", [0] * size), size, size, "levels, one a machine")
        return Start(tuple(checks.whole("level", each, 0, problem.failure_level) for each in levels), time_left)
    level = checks.whole("level", options.get("level", 0), 0, problem.failure_level - 1)
    if not isinstance(problem, UnknownRate):
        return Start((level,), time_left)
    usual = min(level / problem.prior_mean, problem.max_exposure)
    exposure = checks.number("exposure", options.get("exposure", usual), 0, problem.max_exposure * (1 + 1e-12))
    base_rate = checks.number("base_rate", options["base_rate"]) if "base_rate" in options else None
    return Start((level,), time_left, exposure, base_rate)
