"""Progress, on standard error so that standard output stays free for results."""

import random
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn

# Takes the amount done so far.
Show = Callable[[float], None]

_QUIET_SECONDS = 2.0  # Work that ends sooner shows nothing.
_SECONDS_BETWEEN_LINES = 15.0
_SECONDS_BETWEEN_FRAMES = 0.25
_LINE_ROOM = 32  # So that a shorter line covers a longer one
_LEAST_FIRST_SHARE = 0.01  # A smaller first piece says too little of the pace.
_innermost: ContextVar["_Tracker | None"] = ContextVar("innermost", default=None)
_has_bar = ContextVar("has_bar", default=False)


@contextmanager
def progress_bar(label: str, total: float, done: float = 0) -> Iterator[Show]:
    """Show a bar from the start, or a line of text in a notebook. A `track_progress` inside it shows nothing."""
    token = _has_bar.set(True)
    try:
        with (_text_bar if "ipykernel" in sys.modules else _terminal_bar)(label, total, done) as show:
            yield show
    finally:
        _has_bar.reset(token)


@contextmanager
def _terminal_bar(label: str, total: float, done: float) -> Iterator[Show]:
    from rich.progress import TimeElapsedColumn, TimeRemainingColumn

    with _bar(TimeElapsedColumn(), TimeRemainingColumn(), transient=False) as bar:
        task = bar.add_task(label, total=total, completed=int(done))
        yield lambda completed: bar.update(task, completed=completed)


@contextmanager
def _text_bar(label: str, total: float, done_before: float) -> Iterator[Show]:
    """A notebook redraws a line after a carriage return. A bar from rich would need ipywidgets there."""
    started = next_showing = time.monotonic()

    def show(done: float) -> None:
        nonlocal next_showing
        now = time.monotonic()
        if now < next_showing and done < total:
            return
        next_showing = now + _SECONDS_BETWEEN_FRAMES
        line = f"{label}: {int(100 * done / total) if total else 100}%"
        if done_before < done < total:
            line += f", about {duration_text((now - started) * (total - done) / (done - done_before))} left"
        print(f"\r{line:<{len(label) + _LINE_ROOM}}", end="", file=sys.stderr, flush=True)

    show(done_before)
    try:
        yield show
    finally:
        print(file=sys.stderr, flush=True)


def track_progress(label: str, total: float = 1.0, *, step: float = 0.0) -> AbstractContextManager[Show]:
    """Show the progress of work that turns out to be long: a bar on a terminal, and elsewhere a line now and then.

    Of nested work, only the outermost that has made any progress is shown. So a tracker that is never updated, around
    a search of unknown length, shows each piece of the search in turn. Worker threads and processes show nothing.
    Ctrl-C leaves the work as a `KeyboardInterrupt`, also from compiled code.

    Args:
        label: What is being done.
        total: The amount of work.
        step: How much of that amount a nested tracker with the same label stands for.

    Returns:
        A context that gives a function, to be called with the amount done so far.
    """
    return _Tracker(label, total, step)


def raise_if_interrupt(error: BaseException) -> None:
    """Ctrl-C in a kernel that returns several arrays comes out as the cause of a `SystemError`. Raise it as itself."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__ or cause.__context__
    if cause is not error and isinstance(cause, KeyboardInterrupt):
        raise KeyboardInterrupt from None


class _Tracker:
    """It is entered by solves of a few microseconds too, so it does next to nothing until there is a thing to show."""

    def __init__(self, label: str, total: float, step: float) -> None:
        self._label = label
        self._total = total
        self._step = step
        self._done = 0.0
        self._share = 0.0
        self._first_share = 0.0

    def __enter__(self) -> Show:
        self._outer = _innermost.get()
        self._started = self._first_reported = self._reported = time.monotonic()
        self._display: _Display = self._outer._display if self._outer else _Display(self._started + _QUIET_SECONDS)
        self._token = _innermost.set(self)
        return self._show

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        _innermost.reset(self._token)
        if self._outer is None:
            self._display.close()
        if error is not None:
            raise_if_interrupt(error)

    def _show(self, done: float) -> None:
        self._done = done
        now = time.monotonic()
        self._report(done, now)
        if now >= self._display.next_showing:
            self._draw(now)

    def _report(self, done: float, now: float) -> None:
        self._share = done / self._total if done < self._total else 1.0
        self._reported = now
        if not self._first_share:
            self._first_share = self._share
            self._first_reported = now
        outer = self._outer
        if outer and outer._step and outer._label == self._label:
            outer._report(outer._done + self._share * outer._step, now)

    def _draw(self, now: float) -> None:
        outermost = None
        watch: _Tracker | None = self
        while watch:
            if (end := watch._expected_end()) is not None:
                outermost = (watch._label, watch._share, end - now)
            watch = watch._outer
        if outermost:
            self._display.draw(*outermost)

    def _expected_end(self) -> float | None:
        """None if there is no telling, or it is over. The first piece counts only if alone: it may hold a compile."""
        if self._first_share < self._share < 1:
            pace = (self._reported - self._first_reported) / (self._share - self._first_share)
        elif _LEAST_FIRST_SHARE <= self._share < 1:
            pace = (self._reported - self._started) / self._share
        else:
            return None
        return self._reported + pace * (1 - self._share)


class _Display:
    """The display that a tracker shares with those nested in it."""

    def __init__(self, next_showing: float) -> None:
        self.next_showing = next_showing
        self._opened: ExitStack | None = None
        self._bar: Progress | None = None

    def draw(self, label: str, share: float, seconds_left: float) -> None:
        if sys.stderr is None or _has_bar.get() or _is_worker():
            self.next_showing = float("inf")
            return
        estimate = f"about {duration_text(seconds_left)} left"
        bar = self._bar or self._open_bar()
        if bar:
            bar.update(bar.task_ids[0], description=label, completed=share, estimate=estimate, refresh=True)
        else:
            print(f"{label}: {share:.0%}, {estimate}", file=sys.stderr, flush=True)
        self.next_showing = time.monotonic() + (_SECONDS_BETWEEN_FRAMES if bar else _SECONDS_BETWEEN_LINES)

    def _open_bar(self) -> "Progress | None":
        """None where standard error cannot redraw a line."""
        if not sys.stderr.isatty():
            return None
        # Importing rich draws a random number, which would change a seeded score or pass for a policy's noise.
        random_state = random.getstate()
        from rich.console import Console
        from rich.progress import TextColumn

        random.setstate(random_state)
        if not Console(stderr=True).is_interactive:
            return None
        self._opened = ExitStack()
        self._bar = self._opened.enter_context(_bar(TextColumn("{task.fields[estimate]}"), transient=True))
        self._bar.add_task("", total=1, estimate="")
        return self._bar

    def close(self) -> None:
        if self._opened:
            self._opened.close()


@contextmanager
def _bar(*time_columns: "ProgressColumn", transient: bool) -> Iterator["Progress"]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), *time_columns)
    console = Console(stderr=True)
    with Progress(*columns, console=console, refresh_per_second=2, transient=transient, redirect_stdout=False) as bar:
        console.show_cursor()  # A process that is killed could not bring it back.
        yield bar


def _is_worker() -> bool:
    """Whether this is one of several threads or processes that share a terminal."""
    import multiprocessing

    is_main_process = multiprocessing.current_process().name == "MainProcess"
    return not is_main_process or threading.current_thread() is not threading.main_thread()


def duration_text(seconds: float) -> str:
    """In the largest unit of which there are two or more."""
    for unit, length in (("years", 365 * 86_400), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}" if seconds > 1e6 * length else f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
