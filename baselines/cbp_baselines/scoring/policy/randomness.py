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
_ONE_AT_A_TIME = threading.RLock()
_PLAIN_TYPES = (types.NoneType, str, int, float, np.ndarray, type, types.ModuleType)

T = TypeVar("T")


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, numpy and torch, and afterwards put them back as they were.

    All threads share those, and may share a policy, so they take turns here.
    """
    own_seed = derive_seed(seed, _GLOBAL_GENERATORS) % 2**32
    with _ONE_AT_A_TIME, ExitStack() as restore:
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
    for _ in range(_TRIES_BESIDE_THREADS if threading.active_count() > 1 else 1):
        states = _generator_states(users)
        result = work()
        if _generator_states(users) == states:
            return result, False
    return result, True


def _generator_states(users: tuple[Any, ...]) -> list[bytes]:
    states: list[Any] = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    torch = sys.modules.get("torch")
    for each in [*_reachable(users), *([torch.default_generator] if torch else [])]:
        if isinstance(each, np.random.Generator):
            states.append(each.bit_generator.state)
        elif isinstance(each, np.random.RandomState):
            states.append(each.get_state())
        elif type(each) is random.Random:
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
