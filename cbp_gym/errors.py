"""The errors that a user can mend, and the wording that they share."""

import difflib
import importlib.util
from collections.abc import Iterable

from gymnasium.error import ResetNeeded


class InputError(ValueError):
    """An argument, action or file is wrong. The message names the cause and the remedy.

    It is a `ValueError`. The `cbp` command prints its message and exits with status 2.

    Example:
        >>> import cbp_gym
        >>> try:
        ...     cbp_gym.make("CBP-v0", horizon=-1)
        ... except cbp_gym.InputError as error:
        ...     print(error)
        horizon must be a positive, finite number from ..., not -1.
    """


class KeywordError(InputError, TypeError):
    """An argument that a library passes to see whether an env takes it. TorchRL reads its type and its wording."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


class EpisodeOverError(ResetNeeded, RuntimeError):
    """An environment was stepped with no episode running."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name outside `known`, with the nearest one as a suggestion."""
    by_lowercase = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1)
    hint = f" Did you mean {by_lowercase[nearest[0]]!r}?" if nearest else ""
    choices = ", ".join(by_lowercase.values())
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {choices}.")


def require_extra(extra: str, *modules: str) -> None:
    """Raise `MissingExtraError` unless all `modules`, which the package's `extra` installs, can be found."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f'{module} is missing: install the {extra} extra, with pip install ".[{extra}]" in a clone of cbp-gym.'
            )
