"""A sweep's worker processes: they leave Ctrl-C to their parent, and never outlive it."""

import os
import signal
import sys
import threading
from typing import Any

import joblib
from joblib.parallel import LokyBackend
from numba import config, types

from cbp_gym.dynamics.compiler import compiled

_WATCH_MICROSECONDS = 100_000

# From the C library, since Python's own need the interpreter's lock.
_getppid = types.ExternalFunction("getppid", types.int32())
_usleep = types.ExternalFunction("usleep", types.int32(types.uint32))
_exit = types.ExternalFunction("_exit", types.void(types.int32))


def process_pool(jobs: int) -> joblib.Parallel:
    """A pool that yields each result as it finishes. Its processes use one thread each, and serve later pools too."""
    backend = _WatchedBackend(inner_max_num_threads=1)
    return joblib.Parallel(n_jobs=jobs, backend=backend, return_as="generator_unordered", batch_size=1)


class _WatchedBackend(LokyBackend):  # type: ignore[misc]
    """Before joblib 1.5, this is the only way to give workers an initializer."""

    def configure(self, *arguments: Any, **options: Any) -> Any:
        return super().configure(*arguments, **options, initializer=_set_up_worker, initargs=(os.getpid(),))


def _set_up_worker(parent: int) -> None:
    # A terminal sends Ctrl-C to the workers too. Unlike SIG_IGN, a handler is not passed on to their own children.
    signal.signal(signal.SIGINT, lambda *_: None)
    # On Windows an orphan keeps its parent's id, and without the compiler the watch cannot call the C library.
    if sys.platform != "win32" and not config.DISABLE_JIT:
        watch: Any = compiled(_exit_once_orphaned, nogil=True)
        watch.compile((types.int64,))
        threading.Thread(target=watch, args=(parent,), daemon=True).start()


def _exit_once_orphaned(parent: int) -> None:
    """Compiled to run without the interpreter's lock, which the instance under way may hold for minutes."""
    while _getppid() == parent:
        _usleep(_WATCH_MICROSECONDS)
    _exit(1)
