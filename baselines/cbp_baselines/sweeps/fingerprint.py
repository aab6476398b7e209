"""What tells one sweep from another: digests of its function and its grid that hold from one process to the next.

Users' sweep folders store these digests, so what goes into one, and in which order, must not change.
"""

import functools
import hashlib
import inspect
import json
from pathlib import Path
from types import CodeType, FunctionType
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
FIXED_TYPES = (int, float, str, bytes, tuple, Path, type(None), ReferencePolicy, *_ENV_TYPES)
_CONTAINER_TYPES = (list, dict, set, np.ndarray)


def digest(value: Any) -> str:
    """A hash of `value` as JSON, with a description in place of each part that JSON cannot hold."""
    text = json.dumps(value, default=_describe, skipkeys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


def code_digest(function: FunctionType) -> str:
    """A hash of a function's code alone."""
    return digest(_describe_code(function.__code__))


def name(function: Any) -> str:
    """The qualified name of a function, of the one inside a partial, or of a callable object's class."""
    if isinstance(function, functools.partial):
        return name(function.func)
    return str(getattr(function, "__qualname__", type(function).__qualname__))


def variables(function: Any) -> dict[str, str]:
    """A digest of each container that the function itself reads, as folders from release 0.1.0 list them."""
    outside = _outside_values(function)
    return {key: joblib.hash(repr(value)) for key, value in outside.items() if isinstance(value, _CONTAINER_TYPES)}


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
    if not unwrapped.problem.has_levels:  # Its arguments say nothing of its methods.
        return [arguments, wrapper_names, vars(unwrapped.problem)["graph_digest"]]
    return [arguments, wrapper_names]


def _describe_callable(function: Any) -> list[Any]:
    function = inspect.unwrap(function) if _is_in_cbp_gym(function) else function
    code = None
    if isinstance(function, FunctionType) and not _goes_by_name(function):
        code = _describe_code(_without_manual(function))
    fixed_values = {key: value for key, value in _outside_values(function).items() if isinstance(value, FIXED_TYPES)}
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
