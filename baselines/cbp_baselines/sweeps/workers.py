"""Where the pieces of a sweep run: in this process, in several, or on a Dask cluster."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from joblib.externals.loky.process_executor import TerminatedWorkerError

import cbp_gym
from cbp_baselines.sweeps.pieces import Outcomes, Piece, reason_of, run_piece
from cbp_baselines.sweeps.processes import ProcessPool
from cbp_gym.errors import InputError, require_extra

CONNECT_SECONDS = 5
WORKER_SECONDS = 30
_CHECK_SECONDS = 1
_POLL_SECONDS = 0.01
_HOW_TO_RESUME = "run this again: with a folder to write to, it resumes from the pieces that finished."
_ONE_AT_A_TIME = threading.Lock()  # A worker's threads share the global generators and the clock of CPU time.

Keep = Callable[[Outcomes], None]


def run_pieces(function: Callable[..., Any], pieces: list[Piece], pool: ProcessPool, client: Any, keep: Keep) -> None:
    """Pass each piece's outcomes to `keep` as it finishes, from `client`'s cluster or else from the `pool`.

    Other processes leave out the instances of a piece that they cut short.
    """
    if client:
        _run_on_cluster(client, function, pieces, keep)
    elif pool.is_here:
        _run_here(function, pieces, keep)
    else:
        _run_on_processes(pool, function, pieces, keep)


def _run_here(function: Callable[..., Any], pieces: list[Piece], keep: Keep) -> None:
    """Every instance, in grid order."""
    for piece in pieces:
        rest = piece
        while rest:
            outcomes = run_piece(function, rest)
            keep(outcomes)
            rest = {index: arguments for index, arguments in rest.items() if index not in outcomes}


def _run_on_processes(pool: ProcessPool, function: Callable[..., Any], pieces: list[Piece], keep: Keep) -> None:
    """A worker that dies takes the pool with it. The pieces that were under way are then run alone, to find whose."""
    finished: set[int] = set()

    def note_and_keep(outcomes: Outcomes) -> None:
        finished.update(outcomes)
        keep(outcomes)

    try:
        _run_on_pool(pool, function, pieces, note_and_keep)
    except TerminatedWorkerError:
        under_way = [piece for piece in pieces if finished.isdisjoint(piece)][: pool.jobs]
        for index, arguments in (instance for piece in under_way for instance in piece.items()):
            try:
                _run_on_pool(pool, function, [{index: arguments}], keep)
            except TerminatedWorkerError:
                keep({index: "Its process died, perhaps from a crash in compiled code or a lack of memory."})


def _run_on_pool(pool: ProcessPool, function: Callable[..., Any], pieces: list[Piece], keep: Keep) -> None:
    for outcomes in pool.results(run_piece, ((function, piece) for piece in pieces)):
        keep(outcomes)


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at `address` once it has a worker, or None if there is no address."""
    if address is None:
        yield None
        return
    require_extra("cluster", "distributed")
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, and pass the "
            "address that it prints."
        ) from None
    with client:  # Closing it withdraws the tasks that are still queued.
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The scheduler has no worker. Start one with `dask worker {address}`.") from None
        yield client


def _run_on_cluster(client: Any, function: Callable[..., Any], pieces: list[Piece], keep: Keep) -> None:
    """A piece is one task. If Dask gives it up, all its instances fail for that reason."""
    import cloudpickle
    from distributed import as_completed

    # As bytes, since Dask would search the arguments for tasks of its own.
    tasks = [cloudpickle.dumps((function, piece)) for piece in pieces]
    futures = client.map(_run_pickled, tasks, pure=False, cbp_gym_version=cbp_gym.__version__)
    piece_of = dict(zip(futures, pieces, strict=True))
    finished = as_completed(futures, loop=client.loop)
    while not finished.is_empty():
        _wait_for_piece(client, finished)
        future = next(finished)
        try:
            outcomes = future.result()
        except Exception as error:
            _check_cluster(client)
            outcomes = dict.fromkeys(piece_of[future], reason_of(error))
        keep(outcomes)


def _wait_for_piece(client: Any, finished: Any) -> None:
    """Dask itself would wait for ever on a cluster that has lost its last worker."""
    next_check = time.monotonic() + _CHECK_SECONDS
    while not finished.has_ready():
        time.sleep(_POLL_SECONDS)
        if time.monotonic() > next_check:
            _check_cluster(client)
            next_check = time.monotonic() + _CHECK_SECONDS


def _check_cluster(client: Any) -> None:
    if client.status == "running":
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
            return
        except TimeoutError:
            raise InputError(
                f"The cluster has had no worker for {WORKER_SECONDS} seconds. Start one, and {_HOW_TO_RESUME}"
            ) from None
        except OSError:
            pass  # The connection broke just now.
    raise InputError(f"The Dask scheduler no longer answers. Restart it, and {_HOW_TO_RESUME}")


def _run_pickled(task: bytes, cbp_gym_version: str) -> Outcomes:
    import cloudpickle

    if cbp_gym_version != cbp_gym.__version__:  # Its rows would be stored as those of the caller's version.
        raise InputError(
            f"A worker has cbp-gym {cbp_gym.__version__}, and the sweep {cbp_gym_version}. Install the same on both."
        )
    with _ONE_AT_A_TIME:
        function, piece = cloudpickle.loads(task)
        return run_piece(function, piece)
