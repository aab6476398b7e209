"""Run a function over a grid of arguments: in one process, in several, or on a Dask cluster."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import pandas as pd

from cbp_baselines.progress import progress_bar, track_progress
from cbp_baselines.sweeps import fingerprint, workers
from cbp_baselines.sweeps.pieces import Delivery, Outcomes, Piece
from cbp_baselines.sweeps.processes import ProcessPool, checked_jobs
from cbp_baselines.sweeps.store import Identity, Part, Row, SweepStore, value_part
from cbp_gym import files
from cbp_gym.errors import InputError

MAX_INSTANCES = 1_000_000
# A piece is run and stored as one. Many pieces keep the workers busy, and small ones lose little to an interruption.
_TARGET_PIECES = 256
_MAX_PIECE_SIZE = 32
_FAILURES_LISTED = 5
_GRID_RULE = "grid must map each argument to a list of its values, or be a list of dicts of arguments"

Grid = Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]
_Done = dict[int, Row | str]  # By place in the grid: the results, or the reason for the failure.


def sweep(
    function: Callable[..., Any],
    grid: Grid,
    *,
    out: files.PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    version: Any = None,
) -> pd.DataFrame:
    """Call `function(**arguments)` for each instance of `grid`, and tabulate the results.

    If instances raise, the rest are kept: a warning names the first few, a column `failure` holds the reasons, and
    the next call tries them again. An interruption ends the workers too, and loses at most a second of each one's
    finished work.

    Args:
        function: Takes an instance's arguments by keyword. It returns a dict of JSON values, an object with
            `to_dict`, or one value, which is named `value`.
        grid: A dict from each argument to its values, of which every combination is run, with the last argument
            varying fastest. Or a list with a dict of arguments for each instance.
        out: A folder that stores the pieces as they finish, and this call's table as `results.csv`. A later call
            with any grid runs only the instances that it lacks. With None, nothing is stored.
        jobs: The number of processes, or −1 for one a core.
        scheduler: The address of a Dask scheduler, whose cluster does the work in place of `jobs`.
        version: Any label for what the folder cannot see, such as a library or a data file. It refuses another.

    Returns:
        A row an instance, in grid order, with a column for each argument and each result. A result that has an
        argument's name and another value is named `<name>_result`.

    Raises:
        InputError: The grid is malformed, empty or over a million instances; `out` holds other results or is in use;
            both `jobs` and `scheduler` are given; or the scheduler does not answer or has no worker.

    Example:
        >>> from cbp_baselines import sweep
        >>> def shocks(base_rate, horizon):
        ...     return {"mean_shocks": base_rate * horizon}
        >>> sweep(shocks, {"base_rate": [0.5, 1.0], "horizon": [10, 20]}, out="runs/shocks")
           base_rate  horizon  mean_shocks
        0        0.5       10          5.0
        1        0.5       20         10.0
        2        1.0       10         10.0
        3        1.0       20         20.0
    """
    if not callable(function):
        raise InputError(f"sweep needs a function first, not {function!r:.60}.")
    instances = _expand(grid)
    folder = None
    if out is not None:
        parts = [Part("the function", fingerprint.of_function(function)), value_part("version", version)]
        folder = (out, Identity(fingerprint.name(function), parts))
    table, failures = run_instances(function, instances, folder, jobs, scheduler)
    if failures:
        first_failures = list(failures.items())[:_FAILURES_LISTED]
        listed = "".join(f"\n  {instances[index]}: {reason}" for index, reason in first_failures)
        warnings.warn(
            f"{len(failures):,} of {len(table):,} instances failed, and the rest are kept:{listed}", stacklevel=2
        )
    return table


def run_instances(
    function: Callable[..., Any],
    instances: list[Row],
    folder: tuple[files.PathLike, Identity] | None,
    jobs: int,
    scheduler: str | None,
) -> tuple[pd.DataFrame, dict[int, str]]:
    """`sweep`, for a folder with any identity. It gives the table, and the reason for each failure by its place."""
    jobs = _checked_jobs(jobs, scheduler)
    with workers.connect(scheduler) as client, files.locked_folder(folder[0], wait=False) if folder else nullcontext():
        store = SweepStore(*folder, instances) if folder else None
        stored, warning_texts = store.load() if store else ({}, [])
        for text in warning_texts:
            warnings.warn(text, stacklevel=3)
        done: _Done = dict(stored)
        label = getattr(function, "__name__", "sweep")
        progress = progress_bar(label, len(instances), len(done)) if instances else track_progress(label)
        with progress as show_progress, ProcessPool(jobs) as pool:

            def keep(outcomes: Outcomes) -> None:
                received = _received(outcomes)
                if store:
                    store.add(_successes(received))
                done.update(received)
                show_progress(len(done))

            for pieces in _rounds(instances, done):
                workers.run_pieces(function, pieces, pool, client, keep)

        table, failures = _tabulate(instances, done)
        if store:
            store.finish(table)
    return table, failures


def _checked_jobs(jobs: int, scheduler: str | None) -> int:
    jobs = checked_jobs(jobs)
    if scheduler is not None and jobs != 1:
        raise InputError("Give jobs or scheduler, not both: a cluster's workers set its size.")
    return jobs


def _expand(grid: Any) -> list[Row]:
    """The arguments of each instance, in grid order."""
    if isinstance(grid, Mapping):
        instances = _combinations(grid)
    elif isinstance(grid, Iterable):
        instances = _up_to_limit(grid)
        _check_size(len(instances))
    else:
        raise InputError(f"{_GRID_RULE}, not {grid!r:.60}.")
    for arguments in instances:
        if not isinstance(arguments, Mapping) or not all(isinstance(name, str) for name in arguments):
            raise InputError(f"{_GRID_RULE}.")
    return [dict(arguments) for arguments in instances]


def _combinations(grid: Mapping[str, Any]) -> list[Row]:
    for name, values in grid.items():
        if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"{_GRID_RULE}: {name!r} has {values!r:.60}.")
    axes = {name: _up_to_limit(values) for name, values in grid.items()}
    size = math.prod(map(len, axes.values())) if axes else 0
    _check_size(size)
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _up_to_limit(values: Iterable[Any]) -> list[Any]:
    """At most one entry more than a grid may have, so that an endless iterator is refused too."""
    return list(itertools.islice(values, MAX_INSTANCES + 1))


def _check_size(size: int) -> None:
    if not 0 < size <= MAX_INSTANCES:
        raise InputError(f"The grid has {size:,} instances, and must have 1 to {MAX_INSTANCES:,}.")


def _rounds(instances: list[Row], done: _Done) -> Iterator[list[Piece]]:
    """The pieces to run, until the caller has filled `done`. A further round takes what was cut off slow pieces."""
    piece_size = min(math.ceil(len(instances) / _TARGET_PIECES), _MAX_PIECE_SIZE) or 1
    while pieces := _pending_pieces(instances, done, piece_size):
        done_before = len(done)
        yield pieces
        piece_size = max((len(done) - done_before) // len(pieces), 1)  # As many as a piece got through


def _pending_pieces(instances: list[Row], done: _Done, piece_size: int) -> list[Piece]:
    pending = [index for index in range(len(instances)) if index not in done]
    pieces = []
    for first in range(0, len(pending), piece_size):
        indices = pending[first : first + piece_size]
        pieces.append({index: instances[index] for index in indices})
    return pieces


def _received(outcomes: Outcomes) -> _Done:
    """Write what the instances delivered, and leave their rows."""
    received: _Done = {}
    for index, outcome in outcomes.items():
        if isinstance(outcome, Delivery):
            outcome.write()
            received[index] = outcome.row
        else:
            received[index] = outcome
    return received


def _successes(outcomes: _Done) -> dict[int, Row]:
    return {index: outcome for index, outcome in outcomes.items() if not isinstance(outcome, str)}


def _tabulate(instances: list[Row], done: _Done) -> tuple[pd.DataFrame, dict[int, str]]:
    """A row an instance, with a column for the reasons of any failures; and those reasons by place."""
    rows = []
    failures = {}
    for index, arguments in enumerate(instances):
        outcome = done[index]
        if isinstance(outcome, str):
            failures[index] = outcome
            rows.append(arguments)
        else:
            rows.append(_joined(arguments, outcome))
    table = pd.DataFrame(rows)
    if failures:
        column = "failure_of_sweep" if "failure" in table else "failure"
        table[column] = pd.Series(failures)
    return table, failures


def _joined(arguments: Row, results: Row) -> Row:
    """One row of both, in which a result never hides the argument of the same name."""
    row = dict(arguments)
    for name, value in results.items():
        clashes = name in arguments and files.plain(arguments[name]) != value
        column = f"{name}_result" if clashes else name
        row[column] = value
    return row
