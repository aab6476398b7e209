"""What tells one sweep from another: digests of its function and its grid that hold from one process to the next.

Users' sweep folders store these digests, so what goes into one, and in which order, must not change.
"""

import dataclasses
import dis
import functools
import hashlib
import json
from contextlib import suppress
from enum import Enum
from pathlib import Path
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import gymnasium as gym
import joblib
import numpy as np

from cbp_baselines.policies.base import ReferencePolicy
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario

_DIGEST_LENGTH = 24
_POLICY_SETTINGS = ("rate", "rule", "reoptimizations")
_ENV_TYPES = (gym.Env, gym.vector.VectorEnv, Scenario, Problem)
# What a function reads from outside its arguments. Another value of a fixed type makes it another sweep, while a
# change in a container only earns a warning.
_FIXED_TYPES = (int, float, str, bytes, tuple, Path, type(None), ReferencePolicy, *_ENV_TYPES)
_CONTAINER_TYPES = (list, dict, set, np.ndarray)


def digest(value: Any) -> str:
    """A hash of `value` as JSON, with a description in place of each part that JSON cannot hold."""
    text = json.dumps(value, default=_describe, skipkeys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


def name(function: Any) -> str:
    """The qualified name of a function, of the one inside a partial, or of a callable object's class."""
    if isinstance(function, functools.partial):
        return name(function.func)
    return str(getattr(function, "__qualname__", type(function).__qualname__))


def constants(function: Any) -> dict[str, str]:
    """A digest of each constant that the function reads, those that `digest` passes over included."""
    digests = {}
    for key, value in _values_in_reach(function).items():
        if _is_constant(value):
            with suppress(Exception):  # It may hold what has no digest, such as a lock.
                digests[key] = digest(_fields_of(value))
    return digests


def variables(function: Any) -> dict[str, str]:
    """A digest of each container that the function reads. It may hold settings, or just a cache or a count."""
    outside = _values_in_reach(function)
    return {key: joblib.hash(repr(value)) for key, value in outside.items() if _is_container(value)}


def _fields_of(value: Any) -> Any:
    """A user's record goes by its fields, since its class need not be one that pickle can find."""
    if isinstance(value, Enum):
        return str(value)
    if not dataclasses.is_dataclass(value) or isinstance(value, _FIXED_TYPES):
        return value
    return {field.name: _fields_of(getattr(value, field.name)) for field in dataclasses.fields(value)}


def _is_constant(value: Any) -> bool:
    is_frozen = dataclasses.is_dataclass(type(value)) and value.__dataclass_params__.frozen
    return bool(is_frozen or isinstance(value, (*_FIXED_TYPES, Enum, np.generic)))


def _is_container(value: Any) -> bool:
    is_record = dataclasses.is_dataclass(type(value)) or isinstance(value, SimpleNamespace)
    return isinstance(value, _CONTAINER_TYPES) or (is_record and not _is_constant(value))


def _values_in_reach(function: Any) -> dict[str, Any]:
    """`_outside_values`, and the globals that its inner code and the functions of its own module read and never set."""
    values = _outside_values(function)
    while isinstance(function, functools.partial):
        function = function.func
    if not isinstance(function, FunctionType) or _goes_by_name(function) or _is_in_cbp_gym(function):
        return values
    module = function.__globals__
    read: set[str] = set()
    written: set[str] = set()
    waiting = [function.__code__]
    while waiting:
        code = waiting.pop()
        waiting += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for step in dis.get_instructions(code):
            if step.opname == "STORE_GLOBAL":
                written.add(step.argval)
            elif step.opname == "LOAD_GLOBAL" and step.argval in module and step.argval not in read:
                read.add(step.argval)
                helper = module[step.argval]
                if isinstance(helper, FunctionType) and helper.__globals__ is module:
                    waiting.append(helper.__code__)
    return {key: module[key] for key in sorted(read - written)} | values


def _describe(value: Any) -> Any:
    """A stand-in for a value that JSON cannot hold. `json.dumps` comes back here for any such part of it."""
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, ReferencePolicy):
        settings = [getattr(value, setting, None) for setting in _POLICY_SETTINGS]
        return [value.name, value.problem, *settings]
    if isinstance(value, _ENV_TYPES):
        return _describe_env(value)
    if callable(value):
        return _describe_callable(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    return joblib.hash(value)


def _describe_env(env: Any) -> Any:
    try:
        unwrapped = unwrap(env)
    except InputError:
        return str(env)
    arguments = unwrapped.problem.to_arguments()
    wrapper_names = [type(wrapper).__name__ for wrapper in unwrapped.wrappers]
    return [arguments, wrapper_names]


def _describe_callable(function: Any) -> list[Any]:
    code = None
    if isinstance(function, FunctionType) and not _goes_by_name(function):
        code = _describe_code(_without_manual(function))
    fixed_values = {key: value for key, value in _outside_values(function).items() if isinstance(value, _FIXED_TYPES)}
    if "__doc__" in fixed_values and _is_in_cbp_gym(function):
        fixed_values["__doc__"] = _summary(function)
    return [name(function), code, fixed_values]


def _without_manual(function: FunctionType) -> CodeType:
    """Of a docstring in `cbp_gym` only the first line counts, so that the manual can grow and digests stay."""
    code = function.__code__
    if not (function.__doc__ and _is_in_cbp_gym(function)):
        return code
    return code.replace(co_consts=(_summary(function), *code.co_consts[1:]))


def _is_in_cbp_gym(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).startswith("cbp_gym.")


def _summary(function: Any) -> str:
    return str(function.__doc__).partition("\n")[0]


def _describe_code(code: CodeType) -> list[Any]:
    """The bytecode with its names and constants. The file and the line numbers are left out, so code may move."""
    constants = [_describe_constant(constant) for constant in code.co_consts]
    return [code.co_code.hex(), code.co_names, constants]


def _describe_constant(constant: Any) -> Any:
    if isinstance(constant, CodeType):
        return _describe_code(constant)
    if isinstance(constant, frozenset):
        return sorted(map(repr, constant))  # A set's own order differs from one process to the next.
    return repr(constant)


def _goes_by_name(function: Any) -> bool:
    """These packages' functions go by name alone, so that their results stay readable across releases."""
    module = str(getattr(function, "__module__", ""))
    return module.startswith(("cbp_baselines.", "cbp_agents."))


def _outside_values(function: Any) -> dict[str, Any]:
    """The values that a function reads from outside its arguments. For a method or an object, its attributes."""
    if isinstance(function, functools.partial):
        return _outside_values(function.func)
    if _goes_by_name(function):
        return {}
    if not isinstance(function, FunctionType):
        owner = getattr(function, "__self__", function)
        return dict(getattr(owner, "__dict__", {}))

    code = function.__code__
    global_values = {key: function.__globals__[key] for key in code.co_names if key in function.__globals__}
    cell_contents = [cell.cell_contents for cell in function.__closure__ or ()]
    closure_values = dict(zip(code.co_freevars, cell_contents, strict=True))
    # Defaults belong to the last parameters, so the two are paired from the end.
    parameters = code.co_varnames[: code.co_argcount]
    defaults = dict(zip(reversed(parameters), reversed(function.__defaults__ or ()), strict=False))
    keyword_defaults = function.__kwdefaults__ or {}
    return {**global_values, **closure_values, **defaults, **keyword_defaults}
