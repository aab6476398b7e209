"""The values that a function reads: its arguments, defaults, closure and globals, and its object's attributes."""

import functools
import inspect
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from cbp_baselines.sweeps.kinds import is_constant, is_function
from cbp_baselines.sweeps.sources import is_ours, is_users
from cbp_baselines.sweeps.syntax import attributes_set, definition_of, paths_read

ARGUMENT = "its argument"  # How the name begins of one that a partial gives


class Read(NamedTuple):
    """A value that a function reads, by its name as the code spells it. One that `is_held` goes wherever it goes."""

    name: str
    value: Any
    is_held: bool = True


def layers_of(function: Any) -> list[FunctionType]:
    """The Python function that a call runs, after the user's decorators around it.

    This package's have none, so that their stored results outlast its releases.
    """
    if isinstance(function, functools.partial):
        return layers_of(function.func)
    if isinstance(function, MethodType):
        return layers_of(function.__func__)
    if (wrapped := getattr(function, "__dict__", {}).get("__wrapped__")) is not None:
        is_users_decorator = isinstance(function, FunctionType) and is_users(module_of(function))
        return [function] * is_users_decorator + layers_of(wrapped)
    inner = function if isinstance(function, FunctionType) else type(function).__call__
    return [inner] if isinstance(inner, FunctionType) and not is_ours(module_of(inner)) else []


def module_of(function: FunctionType) -> str:
    """Not its `__module__`, which a decorator copies from what it wraps."""
    return str(function.__globals__.get("__name__", ""))


def reads_of(function: Any) -> Iterator[Read]:
    if isinstance(function, functools.partial):
        arguments = (*enumerate(function.args), *function.keywords.items())
        yield from (Read(f"{ARGUMENT} {key}", each) for key, each in arguments)
        yield from reads_of(function.func)
        return
    layers = layers_of(function)
    for place, layer in enumerate(reversed(layers)):
        for read in _reads_of_code(layer):
            yield read._replace(name=f"{read.name} in its decorator {place}") if place else read
    owner = getattr(function, "__self__", function)
    if layers and not (isinstance(owner, FunctionType) or hasattr(owner, "__wrapped__")):
        yield from _reads_of_owner(owner, layers[-1])


def _reads_of_code(function: FunctionType) -> Iterator[Read]:
    for parameter in inspect.signature(function, follow_wrapped=False).parameters.values():
        if parameter.default is not parameter.empty:
            yield Read(parameter.name, parameter.default)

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
            yield Read(".".join([first, *attributes]), value, is_held=first in closure)


def _reads_of_owner(owner: Any, method: FunctionType) -> Iterator[Read]:
    """An object's attributes and its class's, but for those that the method itself sets."""
    kind = owner if isinstance(owner, type) else type(owner)
    yield Read("its class", kind)
    if is_constant(owner):
        yield Read("self", owner)
    definition = definition_of(method)
    own_state = attributes_set(definition) if definition else set()
    attributes = members_of(kind) | ({} if owner is kind else getattr(owner, "__dict__", {}))
    for key, value in attributes.items():
        if key not in own_state and not (key in vars(kind) and is_function(value)):
            yield Read(f"self.{key}", value)


def members_of(kind: type) -> dict[str, Any]:
    """The methods and constants of the user's classes among its bases."""
    bases = [base for base in reversed(kind.__mro__) if is_users(base.__module__)]
    members = {key: getattr(each, "__func__", each) for base in bases for key, each in vars(base).items()}
    return {
        key: each
        for key, each in members.items()
        if (isinstance(each, FunctionType) and is_users(module_of(each)))
        or (is_constant(each) and not key.startswith(("__", "_abc_")))
    }


def _users_attribute(owner: Any, attribute: str) -> Any:
    """Of the user's own modules and classes only. Any other object counts as a whole, or not at all."""
    if not (isinstance(owner, ModuleType | type) and is_users(getattr(owner, "__module__", owner.__name__))):
        raise AttributeError(attribute)
    return inspect.getattr_static(owner, attribute)
