"""How a sweep knows a function and a value again, in another process or under another Python.

A function is known by its name, its syntax tree, and the values of the names in that tree.
"""

import dataclasses
import datetime
import functools
import hashlib
import inspect
import json
import numbers
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import joblib
import numpy as np
import pandas as pd

from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.sweeps.sources import is_ours, is_users
from cbp_baselines.sweeps.syntax import StaleSourceError, attributes_set, definition_of, outline, paths_read
from cbp_gym.envs.layers import is_from_library, layers_with_own_step
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario

ARGUMENT = "its argument"  # How the name begins of one that a partial gives
_DEEPEST = 4
POLICY_SETTINGS = ("rate", "rule", "reoptimizations")
_JSON_TYPES = (type(None), bool, int, float, str)
_TEXT_TYPES = (numbers.Number, bytes, Path, Enum, range, datetime.date, datetime.timedelta)  # Their text says all.
ENV_TYPES = (gym.Env, gym.vector.VectorEnv, Scenario, Problem)
_NAMED_TYPES = (type, BuiltinFunctionType, np.ufunc)
_CONSTANT_TYPES = (*_JSON_TYPES, *_TEXT_TYPES, *ENV_TYPES, *_NAMED_TYPES, np.generic, tuple, frozenset, ReferencePolicy)
_CONTAINER_TYPES = (list, dict, set, np.ndarray, pd.DataFrame, pd.Series)
_FUNCTION_TYPES = (FunctionType, MethodType, functools.partial)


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


class _Read(NamedTuple):
    """A value that a function reads, by its name as the code spells it. One that `is_held` goes wherever it goes."""

    name: str
    value: Any
    is_held: bool = True


def of_function(function: Any) -> Fingerprint:
    """A partial, a method or an object that is called counts with the values that it holds."""
    constants, containers = {}, {}
    for key, value, _ in _reads(function):
        with suppress(Exception):  # It may have no digest, as when it holds itself.
            if _is_users_class(value):  # Another class makes another sweep, but an edit may mend a failure.
                constants[key], containers[key] = digest(value.__name__), digest(value)
            elif _is_constant(value) or (key.startswith(ARGUMENT) and not _is_container(value)):
                constants[key] = digest(value)
            elif _is_container(value):
                containers[key] = digest(value)
    definitions = [definition_of(layer) for layer in _layers(function)]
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


def _layers(function: Any) -> list[FunctionType]:
    """The Python function that a call runs, after the user's decorators around it.

    This package's have none, so that their stored results outlast its releases.
    """
    if isinstance(function, functools.partial):
        return _layers(function.func)
    if isinstance(function, MethodType):
        return _layers(function.__func__)
    if (wrapped := getattr(function, "__dict__", {}).get("__wrapped__")) is not None:
        is_users_decorator = isinstance(function, FunctionType) and is_users(_module_of(function))
        return [function] * is_users_decorator + _layers(wrapped)
    inner = function if isinstance(function, FunctionType) else type(function).__call__
    return [inner] if isinstance(inner, FunctionType) and not is_ours(_module_of(inner)) else []


def _module_of(function: FunctionType) -> str:
    """Not its `__module__`, which a decorator copies from what it wraps."""
    return str(function.__globals__.get("__name__", ""))


def _reads(function: Any) -> Iterator[_Read]:
    if isinstance(function, functools.partial):
        arguments = (*enumerate(function.args), *function.keywords.items())
        yield from (_Read(f"{ARGUMENT} {key}", each) for key, each in arguments)
        yield from _reads(function.func)
        return
    layers = _layers(function)
    for place, layer in enumerate(reversed(layers)):
        for read in _reads_of_code(layer):
            yield read._replace(name=f"{read.name} in its decorator {place}") if place else read
    owner = getattr(function, "__self__", function)
    if layers and not (isinstance(owner, FunctionType) or hasattr(owner, "__wrapped__")):
        yield from _reads_of_owner(owner, layers[-1])


def _reads_of_code(function: FunctionType) -> Iterator[_Read]:
    for parameter in inspect.signature(function, follow_wrapped=False).parameters.values():
        if parameter.default is not parameter.empty:
            yield _Read(parameter.name, parameter.default)

    closure = {}
    for key, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It is not set yet.
            closure[key] = cell.cell_contents
    definition = definition_of(function)
    paths = paths_read(definition, function.__code__) if definition else {(key,) for key in closure}
    outer = function.__globals__ | closure
    for first, *attributes in sorted(path for path in paths if path[0] in outer and not path[0].startswith("__")):
        with suppress(AttributeError):
            value = functools.reduce(_users_attribute, attributes, outer[first])
            yield _Read(".".join([first, *attributes]), value, is_held=first in closure)


def _reads_of_owner(owner: Any, method: FunctionType) -> Iterator[_Read]:
    """An object's attributes and its class's, but for those that the method itself sets."""
    kind = owner if isinstance(owner, type) else type(owner)
    yield _Read("its class", kind)
    if _is_constant(owner):
        yield _Read("self", owner)
    definition = definition_of(method)
    own_state = attributes_set(definition) if definition else set()
    attributes = _members(kind) | ({} if owner is kind else getattr(owner, "__dict__", {}))
    for key, value in attributes.items():
        if key not in own_state and not (key in vars(kind) and _is_function(value)):
            yield _Read(f"self.{key}", value)


def _members(kind: type) -> dict[str, Any]:
    """The methods and constants of the user's classes among its bases."""
    bases = [base for base in reversed(kind.__mro__) if is_users(base.__module__)]
    members = {key: getattr(each, "__func__", each) for base in bases for key, each in vars(base).items()}
    return {
        key: each
        for key, each in members.items()
        if (isinstance(each, FunctionType) and is_users(_module_of(each)))
        or (_is_constant(each) and not key.startswith(("__", "_abc_")))
    }


def _users_attribute(owner: Any, attribute: str) -> Any:
    """Of the user's own modules and classes only. Any other object counts as a whole, or not at all."""
    if not (isinstance(owner, ModuleType | type) and is_users(getattr(owner, "__module__", owner.__name__))):
        raise AttributeError(attribute)
    return inspect.getattr_static(owner, attribute)


def _is_constant(value: Any) -> bool:
    return is_frozen(value) or _is_library_function(value) or isinstance(value, _CONSTANT_TYPES)


def is_frozen(value: Any) -> bool:
    return bool(dataclasses.is_dataclass(type(value)) and value.__dataclass_params__.frozen)


def _is_library_function(value: Any) -> bool:
    """With no closure, so that it counts by its name alone."""
    return isinstance(value, FunctionType) and not is_users(value.__module__) and not value.__closure__


def _is_container(value: Any) -> bool:
    """What is neither this nor a constant, such as a module, a logger or a model, does not count."""
    return isinstance(value, _CONTAINER_TYPES) or _is_record(value) or _is_function(value)


def _is_users_class(value: Any) -> bool:
    return isinstance(value, type) and is_users(value.__module__)


def _is_record(value: Any) -> bool:
    is_users_object = is_users(type(value).__module__) and hasattr(value, "__dict__")
    return is_users_object or dataclasses.is_dataclass(type(value)) or isinstance(value, SimpleNamespace | Namespace)


def _is_function(value: Any) -> bool:
    return isinstance(value, _FUNCTION_TYPES) or (callable(value) and "__wrapped__" in getattr(value, "__dict__", {}))


def _content(value: Any, depth: int = 0) -> Any:
    """The value in JSON's types, with no address or order that differs from one process to the next.

    `depth` is the number of functions that lie around it.
    """
    if type(value) in _JSON_TYPES:
        return value
    if isinstance(value, np.generic):
        return _content(value.item(), depth)
    if isinstance(value, (*_TEXT_TYPES, str)):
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
    if _is_users_class(value) and not depth:
        return [value.__name__, _content(_members(value), depth + 1)]
    if isinstance(value, _NAMED_TYPES) or _is_library_function(value):
        return {"named": value.__name__}
    if _is_function(value):
        return _function_content(value, depth)
    if dataclasses.is_dataclass(value):
        return [
            name(value),
            _content({each.name: getattr(value, each.name) for each in dataclasses.fields(value)}, depth),
        ]
    if _is_record(value):
        defaults = {key: each for key, each in _members(type(value)).items() if not _is_function(each)}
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
        definitions = [definition_of(layer) for layer in _layers(function) if is_users(_module_of(layer))]
        values = [
            (key, value)
            for key, value, is_held in _reads(function)
            if (is_held or (not depth and definitions))
            and (_is_constant(value) or _is_container(value) or key.startswith(ARGUMENT))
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
        and (_is_constant(value) or _is_container(value))
        and (not is_from_library(wrapper) or key.lstrip("_") in parameters or _is_function(value))
    }
