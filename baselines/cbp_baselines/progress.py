"""Progress, on standard error so that standard output stays free for results."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

# Takes the amount done so far.
Show = Callable[[float], None]

_QUIET_SECONDS = 2.0  # Work that ends sooner shows nothing.
_SECONDS_BETWEEN_LINES = 15.0
_is_watching = ContextVar("is_watching", default=False)


@contextmanager
def progress_bar(label: str, total: float, done: float = 0) -> Iterator[Show]:
    """Show a bar from the start."""
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        refresh_per_second=2,
        redirect_stdout=False,
    )
    with bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda completed: bar.update(task, completed=completed)


@contextmanager
def watched(label: str, total: float = 1.0) -> Iterator[Show]:
    """Show the progress of work that turns out to be long: a bar on a terminal, and elsewhere a line now and then.

    Inside other watched work it shows nothing.
    """
    if _is_watching.get():
        yield lambda done: None
        return
    token = _is_watching.set(True)
    try:
        with ExitStack() as opened:
            yield _Watch(label, total, opened).show
    finally:
        _is_watching.reset(token)


class _Watch:
    def __init__(self, label: str, total: float, opened: ExitStack) -> None:
        self._label = label
        self._total = total
        self._opened = opened
        self._started = time.monotonic()
        self._next_showing = self._started + _QUIET_SECONDS
        self._show_on_bar: Show | None = None

    def show(self, done: float) -> None:
        now = time.monotonic()
        if self._show_on_bar:
            self._show_on_bar(done)
        elif now < self._next_showing or not 0 < done < self._total or sys.stderr is None:
            return
        elif sys.stderr.isatty():
            self._show_on_bar = self._opened.enter_context(progress_bar(self._label, self._total, done))
        else:
            share = done / self._total
            seconds_left = (now - self._started) * (1 - share) / share
            print(f"{self._label}: {share:.0%}, about {duration_text(seconds_left)} left", file=sys.stderr, flush=True)
            self._next_showing = now + _SECONDS_BETWEEN_LINES


def duration_text(seconds: float) -> str:
    """In the largest unit of which there are two or more."""
    for unit, length in (("years", 365 * 86_400), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}" if seconds > 1e6 * length else f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
