"""Count the steps of every env that some code makes, however it makes and copies them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass
class StepMeter:
    """`steps` is the total over all rows."""

    steps: int = 0


_current: ContextVar[StepMeter | None] = ContextVar("meter", default=None)


@contextmanager
def counting(meter: StepMeter) -> Iterator[None]:
    """Envs that are made or copied in this block count their steps. No other env pays for that."""
    token = _current.set(meter)
    try:
        yield
    finally:
        _current.reset(token)


def current_meter() -> StepMeter | None:
    return _current.get()


def counted(step: Callable[..., int], rows: int, own_meter: StepMeter) -> Callable[..., int]:
    """`step`, which counts on the meter of the block that it runs in, and elsewhere on `own_meter`."""

    def counted_step(*arguments: Any) -> int:
        (_current.get() or own_meter).steps += rows
        return step(*arguments)

    return counted_step
