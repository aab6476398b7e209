"""The `cbp` command: parse, call, print. Each command imports what it needs, so that help answers at once."""

import signal
import sys
from collections.abc import Callable

import typer

from cbp_cli import advising, comparing, fitting, learning, offline, solving, studies
from cbp_cli.output import Output, command

__all__ = ["main"]

app = typer.Typer(
    help="Condition-based production: solve it, train on it, and score policies against the proven optimum.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
COMMANDS: dict[str, Callable[..., Output]] = {
    "benchmark": learning.benchmark,
    "compare": comparing.compare,
    "list": solving.list_ids,
    "solve": solving.solve,
    "train": learning.train,
    "evaluate": learning.evaluate,
    "interval": solving.interval,
    "study": studies.study,
    "leaderboard": studies.leaderboard,
    "dataset": offline.dataset,
    "examples": fitting.examples,
    "fit": fitting.fit,
    "advise": advising.advise,
}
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
    sys.exit(app(prog_name="cbp"))
