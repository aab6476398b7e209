"""The errors that a user can mend, and the wording that they share."""

import difflib
import importlib.util
from collections.abc import Iterable

from gymnasium.error import ResetNeeded


class InputError(ValueError):
    """An argument, action or file is wrong. The message names the cause and the remedy."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


class EpisodeOverError(ResetNeeded, RuntimeError):
    """An environment was stepped with no episode running."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name outside `known`, with the nearest one as a suggestion."""
    by_lower = {each.lower(): each for each in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[near[0]]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(by_lower.values())}.")


def require_extra(extra: str, *modules: str) -> None:
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f'{module} is missing: install the {extra} extra, with pip install ".[{extra}]" in a clone of cbp-gym.'
            )
