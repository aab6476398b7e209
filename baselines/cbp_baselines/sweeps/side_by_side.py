"""A few long calls on a pool's workers, whose progress, warnings and printing appear as if they ran here."""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from joblib.externals.loky.process_executor import TerminatedWorkerError

from cbp_baselines.progress import Show, progress_bar
from cbp_baselines.sweeps.processes import ProcessPool
from cbp_gym.errors import InputError

T = TypeVar("T")
_Warned = list[tuple[str, type[Warning]]]


def run_side_by_side(pool: ProcessPool, calls: Sequence[Callable[[Show], T]], label: str) -> list[T]:
    """Each call's result, in order. A call tells its argument the share that it has done. An error ends them all."""
    results: dict[int, T] = {}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, progress_bar(label, len(calls)) as show:
        shares_file = Path(folder, "shares")
        shares_done = np.memmap(shares_file, float, "w+", shape=len(calls))
        finishing = pool.results(
            partial(_call_in_worker, shares_file), enumerate(calls), while_waiting=lambda: show(shares_done.sum())
        )
        try:
            for place, result, warned in finishing:
                results[place] = result
                for message, category in warned:
                    warnings.warn(message, category, stacklevel=2)
        except TerminatedWorkerError:
            raise InputError("A worker process died, perhaps from a lack of memory. Try again with --jobs 1.") from None
        show(len(calls))
    return [results[place] for place in range(len(calls))]


def _call_in_worker(shares_file: Path, place: int, call: Callable[[Show], Any]) -> tuple[int, Any, _Warned]:
    shares_done = np.memmap(shares_file, float, "r+")

    def show(share_done: float) -> None:
        shares_done[place] = share_done

    # Standard output is for the parent's results.
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(record=True) as caught:
        result = call(show)
    return place, result, [(str(each.message), each.category) for each in caught]
