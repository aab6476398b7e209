"""A system's fields as arguments of an env. They are plain data, so that specs and saved agents can hold them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cbp_gym.declared.answers import shown
from cbp_gym.errors import InputError
from cbp_gym.model.arguments import Argument

# What Gymnasium, the env classes and scenario files take for themselves
_RESERVED = (
    *("id", "system", "render_mode", "num_envs", "autoreset_mode", "max_episode_steps", "disable_env_checker"),
    *("max_failure_probability", "format_version", "inspect_every", "units", "fit", "problem"),
)


class _Required:
    def __repr__(self) -> str:
        return "required"


REQUIRED = _Required()


def field_arguments(system: type) -> dict[str, Argument]:
    """Each field that the class takes, with its default."""
    arguments = {}
    for field in dataclasses.fields(system) if dataclasses.is_dataclass(system) else ():
        if not field.init:
            continue
        if field.name in _RESERVED:
            raise InputError(f"{system.__name__} has the field {field.name}, a name that the env needs. Rename it.")
        default: Any = REQUIRED
        if field.default is not dataclasses.MISSING:
            default = field.default
        elif field.default_factory is not dataclasses.MISSING:
            default = field.default_factory()
        arguments[field.name] = Argument(default, f"A field of {system.__name__}.")
    return arguments


def is_plain(value: Any) -> bool:
    """Whether JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return all(isinstance(key, str) and is_plain(each) for key, each in value.items())
    if type(value) in (list, tuple, range):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value))


def checked_field(system: type, name: str, value: Any) -> Any:
    if value is REQUIRED:
        raise InputError(f"The field {name} of {system.__name__} has no default. Give it as an argument.")
    if not is_plain(value):
        raise InputError(
            f"{name} must be plain data, not {shown(value)}: a finite number, text, True, False or None, or a list or "
            f"dict of those. Anything else can only be the field's default in {system.__name__}."
        )
    return value


def as_received(system: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """Plain data as the system's fields receive it. A list is an array where the field's default is one."""
    fields = field_arguments(system)
    return {
        name: np.array(value) if isinstance(fields[name].default, np.ndarray) and value is not None else _frozen(value)
        for name, value in values.items()
    }


def _frozen(value: Any) -> Any:
    """A state may hold a tuple, and cannot hold a list."""
    if isinstance(value, dict):
        return {key: _frozen(each) for key, each in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
