"""Digests of the values that a sweep's function reads, by their content, so that a change in one is noticed."""

import dataclasses
import datetime
import numbers
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, SimpleNamespace
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

from cbp_baselines.sweeps.fingerprint import FIXED_TYPES, code_digest, digest, name
from cbp_baselines.sweeps.reads import Reads

# Their text says all about them.
_SCALAR_TYPES = (numbers.Number, str, bytes, Path, Enum, range, datetime.date, datetime.timedelta, np.generic)
_CONTAINER_TYPES = (list, dict, set, np.ndarray, pd.DataFrame, pd.Series)


class Settings(NamedTuple):
    """A digest by name. Another constant makes another sweep, while a container may be just a cache or a count.

    The code of the user's other functions counts as a container: an edit may only mend a failure.
    """

    constants: dict[str, str]
    containers: dict[str, str]


def settings_of(function: Any) -> Settings:
    reads = Reads(function)
    # Two functions may each have a value of the same name.
    constants: defaultdict[str, set[str]] = defaultdict(set)
    containers: defaultdict[str, set[str]] = defaultdict(set)
    for key, value in reads:
        with suppress(Exception):  # It may have no digest, as when it holds itself.
            if _is_constant(value):
                constants[key].add(digest(_content(value, reads)))
            elif isinstance(value, _CONTAINER_TYPES) or _is_record(value, reads):
                containers[key].add(digest(_content(value, reads)))
            elif isinstance(value, FunctionType) and reads.is_users(value):
                containers[key].add(code_digest(value))
            elif isinstance(value, type | FunctionType | BuiltinFunctionType | np.ufunc):
                constants[key].add(digest(value.__name__))
    return Settings(_one_digest_each(constants), _one_digest_each(containers))


def _one_digest_each(digests: Mapping[str, set[str]]) -> dict[str, str]:
    return {key: digest(sorted(digests[key])) for key in sorted(digests)}


def _is_constant(value: Any) -> bool:
    is_frozen = dataclasses.is_dataclass(type(value)) and value.__dataclass_params__.frozen
    return bool(is_frozen or isinstance(value, (*FIXED_TYPES, *_SCALAR_TYPES, frozenset)))


def _is_record(value: Any, reads: Reads) -> bool:
    is_users_object = reads.is_users(type(value)) and hasattr(value, "__dict__")
    return is_users_object or dataclasses.is_dataclass(type(value)) or isinstance(value, SimpleNamespace)


def _content(value: Any, reads: Reads) -> Any:
    """The value in JSON's types, with no address or order that differs from one process to the next."""
    if isinstance(value, _SCALAR_TYPES):
        return [type(value).__name__, str(value)]
    if isinstance(value, pd.DataFrame | pd.Series):
        labels = [list(axis) for axis in value.axes]
        return _content([labels, value.to_numpy()], reads)
    if isinstance(value, np.ndarray):
        return _content(value.tolist(), reads) if value.dtype == object else joblib.hash(value)
    if isinstance(value, set | frozenset):
        return sorted(digest(_content(member, reads)) for member in value)
    if isinstance(value, Mapping):
        return _content(list(value.items()), reads)
    if isinstance(value, list | tuple):
        return [_content(member, reads) for member in value]
    if isinstance(value, FIXED_TYPES):
        return digest(value)
    if dataclasses.is_dataclass(type(value)):
        return _content({field.name: getattr(value, field.name) for field in dataclasses.fields(value)}, reads)
    if _is_record(value, reads):
        return _content(vars(value), reads)
    return name(value)
