"""How every command ends: one JSON document, or text; or for a user's mistake one message and status 2."""

import contextlib
import functools
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import typer

from cbp_cli.folders import holding_folders

if TYPE_CHECKING:
    import rich.table

Table = Sequence[Sequence[str]]

_MISTAKE_STATUS = 2
# So wide that rich never shortens a table. A narrow terminal may fold a line, but no figure is ever cut short.
_CONSOLE_WIDTH = 10_000


@dataclass(frozen=True)
class Output:
    """`document` is for `--json`. `blocks` are for people: lines of text, and tables with a header first."""

    document: Any
    blocks: Sequence[str | Table]


def with_warnings(blocks: Sequence[str | Table], texts: Sequence[str], trusted: bool) -> list[str | Table]:
    """The warnings follow the result, but for the first of a fit that is not trusted, which leads."""
    lines = [f"Warning: {' '.join(text.splitlines())}" for text in texts]
    if trusted:
        return [*blocks, *lines]
    return [lines[0], *blocks, *lines[1:]]


def command(function: Callable[..., Output]) -> Callable[..., None]:
    """Make a command of a function that returns an `Output`. The function must have the option `as_json`."""

    @functools.wraps(function)
    def run(**options: Any) -> None:
        from cbp_gym.errors import InputError, MissingExtraError
        from cbp_gym.files import to_json

        try:
            # Whatever a user's policy or a library prints must not end up in the JSON.
            with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(), holding_folders():
                warnings.showwarning = _show_warning
                output = function(**options)
        except (InputError, MissingExtraError, OSError) as error:
            _show_error(error)
            raise typer.Exit(_MISTAKE_STATUS) from None
        if options["as_json"]:
            sys.stdout.write(to_json(output.document))
        else:
            _print_blocks(output.blocks)

    return run


def announce_compiling() -> None:
    """Say so on standard error when numba first compiles a kernel, which it does only if its cache has none."""
    logger = logging.getLogger("cbp_gym.dynamics.compiler")
    logger.setLevel(logging.INFO)
    logger.propagate = False  # A user's policy may have set up logging of its own.
    logger.handlers = [_CompilingNotice()]


class _CompilingNotice(logging.Handler):
    _is_shown = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self._is_shown:
            self._is_shown = True
            print("Compiling with numba, which takes some seconds on first use.", file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """The message alone, without Python's category, file and line."""
    print(_printable(f"Warning: {message}"), file=sys.stderr)


def _show_error(error: Exception) -> None:
    message = f"Error: {error}"
    if isinstance(error, OSError) and error.filename:
        message += ". Check the path and its permissions."
    print(_printable(message), file=sys.stderr)


def _printable(text: str) -> str:
    """`text` with "?" for control characters, which a terminal would act on."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def _print_blocks(blocks: Sequence[str | Table]) -> None:
    from rich.console import Console

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # The terminal's encoding may lack some characters.
    console = Console(markup=False, emoji=False, highlight=False, width=_CONSOLE_WIDTH)
    for block in blocks:
        if isinstance(block, str):
            console.print(_printable(block))
        else:
            console.print(_rich_table(block))


def _rich_table(table: Table) -> "rich.table.Table":
    import rich.box
    import rich.table

    header, *rows = table
    drawn = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, name in enumerate(header):
        drawn.add_column(_printable(name), justify="left" if column == 0 else "right")
    for row in rows:
        drawn.add_row(*map(_printable, row))
    return drawn
