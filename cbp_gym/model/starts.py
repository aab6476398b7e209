"""The options of `reset` that choose where an episode starts."""

import difflib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_gym.errors import InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem

_PRIOR_KEYS = ("exposure", "base_rate")


@dataclass(frozen=True)
class Start:
    """One state to start from. An unknown base rate is drawn from the posterior, unless `base_rate` fixes it."""

    levels: tuple[int, ...]
    time_left: float
    exposure: float = 0.0
    base_rate: float | None = None
    context: int | None = None  # Drawn, if the problem has contexts and this is None
    numbers: tuple[int, ...] = ()  # For a declared system, the state in place of each of its usual first states


def parse_start(problem: Problem, options: Mapping[str, Any] | None) -> Start | None:
    """The start that `options` choose, or None if they choose none."""
    if options is None or not _chooses_start(problem, options):
        return None
    time_left = checks.number("time_left", options.get("time_left", problem.horizon), 0, problem.horizon)
    if time_left == 0:
        raise InputError("time_left must be positive: at 0 the episode is over.")
    if not problem.has_levels:
        return Start((0,) * problem.machines, time_left, numbers=tuple(problem.start_numbers(options, time_left)))
    context = None
    if problem.contexts and "context" in options:
        context = checks.whole("context", options["context"], 0, len(problem.contexts) - 1)
    levels = _parse_levels(problem, options, context)
    if problem.prior is None:
        return Start(levels, time_left, context=context)
    usual = problem.usual_state(np.array([levels]), np.array([time_left]))
    assert usual.exposure is not None
    exposure = options.get("exposure", usual.exposure.item())
    exposure = checks.number("exposure", exposure, 0, problem.prior.max_exposure * (1 + 1e-12))
    base_rate = checks.number("base_rate", options["base_rate"]) if "base_rate" in options else None
    return Start(levels, time_left, exposure, base_rate)


def _chooses_start(problem: Problem, options: Any) -> bool:
    """Other libraries pass keys of their own, so only a near miss of one of ours is an error."""
    if not isinstance(options, Mapping):
        raise InputError(f'options must be a dict such as {{"level": 3}}, not {options!r:.60}.')
    accepted = problem.start_options + (_PRIOR_KEYS if problem.prior else ())
    if problem.contexts:
        accepted += ("context",)
    for key in ("level", "state"):
        if key in options and key not in accepted and not problem.has_levels:
            raise InputError(f"This env has no option {key!r}. Its start is chosen by {', '.join(accepted)}.")
    for key in options:
        if key in accepted:
            continue
        if key in problem.all_arguments():
            warnings.warn(
                f"The option {key!r} has no effect: it is an argument of the env. To change it, call "
                f"set_arguments({key}=...) on the unwrapped env.",
                stacklevel=4,
            )
            continue
        if key in _PRIOR_KEYS:
            raise InputError(f"The option {key!r} needs an unknown base rate. Use CBP-Unknown-v0, or drop it.")
        near = difflib.get_close_matches(str(key).lower(), (*accepted, *_PRIOR_KEYS), n=1, cutoff=0.75)
        if near:
            raise InputError(f"Unknown option {key!r}. Did you mean {near[0]!r}?")
    return any(key in options for key in accepted)


def _parse_levels(problem: Problem, options: Mapping[str, Any], context: int | None) -> tuple[int, ...]:
    machines = problem.machines
    if "level" not in options:
        return (0,) * machines
    if problem.machine_shape:
        given = checks.listed("level", options["level"], machines, machines, "levels, one a machine")
    else:
        given = [options["level"]]
    highest = problem.last_running_level
    if problem.contexts:
        possible = problem.contexts if context is None else [problem.contexts[context]]
        highest = min(each.failure_level for each in possible) - 1
    return tuple(checks.whole("level", level, 0, highest) for level in given)
