"""The kinds of value that count in a fingerprint: constants, which make another sweep, and containers, which warn."""

import dataclasses
import datetime
import functools
import numbers
from argparse import Namespace
from enum import Enum
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from cbp_baselines.policies.base import ReferencePolicy
from cbp_baselines.sweeps.sources import is_users
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario

JSON_TYPES = (type(None), bool, int, float, str)
TEXT_TYPES = (numbers.Number, bytes, Path, Enum, range, datetime.date, datetime.timedelta)  # Their text says all.
ENV_TYPES = (gym.Env, gym.vector.VectorEnv, Scenario, Problem)
NAMED_TYPES = (type, BuiltinFunctionType, np.ufunc)
_CONSTANT_TYPES = (*JSON_TYPES, *TEXT_TYPES, *ENV_TYPES, *NAMED_TYPES, np.generic, tuple, frozenset, ReferencePolicy)
_CONTAINER_TYPES = (list, dict, set, np.ndarray, pd.DataFrame, pd.Series)
_FUNCTION_TYPES = (FunctionType, MethodType, functools.partial)


def is_constant(value: Any) -> bool:
    return is_frozen(value) or is_library_function(value) or isinstance(value, _CONSTANT_TYPES)


def is_frozen(value: Any) -> bool:
    return bool(dataclasses.is_dataclass(type(value)) and value.__dataclass_params__.frozen)


def is_library_function(value: Any) -> bool:
    """With no closure, so that it counts by its name alone."""
    return isinstance(value, FunctionType) and not is_users(value.__module__) and not value.__closure__


def is_container(value: Any) -> bool:
    """What is neither this nor a constant, such as a module, a logger or a model, does not count."""
    return isinstance(value, _CONTAINER_TYPES) or is_record(value) or is_function(value)


def is_users_class(value: Any) -> bool:
    return isinstance(value, type) and is_users(value.__module__)


def is_record(value: Any) -> bool:
    is_users_object = is_users(type(value).__module__) and hasattr(value, "__dict__")
    return is_users_object or dataclasses.is_dataclass(type(value)) or isinstance(value, SimpleNamespace | Namespace)


def is_function(value: Any) -> bool:
    return isinstance(value, _FUNCTION_TYPES) or (callable(value) and "__wrapped__" in getattr(value, "__dict__", {}))
