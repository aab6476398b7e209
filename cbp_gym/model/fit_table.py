"""The `[fit]` table of a scenario: what a fit to a wear log found, beyond the env's arguments."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks

_RANGES = (
    "rates_seen",
    *(f"{name}_interval" for name in ("wear_power", "base_rate", "prior_cv", "shock_size", "reading_noise")),
)
VERSION_2_KEYS = ("new_at", "wear_scale", "trusted", "warnings", "log")
VERSION_3_KEYS = ("uncertainty",)
KEYS = ("shock_size", "failure_at", "reading_noise", "defaults", *_RANGES, *VERSION_2_KEYS, *VERSION_3_KEYS)
_STANDARD_ERRORS = ("speed", "scale", "power")
_MOST_KNOTS = 100
_MOST_WARNINGS = 100


def check_fit(fit: Mapping[str, Any]) -> None:
    checks.positive("fit.shock_size", fit.get("shock_size"))
    checks.number("fit.reading_noise", fit.get("reading_noise", 0))
    _check_scale(fit)
    _check_uncertainty(fit.get("uncertainty", {}))
    for key in set(_RANGES) & set(fit):
        for end in checks.listed(f"fit.{key}", fit[key], 2, 2, "the low end and the high end"):
            checks.number(f"An end of fit.{key}", end, -math.inf, math.inf)
    _check_texts(fit, "defaults", 20, "names")
    _check_texts(fit, "warnings", _MOST_WARNINGS, "sentences")
    checks.flag("fit.trusted", fit.get("trusted", True))
    if not isinstance(fit.get("log", {}), dict):
        raise InputError('fit.log must be a table, such as { time = "hours" }.')


def _check_scale(fit: Mapping[str, Any]) -> None:
    new_at = checks.number("fit.new_at", fit.get("new_at", 0), -checks.LARGEST)
    if "new_at" not in fit:
        checks.positive("fit.failure_at", fit.get("failure_at"))
    span = checks.number("fit.failure_at", fit.get("failure_at"), -checks.LARGEST) - new_at
    if span == 0:
        raise InputError("fit.failure_at must differ from fit.new_at, the reading of a new unit.")
    if "wear_scale" not in fit:
        return
    readings = []
    for knot in checks.listed("fit.wear_scale", fit["wear_scale"], 2, _MOST_KNOTS, "pairs"):
        reading, speed = checks.listed("A pair of fit.wear_scale", knot, 2, 2, "numbers, a reading and its speed")
        readings.append(checks.number("A reading of fit.wear_scale", reading, -checks.LARGEST))
        checks.positive("A speed of fit.wear_scale", speed)
    if any((later - earlier) * span <= 0 for earlier, later in itertools.pairwise(readings)):
        raise InputError("The readings of fit.wear_scale must run in order, from new towards the limit.")


def _check_uncertainty(given: Any) -> None:
    if not isinstance(given, dict):
        raise InputError("fit.uncertainty must be a table, such as { speed = 0.1 }.")
    for name, value in given.items():
        if name in _STANDARD_ERRORS:
            checks.number(f"fit.uncertainty.{name}", value, 0, 100)
        elif name == "best_known_rate":
            checks.positive("fit.uncertainty.best_known_rate", value)
        else:
            raise unknown_name("key of fit.uncertainty:", name, [*_STANDARD_ERRORS, "best_known_rate"])


def _check_texts(fit: Mapping[str, Any], key: str, most: int, kind: str) -> None:
    for text in checks.listed(f"fit.{key}", fit.get(key, []), 0, most, kind):
        if not isinstance(text, str):
            raise InputError(f"fit.{key} must hold {kind} in quotes, not {text!r}.")
