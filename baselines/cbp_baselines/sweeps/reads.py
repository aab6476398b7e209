"""What a sweep's function reads from outside its arguments, itself or through the user's other functions."""

import dis
import functools
import importlib.util
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

_OWN_PACKAGES = {"cbp_gym", "cbp_baselines", "cbp_agents", "cbp_cli"}
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}

Read = tuple[str, Any]  # A name as the code spells it, and its value.


class Reads:
    """Walks the user's code from `function` without running it. What that code also sets is state, and is left out."""

    def __init__(self, function: Any) -> None:
        innermost = function
        while isinstance(innermost, functools.partial):
            innermost = innermost.func
        self._home = _package(str(getattr(innermost, "__module__", "")))
        self._seen: dict[int, Any] = {}
        self._found: list[Read] = []
        self._written_names: set[str] = set()
        self._written_attributes: set[str] = set()  # On anything but the user's modules
        self._read_from_modules: set[str] = set()
        self._written_to_modules: set[str] = set()
        self._follow(function)
        owner = getattr(innermost, "__self__", innermost)  # Of a method, or an object that is called.
        if not isinstance(owner, type) and self.is_users(type(owner)):
            self._found += getattr(owner, "__dict__", {}).items()

    def __iter__(self) -> Iterator[Read]:
        for name, value in self._found:
            owner, _, last_name = name.rpartition(".")
            written = self._written_attributes if owner else self._written_names
            if name in self._read_from_modules:
                written = self._written_to_modules
            if last_name not in written and not last_name.startswith("__"):
                yield name, value

    def is_users(self, thing: Any) -> bool:
        """Whether a module, class or function is from the swept function's package, or from none that is installed."""
        name = _module_name(thing)
        return self._is_users_package(_package(name), getattr(sys.modules.get(name), "__file__", None) or "")

    def _is_users_package(self, package: str, file: str) -> bool:
        if package in _OWN_PACKAGES or package in sys.stdlib_module_names:
            return False
        return package == self._home or _LIBRARY_FOLDERS.isdisjoint(Path(file).parts)

    def _follow(self, value: Any) -> None:
        """Go on into whatever of the user's code calling `value`, or its methods, may run."""
        if id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, functools.partial):
            self._follow(value.func)
            for argument in (*value.args, *value.keywords.values()):
                self._add(f"an argument of {getattr(value.func, '__name__', 'a partial')}", argument)
        elif isinstance(value, MethodType):
            self._follow(value.__func__)
            self._follow(value.__self__)
        elif isinstance(value, staticmethod | classmethod):
            self._follow(value.__func__)
        elif isinstance(value, property):
            self._follow(value.fget)
        elif isinstance(value, type):
            self._follow_class(value)
        else:
            # Decorators such as `functools.cache` and `numba.njit` keep the function under this name.
            self._follow(inspect.getattr_static(value, "__wrapped__", None))
            if isinstance(value, FunctionType) and self.is_users(value):
                self._follow_function(value)
            self._follow(type(value))

    def _follow_class(self, class_: type) -> None:
        for base in filter(self.is_users, class_.__mro__):
            for name, member in list(vars(base).items()):
                is_bookkeeping = name.startswith("_") and (name.endswith("_") or name == "_abc_impl")
                if is_bookkeeping and not isinstance(member, FunctionType):
                    continue  # Enums, dataclasses and abstract classes keep their own books there.
                self._add(f"{base.__name__}.{name}", member)

    def _follow_function(self, function: FunctionType) -> None:
        code = function.__code__
        parameters = code.co_varnames[: code.co_argcount]
        # Defaults belong to the last parameters, so the two are paired from the end.
        defaults = dict(zip(reversed(parameters), reversed(function.__defaults__ or ()), strict=False))
        for name, value in (defaults | (function.__kwdefaults__ or {})).items():
            self._add(name, value)
        closure = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # It is not set yet.
                closure[name] = cell.cell_contents
        self._follow_code(code, function.__globals__, closure)

    def _follow_code(self, code: CodeType, global_values: dict[str, Any], closure: dict[str, Any]) -> None:
        imported = self._imports(code, global_values)
        closure = closure | imported
        sources = {"LOAD_GLOBAL": global_values, "LOAD_DEREF": closure, "LOAD_FAST": imported}
        path = ""
        value = None
        for step in dis.get_instructions(code):
            name = step.argval
            if step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and name in closure.keys() - imported):
                self._written_names.add(name)
            elif step.opname == "STORE_ATTR":
                written = self._written_to_modules if isinstance(value, ModuleType) else self._written_attributes
                written.add(name)
            if name in sources.get(step.opname, ()):
                path = name
                value = sources[step.opname][name]
                self._add(path, value)
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType) and self.is_users(value):
                path = f"{path}.{name}"
                value = vars(value).get(name)
                self._read_from_modules.add(path)
                self._add(path, value)
            elif step.opname != "EXTENDED_ARG":
                value = None
        for inner in code.co_consts:
            if isinstance(inner, CodeType):
                self._follow_code(inner, global_values, closure)

    def _imports(self, code: CodeType, global_values: dict[str, Any]) -> dict[str, Any]:
        """What the import statements inside a function bind, from the user's modules."""
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        bound = {}
        module = value = None
        for place, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                level, from_list = (earlier.argval for earlier in steps[place - 2 : place])
                module = self._users_module("." * level + step.argval, global_values.get("__package__"))
                value = sys.modules[_package(module.__name__)] if module and from_list is None else module
            elif step.opname == "IMPORT_FROM" and module:
                value = sys.modules.get(f"{module.__name__}.{step.argval}", vars(module).get(step.argval))
            elif step.opname in ("STORE_FAST", "STORE_DEREF") and value is not None:
                bound[step.argval] = value
                value = None
        return bound

    def _users_module(self, name: str, package: str | None) -> ModuleType | None:
        """It is imported now, as the function would import it. No library is."""
        try:
            top_name = _package(importlib.util.resolve_name(name, package))
            spec = importlib.util.find_spec(top_name)
            places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else [""]
            if spec and self._is_users_package(top_name, places[-1]):
                return importlib.import_module(name, package)
        except Exception:  # The function itself will report it.
            return None
        return None

    def _add(self, name: str, value: Any) -> None:
        self._found.append((name, value))
        self._follow(value)


def _module_name(thing: Any) -> str:
    if isinstance(thing, FunctionType):  # A decorator's wrapper claims the module of what it wraps.
        return str(thing.__globals__.get("__name__"))
    return thing.__name__ if isinstance(thing, ModuleType) else str(getattr(thing, "__module__", ""))


def _package(module_name: str) -> str:
    return module_name.partition(".")[0]
