"""How a sweep knows a function and a value again, in another process or under another Python.

A function is known by its name, its syntax tree, and the values of the names in that tree.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import joblib
import numpy as np
import pandas as pd

from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.sweeps.kinds import (
    ENV_TYPES,
    JSON_TYPES,
    NAMED_TYPES,
    TEXT_TYPES,
    is_constant,
    is_container,
    is_function,
    is_library_function,
    is_record,
    is_users_class,
)
from cbp_baselines.sweeps.reads import ARGUMENT, layers_of, members_of, module_of, reads_of
from cbp_baselines.sweeps.sources import is_users
from cbp_baselines.sweeps.syntax import StaleSourceError, definition_of, outline
from cbp_gym.envs.layers import is_from_library, layers_with_own_step
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError

_DEEPEST = 4
POLICY_SETTINGS = ("rate", "rule", "reoptimizations")


@dataclass(frozen=True)
class Fingerprint:
    """Another name, code or constant makes another sweep. A container may be just a cache or a count.

    Attributes:
        name: A function's, or what else tells a reader which it is.
        code: The digest of a function's syntax tree, or of a value. None where the name alone counts.
        constants: The digests of the numbers, texts, tuples, frozen dataclasses, envs and classes that it reads.
        containers: Those of its other values. The user's other functions are among them: an edit may mend a failure.
        lacks_source: Whether the name alone counts only because there is no source.
    """

    name: str
    code: str | None = None
    constants: dict[str, str] = field(default_factory=dict)
    containers: dict[str, str] = field(default_factory=dict)
    lacks_source: bool = False


def of_function(function: Any) -> Fingerprint:
    """A partial, a method or an object that is called counts with the values that it holds."""
    constants, containers = {}, {}
    for key, value, _ in reads_of(function):
        with suppress(Exception):  # It may have no digest, as when it holds itself.
            if is_users_class(value):  # Another class makes another sweep, but an edit may mend a failure.
                constants[key], containers[key] = digest(value.__name__), digest(value)
            elif is_constant(value) or (key.startswith(ARGUMENT) and not is_container(value)):
                constants[key] = digest(value)
            elif is_container(value):
                containers[key] = digest(value)
    definitions = [definition_of(layer) for layer in layers_of(function)]
    lacks_source = None in definitions
    code = digest(outline(definitions)) if definitions and not lacks_source else None
    return Fingerprint(name(function), code, constants, containers, lacks_source)


def digest(value: Any) -> str:
    """A hash of the value's content."""
    return hashlib.sha256(json.dumps(_content(value)).encode()).hexdigest()[:24]


def name(function: Any) -> str:
    """The qualified name of a function, of the one inside a partial, or of a callable object's class."""
    if isinstance(function, functools.partial):
        return name(function.func)
    return str(getattr(function, "__qualname__", type(function).__qualname__))


def _content(value: Any, depth: int = 0) -> Any:
    """The value in JSON's types, with no address or order that differs from one process to the next.

    `depth` is the number of functions that lie around it.
    """
    if type(value) in JSON_TYPES:
        return value
    if isinstance(value, np.generic):
        return _content(value.item(), depth)
    if isinstance(value, (*TEXT_TYPES, str)):
        return [type(value).__name__.removeprefix("Posix").removeprefix("Windows"), str(value)]
    if isinstance(value, list | tuple):
        return [_content(member, depth) for member in value]
    if isinstance(value, Mapping):
        return {"items": _content(list(value.items()), depth)}
    if isinstance(value, set | frozenset):
        return {"members": sorted(json.dumps(_content(member, depth)) for member in value)}
    if isinstance(value, pd.DataFrame | pd.Series):
        return _content([*map(list, value.axes), value.to_numpy()], depth)
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return _content(value.tolist(), depth)
        return [value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, ENV_TYPES):
        return _env_content(value, depth)
    if isinstance(value, ReferencePolicy):
        settings = [getattr(value, setting, None) for setting in POLICY_SETTINGS]
        return _content([name(value), value.problem, *settings], depth)
    if is_users_class(value) and not depth:
        return [value.__name__, _content(members_of(value), depth + 1)]
    if isinstance(value, NAMED_TYPES) or is_library_function(value):
        return {"named": value.__name__}
    if is_function(value):
        return _function_content(value, depth)
    if dataclasses.is_dataclass(value):
        return [
            name(value),
            _content({each.name: getattr(value, each.name) for each in dataclasses.fields(value)}, depth),
        ]
    if is_record(value):
        defaults = {key: each for key, each in members_of(type(value)).items() if not is_function(each)}
        return [name(value), _content(defaults | vars(value), depth)]
    try:
        return joblib.hash(value)
    except Exception:  # Such as a lock
        return name(value)


def _function_content(function: Any, depth: int) -> list[Any]:
    """A function inside another counts with what it holds, and not with what it reads from its module."""
    if depth > _DEEPEST:  # Closures may hold each other.
        return [name(function)]
    try:
        definitions = [definition_of(layer) for layer in layers_of(function) if is_users(module_of(layer))]
        values = [
            (key, value)
            for key, value, is_held in reads_of(function)
            if (is_held or (not depth and definitions))
            and (is_constant(value) or is_container(value) or key.startswith(ARGUMENT))
        ]
    except StaleSourceError:  # That file earns a warning of its own.
        return [name(function)]
    return [name(function), outline(definitions), _content(values, depth + 1)]


def _env_content(env: Any, depth: int) -> Any:
    try:
        unwrapped = unwrap(env)
    except InputError:
        return str(env)
    problem = unwrapped.problem
    methods = None if problem.has_levels else vars(problem)["graph_digest"]  # Its arguments say nothing of those.
    subclasses = [name(each) for each in layers_with_own_step(unwrapped.outermost)]
    wrappers = [[name(each), _settings_of(each)] for each in unwrapped.wrappers]
    return _content(
        [problem.observation_names, sorted(problem.to_arguments().items()), methods, subclasses, wrappers], depth
    )


def _settings_of(wrapper: Any) -> dict[str, Any]:
    """A library's wrapper keeps its arguments under their names, or in a function. Of the user's own, all counts."""
    parameters = inspect.signature(type(wrapper).__init__).parameters
    return {
        key: value
        for key, value in vars(wrapper).items()
        if not (value is None or isinstance(value, ENV_TYPES))
        and (is_constant(value) or is_container(value))
        and (not is_from_library(wrapper) or key.lstrip("_") in parameters or is_function(value))
    }
