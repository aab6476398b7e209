"""Count the steps of all envs in this process while some code runs. At other times, no env pays for that."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet


@dataclass(eq=False)
class StepMeter:
    """`steps` is the total over all rows."""

    steps: int = 0


_current: ContextVar[StepMeter | None] = ContextVar("meter", default=None)
_running: list[StepMeter] = []  # One for each thread that counts
_env_batches: WeakSet[Any] = WeakSet()
_enrolling = threading.Lock()


@contextmanager
def counting_all(meter: StepMeter) -> Iterator[None]:
    """Count the steps that this block takes in any env, and those of threads that it starts."""
    _running.append(meter)
    try:
        _refresh_envs()
        with counting(meter):
            yield
    finally:
        _running.remove(meter)
        _refresh_envs()


@contextmanager
def counting(meter: StepMeter) -> Iterator[None]:
    """Envs that are made in this block count on `meter` for good, and those that count already do so meanwhile."""
    token = _current.set(meter)
    try:
        yield
    finally:
        _current.reset(token)


def current_meter() -> StepMeter | None:
    return _current.get()


def enrol(batch: Any) -> None:
    """Make an env's `Batch` known, so that it is told when counting begins or ends."""
    with _enrolling:
        _env_batches.add(batch)


def _refresh_envs() -> None:
    with _enrolling:
        batches = list(_env_batches)
    for batch in batches:
        batch.find_kernels()


def counted(step: Callable[..., int], rows: int, own_meter: StepMeter | None) -> Callable[..., int]:
    """`step`, which counts its rows if any meter needs that."""
    if not (own_meter or _running):
        return step

    def counted_step(*arguments: Any) -> int:
        # A new thread has no current meter. It can be told whose it is only while one thread counts.
        meter = _current.get() or (_running[0] if len(_running) == 1 else own_meter)
        if meter:
            meter.steps += rows
        return step(*arguments)

    return counted_step
