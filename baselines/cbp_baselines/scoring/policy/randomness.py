"""The random generators that a user's policy or wrapper draws from."""

import functools
import gc
import pickle
import random
import sys
import threading
import types
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np

from cbp_gym.dynamics.batch import derive_seed

_GLOBAL_GENERATORS = 3  # The purpose of their seed
_MOST_OBJECTS = 400
_TRIES_BESIDE_THREADS = 6
_PYTHONS_GENERATOR = random.random.__self__  # type: ignore[attr-defined]
_ONE_AT_A_TIME = threading.RLock()
_PLAIN_TYPES = (types.NoneType, str, int, float, np.ndarray, type, types.ModuleType)

T = TypeVar("T")


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """`reseeded`, for one thread at a time: all share the generators, and may share a policy."""
    with _ONE_AT_A_TIME, reseeded(seed):
        yield


@contextmanager
def reseeded(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, numpy and torch, and afterwards put them back as they were."""
    own_seed = derive_seed(seed, _GLOBAL_GENERATORS) % 2**32
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        random.seed(own_seed)
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        np.random.seed(own_seed)  # noqa: NPY002
        torch = sys.modules.get("torch")
        if torch is not None:
            generator = torch.default_generator
            restore.callback(generator.set_state, generator.get_state())
            generator.manual_seed(own_seed)
        yield


def watch_draws(work: Callable[[], T], *users: Any) -> tuple[T, bool]:
    """The result of `work`, and whether it draws from a global generator or from one that `users` hold.

    Noise that is rare enough hides from a sample of answers, but not from its generator. Other threads, such as a
    Dask worker's, draw from the global ones now and then. Beside them, a draw counts only if it comes with every try.
    """
    held_states = _states_of(_reachable(users))
    result, draws = _try(work)
    if _states_of(_reachable(users)) != held_states:  # Sought again, as a generator may be made at its first use.
        return result, True
    for seed in range(_TRIES_BESIDE_THREADS - 1 if threading.active_count() > 1 else 0):
        if draws:
            with reseeded(seed):  # So that further tries change no later draw
                result, draws = _try(work)
    return result, draws


def _try(work: Callable[[], T]) -> tuple[T, bool]:
    """Its result, and whether a global generator has moved meanwhile."""

    def states() -> list[bytes]:
        torch = sys.modules.get("torch")
        of_python_and_numpy = pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
        return [of_python_and_numpy, *_states_of([torch.default_generator] if torch else [])]

    before = states()
    return work(), states() != before


def _states_of(objects: list[Any]) -> list[bytes]:
    """Those of the generators among them."""
    states: list[Any] = []
    torch = sys.modules.get("torch")
    for each in objects:
        if isinstance(each, np.random.Generator):
            states.append(each.bit_generator.state)
        elif isinstance(each, np.random.RandomState):
            states.append(each.get_state())
        elif type(each) is random.Random and each is not _PYTHONS_GENERATOR:
            states.append(each.getstate())
        elif torch and type(each) is torch.Generator:
            states.append(each.get_state().numpy().tobytes())
    return [pickle.dumps(state) for state in states]


def _reachable(roots: tuple[Any, ...]) -> list[Any]:
    """The objects nearest to `roots`."""
    found: dict[int, Any] = {}
    waiting = deque(roots)
    while waiting and len(found) < _MOST_OBJECTS:
        each = waiting.popleft()
        if not (isinstance(each, _PLAIN_TYPES) or id(each) in found):
            found[id(each)] = each
            waiting.extend(_held_by(each)[:_MOST_OBJECTS])
    return list(found.values())


def _held_by(holder: Any) -> list[Any]:
    if isinstance(holder, dict):
        return list(holder.values())
    if isinstance(holder, list | tuple):
        return list(holder)
    if isinstance(holder, types.MethodType | types.BuiltinMethodType):
        return [holder.__self__, getattr(holder, "__func__", None)]
    if isinstance(holder, functools.partial):
        return [holder.func, holder.args, holder.keywords]
    if isinstance(holder, types.FunctionType):
        named = [holder.__globals__.get(name) for name in holder.__code__.co_names]
        return [*named, holder.__defaults__, holder.__closure__]
    if isinstance(holder, types.CellType):
        return gc.get_referents(holder)  # Its content, if it has any yet
    return list(getattr(holder, "__dict__", {}).values())
