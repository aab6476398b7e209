"""A scenario: an id and its arguments, as given in code or in a TOML file."""

import importlib
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import tomli_w

from cbp_gym import files
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks, fit_table
from cbp_gym.model.arguments import TWO_COSTS, merged_arguments
from cbp_gym.model.problem import Problem
from cbp_gym.registry import IDS, Registration, adopt_system

FORMAT_VERSION = 3
MAX_BYTES = 20_000_000
_MODULE_AND_ID = re.compile(r"(?P<module>\w[\w.]*):(?P<id>[\w-]+)")
_OWN_KEYS = ("format_version", "id", "inspect_every", "units", "fit")
_OTHER_WEAR_CURVE = (
    "Do not trust this scenario: its base rate was fitted with another wear curve. Fit again, with the curve in --set."
)
_NONE = "none"  # TOML has no such value. This stands for it, unless the argument takes text.
_UNITS = ("time", "wear", "money")


@dataclass(frozen=True)
class Scenario:
    """An id with arguments of its own. It goes wherever an env goes.

    Attributes:
        id: A registered id.
        arguments: Those that override the id's.
        units: Names for the units of `time`, `wear` and `money`.
        fit: What a fit to a wear log found, for reading wear in the log's units.
        inspect_every: The time between two readings of the wear, which advice assumes. 0 means continuous
            monitoring, and None that the scenario does not say. The env does not use it.
    """

    id: str
    arguments: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)
    inspect_every: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A declared system's registration goes along, since a worker process may have no module to find it in."""
        registration = IDS.get(self.id)
        return {**vars(self), "registration": registration} if registration and registration.system else vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if registration := vars(self).pop("registration", None):
            adopt_system(self.id, registration)

    @cached_property
    def problem(self) -> Problem:
        """The validated problem. The first access raises `InputError` for a bad argument."""
        registration = IDS[self.id]
        problem: Problem = registration.variant.parse({**registration.arguments, **self.arguments})
        return problem

    @property
    def plain_arguments(self) -> dict[str, Any]:
        """The arguments in JSON's types, so that the env's spec round-trips. A function becomes its points."""
        parsed = self.problem.to_arguments()
        return {
            name: parsed[name] if _holds_function(value) else files.plain(value)
            for name, value in self.arguments.items()
        }

    def with_arguments(self, arguments: Mapping[str, Any]) -> "Scenario":
        """This scenario with `arguments` on top. They no longer count as left at their defaults."""
        if not arguments:
            return self
        fit = dict(self.fit)
        if "defaults" in fit:
            given = set(arguments)
            if "maintenance_cost" in arguments:
                given.update(TWO_COSTS)
            fit["defaults"] = [name for name in fit["defaults"] if name not in given]
        if fit and self._unsettles_base_rate(arguments):
            fit |= {"trusted": False, "warnings": [_OTHER_WEAR_CURVE, *fit.get("warnings", [])]}
        return replace(self, arguments=merged_arguments(self.arguments, arguments), fit=fit)

    def _unsettles_base_rate(self, arguments: Mapping[str, Any]) -> bool:
        """Whether they change the wear curve, and keep the base rate that was fitted with the old one."""
        is_changed = "wear" in arguments and arguments["wear"] != self.arguments.get("wear")
        return is_changed and not {"base_rate", "prior_mean"} & set(arguments)

    def to_toml(self) -> str:
        """The text of this scenario's file."""
        defaults = _defaults_of(self.id)
        arguments = {}
        for name, value in self.plain_arguments.items():
            if value is None and isinstance(defaults[name], str):
                raise InputError(f"A scenario file cannot set {name} to None, since it takes text.")
            if value is not None or defaults[name] is not None:
                arguments[name] = _NONE if value is None else value
        if self.inspect_every is not None:
            arguments["inspect_every"] = self.inspect_every
        # The oldest version that has all its keys, so that earlier releases read it if they can.
        version = 1
        if set(self.fit) & set(fit_table.VERSION_3_KEYS):
            version = 3
        elif "inspect_every" in arguments or set(self.fit) & set(fit_table.VERSION_2_KEYS):
            version = 2
        text = _lines({"format_version": version, "id": self.id, **arguments})
        if self.units:
            text += "\n[units]\n" + _lines(self.units)
        if self.fit:
            text += "\n[fit]\n" + _lines(self.fit)
        return text


def _defaults_of(env_id: str) -> dict[str, Any]:
    registration = IDS[env_id]
    return {**registration.variant.defaults(), **registration.arguments}


def _lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{key} = {_inline(value)}\n" for key, value in table.items())


def _inline(value: Any) -> str:
    """A value on one line. Left alone, tomli-w makes each curve a table, which swallows any key added below it."""
    if isinstance(value, dict):
        pairs = ", ".join(f"{_key(key)} = {_inline(each)}" for key, each in value.items())
        return f"{{ {pairs} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip()


def _key(name: str) -> str:
    """In quotes where it needs them, as a column's name may."""
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _holds_function(value: Any) -> bool:
    return callable(value) or (checks.is_list(value) and any(map(callable, value)))


def open_scenario(id_or_path: files.PathLike | Scenario) -> Scenario:
    """The scenario of an id, or that in a TOML file. As in Gymnasium, `module:id` imports the id's module first."""
    if isinstance(id_or_path, Scenario):
        return id_or_path
    if not isinstance(id_or_path, str | os.PathLike):
        raise InputError(f"Expected an id such as 'CBP-v0' or a scenario file, not {type(id_or_path).__name__}.")
    name = _without_module(os.fspath(id_or_path))
    if name in IDS:
        return _of_id(name, IDS[name])
    path = Path(id_or_path)
    looks_like_file = path.suffix.lower() == ".toml" or len(path.parts) > 1 or path.is_file()
    if not looks_like_file:
        raise InputError(f"{unknown_name('id or scenario file', name, IDS)} Name an id of your own as module:id.")
    return _read(path)


def arguments_beyond_id(env_id: str, problem: Problem) -> dict[str, Any]:
    """Those in which `problem` differs from an id of its variant."""
    if IDS[env_id].system:  # To parse the id's own arguments would enumerate another system.
        given = files.plain(problem.defaults() | dict(IDS[env_id].arguments))
        return {name: value for name, value in problem.to_arguments().items() if given[name] != value}
    usual = open_scenario(env_id).problem.to_arguments()
    # An argument that is left out is at the variant's default, which need not be the id's.
    left_out = {name: default for name, default in problem.defaults().items() if name in IDS[env_id].arguments}
    return {name: value for name, value in (left_out | problem.to_arguments()).items() if usual.get(name) != value}


def _without_module(name: str) -> str:
    named = _MODULE_AND_ID.fullmatch(name)
    if not named:
        return name
    try:
        importlib.import_module(named["module"])
    except ImportError as error:
        raise InputError(f"Cannot import the module of {name}: {error}.") from None
    return named["id"]


@cache
def _of_id(env_id: str, registration: Registration) -> Scenario:
    """Cached by the registration too, since an id can be registered anew."""
    return Scenario(env_id)


def _read(path: Path) -> Scenario:
    text = files.decode_text(files.read_bytes(path, MAX_BYTES))
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write key = value, with a decimal point and straight quotes."
        ) from None
    # A newer format explains any unknown key, so it is named first. A missing version may be a misspelt key, so last.
    if "format_version" in document:
        files.check_format(document, FORMAT_VERSION, path)
    try:
        scenario = _from_document(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    files.check_format(document, FORMAT_VERSION, path)
    return scenario


def _from_document(document: dict[str, Any]) -> Scenario:
    arguments = {key: value for key, value in document.items() if key not in _OWN_KEYS}
    if "id" in document:
        _check_id(document["id"])  # First, since an unknown id's keys are unknown too.
    any_variant = {name: None for registration in IDS.values() for name in registration.variant.defaults()}
    for key in arguments:
        if key not in any_variant:
            raise unknown_name("key", key, [*_OWN_KEYS, *any_variant])
    if "id" not in document:
        raise InputError('The key id is missing. Add a line such as id = "CBP-v0".')
    defaults = _defaults_of(document["id"])
    for name, value in arguments.items():
        if isinstance(value, str) and value.lower() == _NONE and not isinstance(defaults.get(name), str):
            arguments[name] = None
    units = _table(document, "units", _UNITS, any_variant)
    fit = _table(document, "fit", fit_table.KEYS, any_variant)
    for key, unit in units.items():
        if not isinstance(unit, str):
            raise InputError(f"units.{key} must be a name in quotes, not {unit!r}.")
    if fit:
        fit_table.check_fit(fit)
    inspect_every = checks.number("inspect_every", document["inspect_every"]) if "inspect_every" in document else None
    scenario = Scenario(document["id"], arguments, units, fit, inspect_every)
    _ = scenario.problem  # Refuses a bad argument now, while the message can name the file.
    return scenario


def _check_id(env_id: Any) -> None:
    if not isinstance(env_id, str) or env_id not in IDS:
        raise InputError(
            f"{unknown_name('id', env_id, IDS)} A file imports no module: for a system of your own, import it in "
            "Python first, or give a command module:id and --set."
        )


def _table(document: dict[str, Any], name: str, keys: tuple[str, ...], arguments: Mapping[str, None]) -> dict[str, Any]:
    """The table `name`, which may hold only `keys`. TOML puts any argument written below its heading inside it."""
    table = document.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, written [{name}].")
    for key in table:
        if key not in keys and (key in arguments or key in _OWN_KEYS):
            raise InputError(f"{key} stands inside [{name}]. Move it above the first table.")
        if key not in keys:
            raise unknown_name(f"key of [{name}]:", key, keys)
    return table
