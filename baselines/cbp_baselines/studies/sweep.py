"""Run a function over a grid of arguments: in one process, in several, or on a Dask cluster."""

import itertools
import json
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import joblib
import numpy as np
import pandas as pd

from cbp_baselines.report.progress import progress_bar
from cbp_baselines.studies.store import Row, SweepStore
from cbp_gym import files
from cbp_gym.errors import InputError, require_extra
from cbp_gym.model import checks

MAX_INSTANCES = 1_000_000
CONNECT_SECONDS = 5
WORKER_SECONDS = 30

Grid = Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]
_Piece = dict[int, Row]
# By instance: its results, or the reason that it failed.
_Finished = dict[int, Row | str]


def sweep(
    function: Callable[..., Any],
    grid: Grid,
    *,
    out: files.PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Call `function(**arguments)` for each instance of `grid`, and return a row an instance, in grid order.

    `grid` maps each argument to its values, and every combination is run; or it is a list of argument dicts.
    `function` returns a dict of JSON values, an object with `to_dict`, or one value, which is named `value`.

    Finished pieces are stored under `out`, with the whole table as `results.csv`, and the same call resumes
    from them. If instances raise, a warning names them, a column `failure` holds the reasons, and the next call
    tries them again. `jobs` processes do the work (−1 for one a core), or the Dask cluster at `scheduler`.
    """
    if not callable(function):
        raise InputError(f"sweep needs a function first, not {function!r:.60}.")
    instances = _expand(grid)
    jobs = -1 if jobs == -1 else checks.whole("jobs", jobs, 1, 1024)
    if scheduler is not None and jobs != 1:
        raise InputError("Give jobs or scheduler, not both: a cluster's workers set its size.")
    with _cluster(scheduler) as client:
        store = SweepStore(out, function, instances) if out is not None else None
        done: _Finished = dict(store.load()) if store else {}
        pending = [index for index in range(len(instances)) if index not in done]
        size = min(math.ceil(len(instances) / 256), 32)
        pieces = [{i: instances[i] for i in pending[first : first + size]} for first in range(0, len(pending), size)]
        with progress_bar(getattr(function, "__name__", "sweep"), len(instances), len(done)) as show:
            for finished in _on_cluster(client, function, pieces) if client else _on_processes(jobs, function, pieces):
                if store:
                    store.add({index: row for index, row in finished.items() if not isinstance(row, str)})
                done |= finished
                show(len(done))
    table = _tabulate(instances, done)
    if store:
        store.finish(table)
    return table


def _expand(grid: Any) -> list[Row]:
    wrong = "grid must map each argument to a list of its values, or be a list of dicts of arguments"
    if isinstance(grid, Mapping):
        for name, values in grid.items():
            if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
                raise InputError(f"{wrong}: {name!r} has {values!r:.60}.")
        axes = {name: list(itertools.islice(values, MAX_INSTANCES + 1)) for name, values in grid.items()}
        size = math.prod(map(len, axes.values())) if axes else 0
        grid = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    elif isinstance(grid, Iterable):
        grid = list(itertools.islice(grid, MAX_INSTANCES + 1))
        size = len(grid)
    else:
        raise InputError(f"{wrong}, not {grid!r:.60}.")
    if not 0 < size <= MAX_INSTANCES:
        raise InputError(f"The grid has {size:,} instances, and must have 1 to {MAX_INSTANCES:,}.")
    instances = list(grid)
    if not all(isinstance(each, Mapping) and all(isinstance(name, str) for name in each) for each in instances):
        raise InputError(f"{wrong}.")
    return [dict(each) for each in instances]


def _numpy_to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A result must be plain JSON, and {type(value).__name__} is not.")


def _run_piece(function: Callable[..., Any], piece: _Piece) -> _Finished:
    finished: _Finished = {}
    for index, arguments in piece.items():
        try:
            result = function(**arguments)
            result = result.to_dict() if hasattr(result, "to_dict") else result
            # Through JSON, so that a fresh row equals one that was stored and read back.
            text = json.dumps(
                dict(result) if isinstance(result, Mapping) else {"value": result}, default=_numpy_to_json
            )
            finished[index] = json.loads(text)
        except Exception as error:
            finished[index] = f"{type(error).__name__}: {error}"
    return finished


def _on_processes(jobs: int, function: Callable[..., Any], pieces: list[_Piece]) -> Iterator[_Finished]:
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(n_jobs=jobs, return_as="generator_unordered", batch_size=1)
    yield from parallel(joblib.delayed(_run_piece)(function, piece) for piece in pieces)


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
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


def _on_cluster(client: Any, function: Callable[..., Any], pieces: list[_Piece]) -> Iterator[_Finished]:
    import cloudpickle
    from distributed import as_completed

    # As bytes, since Dask would search the arguments for tasks of its own.
    futures = client.map(_run_pickled, [cloudpickle.dumps((function, piece)) for piece in pieces], pure=False)
    by_future = dict(zip(futures, pieces, strict=True))
    for future in as_completed(futures, loop=client.loop):
        try:
            yield future.result()
        except Exception as error:
            yield dict.fromkeys(by_future[future], f"{type(error).__name__}: {error}")


def _run_pickled(task: bytes) -> _Finished:
    import cloudpickle

    return _run_piece(*cloudpickle.loads(task))


def _tabulate(instances: list[Row], done: _Finished) -> pd.DataFrame:
    rows, failures = [], {}
    for index, arguments in enumerate(instances):
        result = done[index]
        if isinstance(result, str):
            failures[index], result = result, {}
        # A result never hides the argument of the same name.
        clashes = {name for name in result if name in arguments and files.plain(arguments[name]) != result[name]}
        rows.append({**arguments, **{f"{name}_result" if name in clashes else name: v for name, v in result.items()}})
    table = pd.DataFrame(rows)
    if failures:
        table["failure_of_sweep" if "failure" in table else "failure"] = pd.Series(failures)
        listed = "".join(f"\n  {instances[index]}: {reason}" for index, reason in list(failures.items())[:5])
        warnings.warn(
            f"{len(failures):,} of {len(rows):,} instances failed, and the rest are kept:{listed}", stacklevel=3
        )
    return table
