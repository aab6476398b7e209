"""A sweep's worker processes: they leave Ctrl-C to their parent, and never outlive it."""

import atexit
import multiprocessing
import os
import signal
import subprocess
import sys
from functools import cache
from multiprocessing.connection import Connection

import joblib
from joblib.parallel import LokyBackend

# A process, since a thread needs the interpreter's lock, which compiled code may hold for minutes. It sleeps until its
# worker ends or the lifeline closes.
_WATCHDOG = """
import os, select, signal, sys
lifeline, worker = map(int, sys.argv[1:])
ready, _, _ = select.select([lifeline, sys.stdin], [], [])
if sys.stdin not in ready:
    os.kill(worker, signal.SIGKILL)
"""


def process_pool(jobs: int) -> joblib.Parallel:
    """A pool that yields each result as it finishes. Its processes use one thread each, and serve later pools too."""
    lifeline = None if sys.platform == "win32" else _lifeline(os.getpid())  # Windows cannot select on a pipe.
    return joblib.Parallel(
        n_jobs=jobs,
        backend=LokyBackend(inner_max_num_threads=1),
        return_as="generator_unordered",
        batch_size=1,
        initializer=_set_up_worker,
        initargs=(lifeline,),
    )


@cache
def _lifeline(process_id: int) -> Connection:
    """The reading end of a pipe that closes when this process ends, however it ends. A fork gets its own."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    os.register_at_fork(after_in_child=writer.close)  # This also keeps it open here.
    return reader


def _set_up_worker(lifeline: Connection | None) -> None:
    # A terminal sends Ctrl-C to the workers too. Unlike SIG_IGN, a handler is not passed on to their own children.
    signal.signal(signal.SIGINT, lambda *_: None)
    if lifeline is not None:
        _start_watchdog(lifeline.fileno())


def _start_watchdog(lifeline: int) -> None:
    bare_python = [sys.executable, "-I", "-S"]
    watchdog = subprocess.Popen(
        [*bare_python, "-c", _WATCHDOG, str(lifeline), str(os.getpid())],
        stdin=subprocess.PIPE,
        pass_fds=[lifeline],
        start_new_session=True,  # Out of reach of the terminal's Ctrl-C
    )
    atexit.register(watchdog.communicate, b"end")
