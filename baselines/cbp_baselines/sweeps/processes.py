"""A sweep's worker processes: they leave Ctrl-C to their parent, and never outlive it."""

import atexit
import gc
import importlib
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from functools import cache
from multiprocessing.connection import Connection
from typing import Any, Self

import joblib
from joblib.externals.loky.process_executor import ProcessPoolExecutor, TerminatedWorkerError

from cbp_gym.errors import InputError
from cbp_gym.model import checks

ONE_JOB_A_CORE = -1
_MAX_JOBS = 1024
_SECONDS_BETWEEN_LOOKS = 0.5
# A process, since a thread needs the interpreter's lock, which compiled code may hold for minutes. It sleeps until its
# worker ends or the lifeline closes.
_WATCHDOG = """
import os, select, signal, sys
lifeline, worker = map(int, sys.argv[1:])
ready, _, _ = select.select([lifeline, sys.stdin], [], [])
if sys.stdin not in ready:
    os.kill(worker, signal.SIGKILL)
"""
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")}


def checked_jobs(jobs: int) -> int:
    if jobs == ONE_JOB_A_CORE:
        return ONE_JOB_A_CORE
    try:
        return checks.whole("jobs", jobs, 1, _MAX_JOBS)
    except InputError as error:
        raise InputError(f"{error} For one process a core, use {ONE_JOB_A_CORE}.") from None


def process_count(jobs: int) -> int:
    return int(joblib.cpu_count()) if jobs < 0 else jobs


class ProcessPool:
    """Workers that start at the first task and end with the sweep, so that they run the code as it is now.

    Each uses one thread unless the environment says otherwise, and may start processes of its own.

    Attributes:
        jobs: How many there are.
        is_here: Whether the work is for this process alone.
    """

    def __init__(self, jobs: int) -> None:
        self.jobs = process_count(jobs)
        self.is_here = jobs == 1
        self._executor: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self.stop(kill=kind is not None)

    def preload(self, module: str) -> None:
        """Start the workers now, to import `module` while this process does other work."""
        for _ in range(self.jobs):
            self._started().submit(_import, module)

    def _started(self) -> Any:
        if self._executor is None:
            lifeline = None if sys.platform == "win32" else _lifeline(os.getpid())  # Windows cannot select on a pipe.
            variables = {name: os.environ.get(name, threads) for name, threads in _ONE_THREAD.items()}
            self._executor = ProcessPoolExecutor(
                self.jobs, initializer=_set_up_worker, initargs=(lifeline, gc.get_threshold()), env=variables
            )
        return self._executor

    def results(
        self,
        function: Callable[..., Any],
        calls: Iterable[tuple[Any, ...]],
        while_waiting: Callable[[], None] = lambda: None,
    ) -> Iterator[Any]:
        """Each as it finishes. If a worker dies, this raises `TerminatedWorkerError`, and the next call starts anew.

        `while_waiting` is called about twice a second.
        """
        executor = self._started()
        waiting = iter(calls)
        under_way: set[Any] = set()
        try:
            while True:
                for call in itertools.islice(waiting, self.jobs - len(under_way)):
                    under_way.add(executor.submit(function, *call))
                if not under_way:
                    return
                finished, under_way = wait(under_way, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
                while_waiting()
                yield from (future.result() for future in sorted(finished, key=lambda each: bool(each.exception())))
        except TerminatedWorkerError:
            self.stop(kill=True)
            raise

    def stop(self, kill: bool) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=kill)
            self._executor = None


def _import(module: str) -> None:
    importlib.import_module(module)  # Not returned, since a module cannot be pickled.


@cache
def _lifeline(process_id: int) -> Connection:
    """The reading end of a pipe that closes when this process ends, however it ends. A fork gets its own."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    os.register_at_fork(after_in_child=writer.close)  # This also keeps it open here.
    return reader


def _set_up_worker(lifeline: Connection | None, gc_thresholds: tuple[int, ...]) -> None:
    gc.set_threshold(*gc_thresholds)  # The parent's. The command raises them, which speeds up the import of torch.
    # A terminal sends Ctrl-C to the workers too. Unlike SIG_IGN, a handler is not passed on to their own children.
    signal.signal(signal.SIGINT, lambda *_: None)
    multiprocessing.set_start_method(None, force=True)  # For its own children: the usual one, and not the pool's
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
