"""The user's own source files, any of which a sweep's function may reach."""

import hashlib
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

_OWN_PACKAGES = {"cbp_gym", "cbp_baselines", "cbp_agents", "cbp_cli"}
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_PYTHONS_FOLDERS = (sysconfig.get_path("stdlib"), sysconfig.get_path("scripts"))

Sources = dict[str, dict[str, str]]  # By module, its file's `path` and `digest`


def is_ours(module: str) -> bool:
    return module.partition(".")[0] in _OWN_PACKAGES


def is_users(module: str) -> bool:
    """Whether it is neither ours, nor Python's, nor installed."""
    if is_ours(module) or module.partition(".")[0] in sys.stdlib_module_names:
        return False
    return _is_users_file(_file_of(module))


@cache  # Thousands of modules may be loaded, and each sweep asks about them all.
def _is_users_file(file: str) -> bool:
    path = Path(file)
    if not _LIBRARY_FOLDERS.isdisjoint(path.parts) or path.parent.name in _OWN_PACKAGES:
        return False
    return not any(map(path.is_relative_to, _PYTHONS_FOLDERS))


def users_sources(earlier: Sources) -> Sources:
    """Those of the modules that are loaded now, and of the `earlier` ones that have yet to be."""
    loaded = {name: _file_of(name) for name in list(sys.modules) if _file_of(name).endswith(".py") and is_users(name)}
    sources = {}
    for name, path in ({name: source["path"] for name, source in earlier.items()} | loaded).items():
        with suppress(OSError):
            text = Path(path).read_bytes().replace(b"\r\n", b"\n")
            sources[name] = {"path": str(Path(path).resolve()), "digest": hashlib.sha256(text).hexdigest()[:24]}
    return sources


def changed_files(earlier: Mapping[str, Mapping[str, str]], now: Sources) -> list[str]:
    return sorted(
        {now[name]["path"] for name in earlier.keys() & now if now[name]["digest"] != earlier[name]["digest"]}
    )


def _file_of(module: str) -> str:
    return str(getattr(sys.modules.get(module), "__dict__", {}).get("__file__") or "")
