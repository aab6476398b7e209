"""How every stored format is read and written: any usual encoding in, whole files out."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from cbp_gym.errors import InputError

PathLike = str | os.PathLike[str]

_MAX_JSON_BYTES = 200_000_000
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# Any bytes are valid Latin-1, so a table in another code page still gives its numbers.
_ENCODINGS = ["ascii", *_UNICODE, "cp1252", "latin_1"]
_held_folders: ContextVar[tuple[Path, ...]] = ContextVar("held_folders", default=())


@contextmanager
def staged(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """Yield a scratch path for a file or a new folder, and move it onto `path` once the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        yield scratch
        if not overwrite:
            target.touch(exist_ok=False)  # Of two writers, only one can make it.
        scratch.replace(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.unlink(missing_ok=True)


@contextmanager
def locked_folder(path: PathLike, wait: bool = True) -> Iterator[None]:
    """Make a folder, and hold it against other processes and threads. One that holds it is waited for, or refused.

    Where folders cannot be locked, as on Windows, it goes on.
    """
    folder = Path(path)
    if folder.is_file():
        raise InputError(f"{path} is a file. Choose a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        if folder.resolve() not in _held_folders.get():
            held.callback(_held_folders.reset, _held_folders.set((*_held_folders.get(), folder.resolve())))
            with suppress(ImportError, OSError):
                import fcntl

                descriptor = os.open(path, os.O_RDONLY)
                held.callback(os.close, descriptor)  # Which lets go of the lock, as the end of the process does.
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                except BlockingIOError:
                    raise InputError(f"Another run is using {path}. Wait for it, or choose another folder.") from None
                held.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # A forked child may hold the descriptor on.
        yield


def write_file(path: PathLike, content: str | bytes) -> None:
    """Write the whole file or nothing: an interruption leaves an earlier file as it was."""
    with staged(path) as scratch, scratch.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def plain(value: Any) -> Any:
    """`value` in JSON's types, with None for NaN and infinity. Anything else passes through."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def to_json(document: Any) -> str:
    return json.dumps(plain(document), indent=2, allow_nan=False) + "\n"


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """The file's content. A file that is unreadable, or larger than `max_bytes`, is an `InputError`."""
    try:
        with Path(path).open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            # A pipe reports no size, so one byte past the limit is read to tell.
            content = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if too_large or len(content) > max_bytes:
        raise InputError(f"{path} is over the limit of {max_bytes / 1e6:g} MB. Give a smaller file.")
    return content


def decode_text(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed."""
    import charset_normalizer

    # Its defaults suit prose, and take a table's punctuation for a sign of the wrong encoding. So it scores only a few
    # short samples, and no score rules an encoding out. Every byte must still be valid in the one that is chosen.
    matches = charset_normalizer.from_bytes(
        content, cp_isolation=_ENCODINGS, steps=4, chunk_size=14, threshold=math.inf, preemptive_behaviour=False
    )
    return str(matches[0]).replace("\r\n", "\n").replace("\r", "\n")


def check_format(document: Any, newest: int, source: PathLike) -> None:
    """Refuse a stored document whose `format_version` this release cannot read."""
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(
            f"{source} has no valid format_version. It needs a whole number, as in format_version = {newest}."
        )
    if version > newest:
        raise InputError(
            f"{source} has format_version {version}, and this release reads up to {newest}. Upgrade cbp-gym."
        )


def read_json(path: PathLike, newest: int) -> dict[str, Any]:
    """A stored JSON document, whose `format_version` is at most `newest`."""
    text = decode_text(read_bytes(path, _MAX_JSON_BYTES))
    try:
        document: dict[str, Any] = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is not JSON ({error}). Restore it or make it again.") from None
    check_format(document, newest, path)
    return document
