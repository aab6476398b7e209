"""The one way that kernels are compiled."""

import gc
import logging
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler
from numba.extending import is_jitted, register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Serial, since OpenMP threads kill forked children. No fast-math, so every batch size rounds alike.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# numba has no public way to skip its atomic reference counts, which cost more than a short kernel's own work.
_NO_REFERENCE_COUNTS = {"_nrt": False}
# For each file that holds a kernel: itself, and the files of the kernels that it imports, however deep.
_kernel_files: dict[str, frozenset[str]] = {}
_inlined_functions: set[Callable[..., Any]] = set()
_LOGGER = logging.getLogger(__name__)  # It has a record for each compile, and none for a load from the cache.


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """numba's cache on disk, where a damaged file or a full disk only costs a compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            with _interrupts_kept():
                return super().load_overload(signature, context)
        except Exception:
            self._forget()
            return None

    def save_overload(self, signature: Any, compiled_code: Any) -> None:
        try:
            with _interrupts_kept():
                super().save_overload(signature, compiled_code)
        except Exception:
            self._forget()  # The index is written first, and may now name a file with other code.

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


class _InterruptibleCompiler(Compiler):  # type: ignore[misc]
    """numba's own pipeline, which left alone loses one Ctrl-C in five."""

    def compile_extra(self, function: Any) -> Any:
        _LOGGER.info("Compiling %s.%s", function.__module__, function.__name__)
        with _interrupts_kept(), _garbage_collection_paused():
            return super().compile_extra(function)


class _LostInterrupts(event.Listener):  # type: ignore[misc]
    """Python drops an exception in a finaliser or in a callback from LLVM. This raises it before numba's next pass."""

    def __init__(self) -> None:
        self.usual_hook = sys.unraisablehook
        self._is_pending = False

    def hook(self, unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            self._is_pending = True
        else:
            self.usual_hook(unraisable)

    def raise_pending(self) -> None:
        if self._is_pending and threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt from None

    def on_start(self, _: Any) -> None:
        self.raise_pending()

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def _interrupts_kept() -> Iterator[None]:
    """Let no Ctrl-C be lost while numba compiles, loads or stores a kernel."""
    if threading.current_thread() is not threading.main_thread():  # No other gets signals.
        yield
        return
    lost = _LostInterrupts()
    sys.unraisablehook = lost.hook
    try:
        with event.install_listener("numba:run_pass", lost):
            yield
    finally:
        sys.unraisablehook = lost.usual_hook
        lost.raise_pending()


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """A compile makes millions of objects, and searching them for cycles as it goes takes a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compiled(function: F, **options: Any) -> F:
    """Compile on first use, and cache on disk where a folder is writable."""
    # numba keys its cache on the function's name and its own file alone. With the callees' files in the
    # name, a change to one of them cannot leave stale code behind.
    function.__qualname__ += f"_{_checksum_of_sources(function):x}"
    kernel: Any = _uncached(function, forceinline=False, **options)  # Or it would inherit its first caller's.
    with suppress(RuntimeError):  # No folder is writable.
        # What `cache=True` sets. numba has no public way to choose the cache's class.
        kernel._cache = _ForgivingCache(function)
    return cast(F, kernel)


def _uncached(function: F, **options: Any) -> F:
    kernel = numba.njit(pipeline_class=_InterruptibleCompiler, **_OPTIONS, **options)(function)
    if not is_jitted(kernel):  # With NUMBA_DISABLE_JIT it is the function itself.
        return np.errstate(all="ignore")(function)  # Compiled code wraps integers and divides by 0 in silence.
    return cast(F, kernel)


def without_refcounts(function: F) -> F:
    """`compiled`, for a kernel that makes and returns no array. It skips numba's reference counts."""
    return compiled(function, **_NO_REFERENCE_COUNTS)


def inlined(function: F) -> F:
    """Compile once, and have LLVM inline it in each kernel that calls it. Called from Python, it is not compiled.

    It skips numba's reference counts, so it must make no array and return none, not even inside a tuple.
    """
    _sources(function)
    if function not in _inlined_functions:
        _inlined_functions.add(function)
        options = {"forceinline": True, "pipeline_class": _InterruptibleCompiler, **_OPTIONS, **_NO_REFERENCE_COUNTS}
        register_jitable(**options)(function)
    return function


def inlined_by_numba(function: F) -> F:
    """`inlined`, for a function that returns views, makes a list or takes a kernel. It becomes part of its caller.

    Keep it to those: numba's time to compile a function grows much faster than the function's length.
    """
    _sources(function)
    return _uncached(function, inline="always")


def uncompiled(kernel: F) -> F:
    """The Python function behind a kernel, which runs on NumPy arrays with no compilation."""
    return cast(F, getattr(kernel, "py_func", kernel))


def without_refcounts_around(callee: Callable[..., Any], closure: F) -> F:
    """`without_refcounts`, for a closure that calls the plain function `callee`, which is compiled into it.

    Only this package's callees are cached on disk: a change to anyone else's could go unnoticed.
    """
    # A closure over a compiled function would miss numba's cache in every process. One over a plain function hits.
    # With `inlined_by_numba`, writes through a named view would be taken for dead code, and dropped.
    inlined(callee)
    if not callee.__module__.startswith("cbp_gym."):
        return _uncached(closure, **_NO_REFERENCE_COUNTS)
    closure.__qualname__ = f"{closure.__name__}_{callee.__qualname__}_{_checksum_of_sources(callee):x}"
    return without_refcounts(closure)


def _checksum_of_sources(function: Callable[..., Any]) -> int:
    return sum(_checksum(file) for file in _sources(function))


@cache
def _checksum(file: str) -> int:
    try:
        return zlib.crc32(Path(file).read_bytes())
    except OSError:  # It is in a zip, and numba's cache goes by the whole archive's date.
        return 0


def _sources(function: Callable[..., Any]) -> frozenset[str]:
    """The file of this kernel, and those of all kernels that its module imports by name."""
    own = function.__code__.co_filename
    files = {own}
    for value in list(function.__globals__.values()):
        is_inlined = isinstance(value, FunctionType) and value in _inlined_functions
        if is_inlined or hasattr(value, "py_func"):
            files |= _kernel_files.get(uncompiled(value).__code__.co_filename, frozenset())
    _kernel_files[own] = frozenset(files)
    return _kernel_files[own]
