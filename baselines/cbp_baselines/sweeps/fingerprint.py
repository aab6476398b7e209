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
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
import pandas as pd

from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.sweeps.sources import is_ours, is_users
from cbp_baselines.sweeps.syntax import StaleSourceError, definition_of, outline, paths_read
from cbp_gym.envs.layers import is_from_library, layers_with_own_step
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario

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


def of_function(function: Any) -> Fingerprint:
    """A partial, a method or an object that is called counts with the values that it holds."""
    constants, containers = {}, {}
    for key, value in _values_read(function):
        with suppress(Exception):  # It may have no digest, as when it holds itself.
            if _is_constant(value):
                constants[key] = digest(value)
            elif isinstance(value, FunctionType) and not is_users(value.__module__):
                constants[key] = digest(value.__name__)
            elif isinstance(value, _CONTAINER_TYPES) or _is_record(value) or _is_function(value):
                containers[key] = digest(value)
    inner = _code_of(function)
    definition = inner and definition_of(inner)
    code = digest(outline(definition)) if definition else None
    return Fingerprint(name(function), code, constants, containers, lacks_source=bool(inner) and not definition)


def digest(value: Any) -> str:
    """A hash of the value's content."""
    return hashlib.sha256(json.dumps(_content(value)).encode()).hexdigest()[:24]


def name(function: Any) -> str:
    """The qualified name of a function, of the one inside a partial, or of a callable object's class."""
    if isinstance(function, functools.partial):
        return name(function.func)
    return str(getattr(function, "__qualname__", type(function).__qualname__))


def _code_of(function: Any) -> FunctionType | None:
    """The Python function that a call runs. None for this package's, whose stored results outlast its releases."""
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return _code_of(function.func)
    if isinstance(function, MethodType):
        return _code_of(function.__func__)
    inner = function if isinstance(function, FunctionType) else type(function).__call__
    return inner if isinstance(inner, FunctionType) and not is_ours(inner.__module__ or "") else None


def _values_read(function: Any) -> Iterator[tuple[str, Any]]:
    """Each with its name as the code spells it."""
    if isinstance(function, functools.partial):
        yield from (
            (f"its argument {key}", each) for key, each in (*enumerate(function.args), *function.keywords.items())
        )
        yield from _values_read(function.func)
        return
    inner = _code_of(function)
    if inner is None:
        return
    owner = getattr(function, "__self__", function)
    if not (isinstance(owner, FunctionType | type) or hasattr(owner, "__wrapped__")):
        yield from ((f"self.{key}", each) for key, each in getattr(owner, "__dict__", {}).items())
    for parameter in inspect.signature(inner).parameters.values():
        if parameter.default is not parameter.empty:
            yield parameter.name, parameter.default

    closure = {}
    for key, cell in zip(inner.__code__.co_freevars, inner.__closure__ or (), strict=True):
        with suppress(ValueError):  # It is not set yet.
            closure[key] = cell.cell_contents
    definition = definition_of(inner)
    paths = paths_read(definition, inner.__code__) if definition else {(key,) for key in closure}
    outer = inner.__globals__ | closure
    for first, *attributes in sorted(path for path in paths if path[0] in outer and not path[0].startswith("__")):
        with suppress(AttributeError):
            yield ".".join([first, *attributes]), functools.reduce(_users_attribute, attributes, outer[first])


def _users_attribute(owner: Any, attribute: str) -> Any:
    """Of the user's own modules and classes only. Any other object counts as a whole, or not at all."""
    if not (isinstance(owner, ModuleType | type) and is_users(getattr(owner, "__module__", owner.__name__))):
        raise AttributeError(attribute)
    return inspect.getattr_static(owner, attribute)


def _is_constant(value: Any) -> bool:
    is_frozen = dataclasses.is_dataclass(type(value)) and value.__dataclass_params__.frozen
    return bool(is_frozen or isinstance(value, _CONSTANT_TYPES))


def _is_record(value: Any) -> bool:
    is_users_object = is_users(type(value).__module__) and hasattr(value, "__dict__")
    return is_users_object or dataclasses.is_dataclass(type(value)) or isinstance(value, SimpleNamespace)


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
    if isinstance(value, _NAMED_TYPES):
        return {"named": value.__name__}
    if _is_function(value):
        return _function_content(value, depth)
    if dataclasses.is_dataclass(value):
        return [
            name(value),
            _content({each.name: getattr(value, each.name) for each in dataclasses.fields(value)}, depth),
        ]
    if _is_record(value):
        return [name(value), _content(vars(value), depth)]
    try:
        return joblib.hash(value)
    except Exception:  # Such as a lock
        return name(value)


def _function_content(function: Any, depth: int) -> list[Any]:
    """Nothing is followed into the functions that it calls."""
    try:
        inner = _code_of(function)
        definition = inner and definition_of(inner)
        values = [] if depth else [pair for pair in _values_read(function) if _is_held(pair[1])]
    except StaleSourceError:  # That file earns a warning of its own.
        return [name(function)]
    return [name(function), definition and outline(definition), _content(values, depth + 1)]


def _is_held(value: Any) -> bool:
    return _is_constant(value) or isinstance(value, _CONTAINER_TYPES) or _is_function(value)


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
    """A library's wrapper keeps its arguments under their names. Of the user's own, every constant counts."""
    parameters = inspect.signature(type(wrapper).__init__).parameters
    return {
        key: value
        for key, value in vars(wrapper).items()
        if not isinstance(value, ENV_TYPES)
        and (_is_constant(value) or _is_function(value))
        and (key.lstrip("_") in parameters if is_from_library(wrapper) else value is not None)
    }
