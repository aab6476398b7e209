"""Declarations that are valid, and almost surely not what their author meant."""

import difflib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from cbp_gym.declared.fields import field_arguments
from cbp_gym.model.problem import STEP_ARGUMENTS
from cbp_gym.system import System

_LIKENESS = 0.88  # Of a misspelt name


def likely_slips(system: type[System], arguments: Mapping[str, Any]) -> Iterator[str]:
    """A warning for each. `arguments` are those that it is registered with."""
    name = system.__name__
    declared = {member for each in system.__mro__ if each is not System for member in vars(each)}
    left_out = [member for member in vars(System) if member not in declared and not member.startswith("_")]
    fields = field_arguments(system)

    for method, _ in inspect.getmembers(system, inspect.isfunction):
        meant = difflib.get_close_matches(method, left_out, n=1, cutoff=_LIKENESS)
        if meant and not hasattr(System, method) and not method.startswith("_"):
            yield f"The env never calls {name}.{method}. Did you mean {meant[0]}?"
    may_set_it = "__post_init__" in declared or "n_switches" in fields
    if "n_switches" in left_out and "switch" not in left_out and not may_set_it:
        yield f"{name} has a method switch, and no switches for it to read. Add n_switches = 1."
    for argument in ("revenue", "wear", *STEP_ARGUMENTS):
        if hasattr(system, argument) and argument not in fields and argument not in arguments:
            yield f"The env does not read {name}.{argument}. Give {argument} as an argument of register."
