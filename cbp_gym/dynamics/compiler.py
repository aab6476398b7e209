"""The one way that kernels are compiled."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Serial, since OpenMP threads kill forked children. No fast-math, so every batch size rounds alike.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_kernel_files: dict[str, frozenset[str]] = {}


@cache
def _checksum(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes())


def _sources(function: Callable[..., Any]) -> frozenset[str]:
    """The files of this kernel and of every kernel that its module can reach."""
    own = function.__code__.co_filename
    imported = (getattr(value, "py_func", None) for value in list(function.__globals__.values()))
    reached = (_kernel_files.get(each.__code__.co_filename, ()) for each in imported if each is not None)
    _kernel_files[own] = frozenset({own}.union(*reached))
    return _kernel_files[own]


def compiled(function: F, **options: Any) -> F:
    """Compile on first use, and cache on disk where a folder is writable."""
    # numba keys its cache on the function's name and its own file alone. With the callees' files in the
    # name, a change to one of them cannot leave stale code behind.
    function.__qualname__ += f"_{sum(map(_checksum, _sources(function))):x}"
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS, **options)(function))


def borrowing(function: F) -> F:
    """`compiled`, for a kernel that makes and returns no array. It skips numba's atomic reference counts."""
    return compiled(function, _nrt=False)


def inlined(function: F) -> F:
    """Compile into each caller, which saves a call and the reference counts of its arrays."""
    _sources(function)
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))
