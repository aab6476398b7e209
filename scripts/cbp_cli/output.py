"""How every command ends: one JSON document, or text; or for a user's mistake one message and status 2."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import typer

Table = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Output:
    """`document` is for `--json`. `blocks` are for people: lines of text, and tables with a header first."""

    document: Any
    blocks: Sequence[str | Table]


def command(function: Callable[..., Output]) -> Callable[..., None]:
    @functools.wraps(function)
    def run(**options: Any) -> None:
        from cbp_gym.errors import InputError, MissingExtraError
        from cbp_gym.files import to_json

        try:
            # Whatever a user's policy or a library prints must not end up in the JSON.
            with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)  # type: ignore[assignment,misc,unused-ignore]
                output = function(**options)
        except (InputError, MissingExtraError, OSError) as error:
            is_file = isinstance(error, OSError) and error.filename
            print(f"Error: {error}{'. Check the path and its permissions.' if is_file else ''}", file=sys.stderr)
            raise typer.Exit(2) from None
        if options["as_json"]:
            sys.stdout.write(to_json(output.document))
        else:
            _print(output.blocks)

    return run


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() or each == "\n" else "?" for each in text)


def _print(blocks: Sequence[str | Table]) -> None:
    from rich import box, table
    from rich.console import Console

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    # A narrow terminal may fold a line, but no figure is ever cut short.
    console = Console(markup=False, emoji=False, highlight=False, width=10_000)
    for block in blocks:
        if isinstance(block, str):
            console.print(_printable(block))
            continue
        grid = table.Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for place, name in enumerate(block[0]):
            grid.add_column(name, justify="right" if place else "left")
        for row in block[1:]:
            grid.add_row(*map(_printable, row))
        console.print(grid)
