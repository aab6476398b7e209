"""What tells one sweep from another: digests of its function and its grid that hold from one process to the next."""

import functools
import hashlib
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

_ENVS = (gym.Env, gym.vector.VectorEnv, Scenario, Problem)
_FIXED = (int, float, str, bytes, tuple, Path, type(None), ReferencePolicy, *_ENVS)
_CHANGING = (list, dict, set, np.ndarray)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=_described, skipkeys=True).encode()).hexdigest()[:24]


def name(function: Any) -> str:
    if isinstance(function, functools.partial):
        return name(function.func)
    return str(getattr(function, "__qualname__", type(function).__qualname__))


def variables(function: Any) -> dict[str, str]:
    """A digest of each container that the function reads. It may hold settings, or just a cache or a count."""
    return {key: joblib.hash(repr(value)) for key, value in _bound(function).items() if isinstance(value, _CHANGING)}


def _described(value: Any) -> Any:
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, ReferencePolicy):
        settings = [getattr(value, each, None) for each in ("rate", "rule", "reoptimizations")]
        return [value.name, value.problem, *settings]
    if isinstance(value, _ENVS):
        try:
            env = unwrap(value)
        except InputError:
            return str(value)
        return [env.problem.to_arguments(), [type(wrapper).__name__ for wrapper in env.wrappers]]
    if callable(value):
        code = _code(value.__code__) if isinstance(value, FunctionType) and not _is_ours(value) else None
        return [name(value), code, {key: each for key, each in _bound(value).items() if isinstance(each, _FIXED)}]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else joblib.hash(value)


def _is_ours(function: Any) -> bool:
    """The package's own functions go by name alone, so that their results stay readable across releases."""
    return str(getattr(function, "__module__", "")).startswith(("cbp_baselines.", "cbp_agents."))


def _bound(function: Any) -> dict[str, Any]:
    """The values that a function reads from outside its arguments."""
    if isinstance(function, functools.partial):
        return _bound(function.func)
    if _is_ours(function):
        return {}
    if not isinstance(function, FunctionType):
        return dict(getattr(getattr(function, "__self__", function), "__dict__", {}))
    code = function.__code__
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    return {
        **{each: function.__globals__[each] for each in code.co_names if each in function.__globals__},
        **dict(zip(code.co_freevars, cells, strict=True)),
        **dict(zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False)),
        **(function.__kwdefaults__ or {}),
    }


def _code(code: CodeType) -> Any:
    def constant(value: Any) -> Any:
        if isinstance(value, CodeType):
            return _code(value)
        return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)

    return [code.co_code.hex(), code.co_names, [*map(constant, code.co_consts)]]
