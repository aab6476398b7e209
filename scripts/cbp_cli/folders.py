"""A command's folder. One command holds it at a time, and none writes over another's files."""

import itertools
import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

# The names that another command, or the user, may have written
_SHARED_FILES = {
    "benchmark": ("results.json", "report.html"),
    "compare": ("results.json", "report.html", "runs.csv", "table.tex"),
    "leaderboard": ("runs.csv",),
    "solve": ("policy.csv",),
    "advise": ("policy.csv",),
}
_held: ContextVar[ExitStack] = ContextVar("held")


@contextmanager
def holding_folders() -> Iterator[None]:
    """The folders that `out_folder` gives in this block are locked until it ends."""
    with ExitStack() as held:
        held.callback(_held.reset, _held.set(held))
        yield


def out_folder(out: Path | None, job: str, subject: str) -> Path:
    """`out`, checked before any work goes into it; or else a new folder, which leaves earlier runs alone."""
    from cbp_gym import InputError, files

    out = out or _new_folder(f"{job}-{Path(subject).stem}")
    _held.get().enter_context(files.locked_folder(out, wait=False))
    tempfile.TemporaryFile(dir=out).close()  # Raises if the folder cannot be written to.
    for path in (out / name for name in _SHARED_FILES.get(job, ())):
        if path.exists() and (maker := _maker_of(path)) != job:
            origin = f"`cbp {maker}`" if maker else "something else"
            raise InputError(f"{path} was made by {origin}, and would be lost. Choose another --out, or remove it.")
    return out


def _new_folder(prefix: str) -> Path:
    for number in itertools.count(1):
        folder = Path("runs") / f"{prefix}-{number}"
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
        if not folder.exists():
            raise NotADirectoryError(f"{folder.parent} is no folder")
    return folder


def _maker_of(path: Path) -> str | None:
    """By what lies beside it, which holds for the folders of every release."""
    if path.name == "policy.csv":
        return "solve" if path.with_name("policy.png").exists() else "advise"
    if path.name == "runs.csv":
        return "leaderboard" if path.with_name("leaderboard.json").exists() else "compare"
    with suppress(OSError, ValueError, TypeError):
        results = json.loads(path.with_name("results.json").read_bytes())
        return next((job for job, key in (("benchmark", "policies"), ("compare", "curves")) if key in results), None)
    return None
