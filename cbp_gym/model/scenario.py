"""A scenario: an id and its arguments, as given in code or in a TOML file."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import tomli_w

from cbp_gym import files
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.variants import VARIANTS
from cbp_gym.registry import IDS

FORMAT_VERSION = 1
MAX_BYTES = 20_000_000
_OWN_KEYS = ("format_version", "id", "units", "fit")
_UNITS = ("time", "wear", "money")
_FIT_RANGES = (
    "rates_seen",
    *(f"{name}_interval" for name in ("wear_power", "base_rate", "prior_cv", "shock_size", "reading_noise")),
)
_FIT_KEYS = ("shock_size", "failure_at", "reading_noise", "defaults", *_FIT_RANGES)


@dataclass(frozen=True)
class Scenario:
    """`arguments` are those that override the id's. `units` and `fit` are the file's tables."""

    id: str
    arguments: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def problem(self) -> Problem:
        variant, arguments = IDS[self.id]
        return VARIANTS[variant].parse({**arguments, **self.arguments})

    @property
    def plain_arguments(self) -> dict[str, Any]:
        """The arguments in JSON's types, so that the env's spec round-trips. A function becomes its points."""
        parsed = self.problem.to_arguments()
        return {
            name: parsed[name] if _holds_function(value) else files.plain(value)
            for name, value in self.arguments.items()
        }

    def with_arguments(self, arguments: Mapping[str, Any]) -> "Scenario":
        if not arguments:
            return self
        fit = dict(self.fit)
        if "defaults" in fit:
            given = {*arguments, *(("preventive_cost", "corrective_cost") * ("maintenance_cost" in arguments))}
            fit["defaults"] = [name for name in fit["defaults"] if name not in given]
        merged = {**self.arguments, **arguments}
        if merged.get("maintenance_cost") is not None and "maintenance_cost" not in arguments:
            for name in {"preventive_cost", "corrective_cost"} & set(arguments):
                raise InputError(f"{name} has no effect beside the scenario's maintenance_cost. Change that list.")
        return replace(self, arguments=merged, fit=fit)

    def to_toml(self) -> str:
        arguments = {name: value for name, value in self.plain_arguments.items() if value is not None}
        parts = {"": {"format_version": FORMAT_VERSION, "id": self.id, **arguments}}
        parts |= {f"\n[{name}]\n": dict(table) for name, table in (("units", self.units), ("fit", self.fit)) if table}
        return "".join(
            heading + "".join(f"{key} = {_inline(value)}\n" for key, value in table.items())
            for heading, table in parts.items()
        )


def _inline(value: Any) -> str:
    """A value on one line. Left alone, tomli-w makes each curve a table, which swallows any key added below it."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_inline(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip()


def _holds_function(value: Any) -> bool:
    return callable(value) or (checks.is_list(value) and any(map(callable, value)))


def open_scenario(id_or_path: files.PathLike | Scenario) -> Scenario:
    if isinstance(id_or_path, Scenario):
        return id_or_path
    if not isinstance(id_or_path, str | os.PathLike):
        raise InputError(f"Expected an id such as 'CBP-v0' or a scenario file, not {type(id_or_path).__name__}.")
    name = os.fspath(id_or_path).removeprefix("cbp_gym:")
    if name in IDS:
        return _of_id(name)
    path = Path(id_or_path)
    if path.suffix.lower() != ".toml" and len(path.parts) <= 1 and not path.is_file():
        raise unknown_name("id or scenario file", name, IDS)
    return _read(path)


@cache
def _of_id(env_id: str) -> Scenario:
    return Scenario(env_id)


def _read(path: Path) -> Scenario:
    text = files.decode_text(files.read_bytes(path, MAX_BYTES))
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write key = value, with a decimal point and straight quotes."
        ) from None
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
    any_variant = {name: None for variant in VARIANTS.values() for name in variant.defaults()}
    for key in arguments:
        if key not in any_variant:
            raise unknown_name("key", key, [*_OWN_KEYS, *any_variant])
    if "id" not in document:
        raise InputError('The key id is missing. Add a line such as id = "CBP-v0".')
    if not isinstance(document["id"], str) or document["id"] not in IDS:
        raise unknown_name("id", document["id"], IDS)
    units, fit = (_table(document, name, keys, any_variant) for name, keys in (("units", _UNITS), ("fit", _FIT_KEYS)))
    for key, unit in units.items():
        if not isinstance(unit, str):
            raise InputError(f"units.{key} must be a name in quotes, not {unit!r}.")
    if fit:
        _check_fit(fit)
    scenario = Scenario(document["id"], arguments, units, fit)
    _ = scenario.problem
    return scenario


def _table(document: dict[str, Any], name: str, keys: tuple[str, ...], arguments: Mapping[str, None]) -> dict[str, Any]:
    table = document.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, written [{name}].")
    for key in table:
        if key not in keys and (key in arguments or key in _OWN_KEYS):
            raise InputError(f"{key} stands inside [{name}]. Move it above the first table.")
        if key not in keys:
            raise unknown_name(f"key of [{name}]:", key, keys)
    return table


def _check_fit(fit: dict[str, Any]) -> None:
    for key in ("shock_size", "failure_at"):
        checks.positive(f"fit.{key}", fit.get(key))
    checks.number("fit.reading_noise", fit.get("reading_noise", 0))
    for key in set(_FIT_RANGES) & set(fit):
        for end in checks.listed(f"fit.{key}", fit[key], 2, 2, "the low end and the high end"):
            checks.number(f"An end of fit.{key}", end, -float("inf"), float("inf"))
    for name in checks.listed("fit.defaults", fit.get("defaults", []), 0, 20, "names of arguments"):
        if not isinstance(name, str):
            raise InputError(f"fit.defaults must hold names in quotes, not {name!r}.")
