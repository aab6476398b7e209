"""Where the pieces of a sweep run: in this process, in several, or on a Dask cluster."""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import joblib
import numpy as np

from cbp_baselines.studies.store import Row
from cbp_gym.errors import InputError, require_extra

CONNECT_SECONDS = 5
WORKER_SECONDS = 30
_CHECK_SECONDS = 1
_POLL_SECONDS = 0.01

# Both are keyed by an instance's place in the grid.
Piece = dict[int, Row]  # Its arguments.
Outcomes = dict[int, Row | str]  # Its results, or the reason that it failed.


def run_pieces(function: Callable[..., Any], pieces: list[Piece], jobs: int, client: Any) -> Iterator[Outcomes]:
    """Each piece's outcomes as it finishes, in any order: from `client`'s cluster, or else from `jobs` processes."""
    if client:
        return _run_on_cluster(client, function, pieces)
    return _run_on_processes(jobs, function, pieces)


def _run_on_processes(jobs: int, function: Callable[..., Any], pieces: list[Piece]) -> Iterator[Outcomes]:
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(n_jobs=jobs, return_as="generator_unordered", batch_size=1)
    yield from parallel(joblib.delayed(_run_piece)(function, piece) for piece in pieces)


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
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The scheduler has no worker. Start one with `dask worker {address}`.") from None
        yield client


def _run_on_cluster(client: Any, function: Callable[..., Any], pieces: list[Piece]) -> Iterator[Outcomes]:
    """A piece is one task. If Dask gives it up, all its instances fail for that reason."""
    import cloudpickle
    from distributed import as_completed

    # As bytes, since Dask would search the arguments for tasks of its own.
    tasks = [cloudpickle.dumps((function, piece)) for piece in pieces]
    futures = client.map(_run_pickled, tasks, pure=False)
    piece_of = dict(zip(futures, pieces, strict=True))
    finished = as_completed(futures, loop=client.loop)
    while not finished.is_empty():
        _wait_for_piece(client, finished)
        future = next(finished)
        try:
            yield future.result()
        except Exception as error:
            yield dict.fromkeys(piece_of[future], _reason(error))


def _wait_for_piece(client: Any, finished: Any) -> None:
    """Dask itself would wait for ever on a cluster that has lost its last worker."""
    next_check = time.monotonic() + _CHECK_SECONDS
    while not finished.has_ready():
        time.sleep(_POLL_SECONDS)
        if time.monotonic() > next_check:
            try:
                client.wait_for_workers(1, timeout=WORKER_SECONDS)
            except TimeoutError:
                raise InputError(
                    f"The cluster has had no worker for {WORKER_SECONDS} seconds. Start one, and run this again: with "
                    "a folder to write to, it resumes from the pieces that finished."
                ) from None
            next_check = time.monotonic() + _CHECK_SECONDS


def _run_pickled(task: bytes) -> Outcomes:
    import cloudpickle

    function, piece = cloudpickle.loads(task)
    return _run_piece(function, piece)


def _run_piece(function: Callable[..., Any], piece: Piece) -> Outcomes:
    outcomes: Outcomes = {}
    for index, arguments in piece.items():
        try:
            outcomes[index] = _as_row(function(**arguments))
        except Exception as error:
            if _comes_of_interrupt(error):
                raise KeyboardInterrupt from None
            outcomes[index] = _reason(error)
    return outcomes


def _comes_of_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C inside compiled code comes out as the cause of a `SystemError`."""
    while isinstance(error, SystemError):
        error = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt)


def _as_row(result: Any) -> Row:
    if hasattr(result, "to_dict"):
        result = result.to_dict()
    named = dict(result) if isinstance(result, Mapping) else {"value": result}
    # Through JSON, so that a fresh row equals one that was stored and read back.
    row: Row = json.loads(json.dumps(named, default=_numpy_to_json))
    return row


def _numpy_to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A result must be plain JSON, and {type(value).__name__} is not.")


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
