"""The module by which the pickles of release 0.1 name the variants."""

import importlib
from typing import Any

# By name, because each variant imports this package.
_HOMES = {"KnownRate": "known_rate", "UnknownRate": "unknown_rate", "Fleet": "fleet"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"cbp_gym.variants.{_HOMES[name]}"), name)
