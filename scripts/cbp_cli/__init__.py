"""The `cbp` command: parse, call, print. Each command imports what it needs, so that help answers at once."""

import atexit
import gc
import inspect
import signal
import sys
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperGroup

from cbp_cli import advising, comparing, fitting, learning, offline, solving, studies
from cbp_cli.output import Output, announce_compiling, command

__all__ = ["main"]

GROUPS: dict[str, dict[str, Callable[..., Output]]] = {
    "Start here": {
        "list": solving.list_ids,
        "benchmark": learning.benchmark,
    },
    "Train and score agents": {
        "train": learning.train,
        "evaluate": learning.evaluate,
        "compare": comparing.compare,
        "dataset": offline.dataset,
    },
    "Solve a problem": {
        "solve": solving.solve,
        "interval": solving.interval,
    },
    "From a wear log to advice": {
        "examples": fitting.examples,
        "fit": fitting.fit,
        "advise": advising.advise,
    },
    "Reproduce the results": {
        "study": studies.study,
        "leaderboard": studies.leaderboard,
    },
}
COMMANDS = {name: function for group in GROUPS.values() for name, function in group.items()}
# Python's own 700 has it search for cycles thousands of times while torch is imported.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


class _GroupedHelp(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Each group under its title. A summary that is too long is wrapped, where Typer would cut it short."""
        width = max(map(len, COMMANDS))
        for title, group in GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), _summary(function)) for name, function in group.items()])


def _summary(function: Callable[..., Output]) -> str:
    """The first paragraph of its docstring."""
    return (inspect.getdoc(function) or "").partition("\n\n")[0]


app = typer.Typer(
    cls=_GroupedHelp,
    help="Condition-based production: solve it, train on it, and score policies against the proven optimum.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name, _function in COMMANDS.items():
    app.command(_name)(command(_function))


def main() -> None:
    """Run the `cbp` command on `sys.argv`, and exit with its status: 0, or 2 for a user's mistake.

    Example:
        >>> import subprocess
        >>> subprocess.run([sys.executable, "-m", "cbp_cli", "solve", "CBP-v1"], capture_output=True).returncode
        2
    """
    # As an exception, so that scratch files are removed on the way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Or Python would search all of torch for cycles on its way out.
    announce_compiling()
    sys.exit(app(prog_name="cbp"))
