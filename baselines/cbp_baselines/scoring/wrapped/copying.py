"""Copy an env with all its wrappers, so that no copy shares a memory, a random stream or a file with another.

It goes through cloudpickle, which unlike `copy.deepcopy` also copies what a lambda refers to.
"""

import copy
import io
import pickle
import random
import types
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from cbp_baselines.scoring.wrapped.recording import RecordingBatch
from cbp_gym.envs.layers import has_workers, inner_envs, is_passive, layers, shapes_episodes
from cbp_gym.envs.unwrapping import unwrap
from cbp_gym.errors import InputError
from cbp_gym.making import make
from cbp_gym.model.problem import Problem
from cbp_gym.model.scenario import Scenario

# What nothing changes while an env is stepped, so that copies may share it.
_CONSTANT_TYPES = (type, types.ModuleType, Problem, Scenario)
_CONSTANT_ATTRIBUTES = ("spec", "_cached_spec", "_saved_kwargs", "env_fns", "class_attributes")
_GENERATOR_TYPES = (np.random.Generator, np.random.RandomState, random.Random)


class UncopyableError(InputError):
    """A wrapper holds something that cannot be copied, such as a lock or an open file."""


class EnvFactory:
    """The state of a user's env, from which to build copies. Each batch in a copy is a `RecordingBatch`.

    Wrappers that only check, draw or write files are left out, and workers in other processes become envs in this one.

    Raises:
        UncopyableError: A wrapper cannot be copied.
    """

    def __init__(self, env: Any) -> None:
        self._stand_ins: dict[int, Any] = {}
        self._layers: dict[int, Any] = {}
        self._take_stock(env, is_shaped=False)
        try:
            self._pickled, self._set_aside = self._pickle(env)
            self.build(0)
        except Exception as error:
            raise self._refusal(error) from error

    def build(self, number: int) -> Any:
        """A copy. Each `number` gives its random generators other streams."""
        return _Unpickler(self._pickled, self._set_aside, number).load()

    def build_with_rewind(self, number: int) -> tuple[Any, Callable[[], None]]:
        """A copy, and a function that sets its random generators back to their beginning."""
        unpickler = _Unpickler(self._pickled, self._set_aside, number)
        return unpickler.load(), unpickler.rewind

    def _take_stock(self, layer: Any, is_shaped: bool) -> None:
        """Sort the layers into those to copy and those to replace. `is_shaped`: a wrapper outside may read this one."""
        if has_workers(layer):
            self._stand_ins[id(layer)] = _in_this_process(layer)
            self._take_stock(self._stand_ins[id(layer)], is_shaped)
            return
        inside = inner_envs(layer)
        for inner in inside:
            self._take_stock(inner, is_shaped or shapes_episodes(layer))
        if is_passive(layer, is_shaped):
            self._stand_ins[id(layer)] = inside[0]
        else:
            self._layers[id(layer)] = layer

    def _pickle(self, root: Any, shared: Iterable[Any] = ()) -> tuple[bytes, list[Any]]:
        constants = [vars(layer).get(name) for layer in self._layers.values() for name in _CONSTANT_ATTRIBUTES]
        file = io.BytesIO()
        pickler = _Pickler(file, self._layers, self._stand_ins, [*constants, *shared])
        pickler.dump(root)
        return file.getvalue(), pickler.set_aside

    def _refusal(self, error: Exception) -> UncopyableError:
        """Names the innermost layer that cannot be copied on its own."""
        for layer in self._layers.values():
            others = [each for each in self._layers.values() if each is not layer]
            try:
                _Unpickler(*self._pickle(layer, others), 0).load()
            except Exception as own_error:
                return UncopyableError(
                    f"{type(layer).__name__} cannot be copied ({own_error}), and a score is played on copies. Pass "
                    "the env without it, or give it a __getstate__ and a __setstate__ that leave out what it holds."
                )
        return UncopyableError(
            f"The env cannot be copied ({error}), and a score is played on copies. Pass a fresh one."
        )


def fingerprint(wrapper: Any) -> bytes:
    """All that a wrapper of a copy holds, apart from the layers inside it and its random generators."""
    unchanging = [*layers(wrapper), *(vars(wrapper).get(name) for name in _CONSTANT_ATTRIBUTES)]
    held = {name: value for name, value in vars(wrapper).items() if name not in ("step", "reset")}
    file = io.BytesIO()
    _Pickler(file, {}, {}, unchanging).dump(held)
    return file.getvalue()


def _in_this_process(workers: Any) -> Any:
    """`unwrap` has made sure that the workers hold nothing but the env."""
    makers = [partial(make, unwrap(workers).scenario)] * workers.num_envs  # type: ignore[arg-type]
    if isinstance(workers, gym.vector.VectorEnv):
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=workers.metadata["autoreset_mode"])
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(makers)  # type: ignore[arg-type]


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Sets aside what is shared or made anew, and passes over the layers that have a stand-in."""

    def __init__(self, file: io.BytesIO, own: dict[int, Any], stand_ins: dict[int, Any], shared: list[Any]) -> None:
        super().__init__(file)
        self.set_aside: list[Any] = []
        self._layers = own
        self._stand_ins = stand_ins
        self._shared = {id(each) for each in shared if each is not None}
        self._batches = {id(vars(layer)["_batch"]) for layer in own.values() if "_batch" in vars(layer)}
        self._places: dict[int, int] = {}

    def persistent_id(self, part: Any) -> tuple[str, int] | None:
        if id(part) in self._batches:
            kind = "batch"
        elif type(part) in _GENERATOR_TYPES:
            kind = "generator"
        elif id(part) in self._shared or isinstance(part, _CONSTANT_TYPES):
            kind = "shared"
        else:
            return None
        if id(part) not in self._places:
            self._places[id(part)] = len(self.set_aside)
            self.set_aside.append(part)
        return kind, self._places[id(part)]

    def reducer_override(self, part: Any) -> Any:
        if id(part) in self._stand_ins:
            return _itself, (self._stand_ins[id(part)],)
        if id(part) in self._layers and not _pickles_itself(part):
            # Libraries' own ways drop the inner env, as VecNormalize's does, or begin from scratch, as EzPickle's.
            return _blank, (type(part),), _attributes(part), None, None, _set_attributes
        return super().reducer_override(part)


def _pickles_itself(layer: Any) -> bool:
    module = getattr(type(layer).__getstate__, "__module__", None)
    return module is not None and not module.startswith(("gymnasium.", "stable_baselines3."))


def _attributes(layer: Any) -> dict[str, Any]:
    if hasattr(type(layer), "__deepcopy__"):
        layer = copy.deepcopy(layer, {id(inner): inner for inner in inner_envs(layer)})
    if "results_writer" in vars(layer):  # A Monitor that another wrapper reads
        return {**vars(layer), "results_writer": None, "allow_early_resets": True}
    return dict(vars(layer))


def _itself(part: Any) -> Any:
    return part


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _set_attributes(layer: Any, attributes: dict[str, Any]) -> None:
    vars(layer).update(attributes)


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, set_aside: list[Any], number: int) -> None:
        super().__init__(io.BytesIO(pickled))
        self._set_aside = set_aside
        self._number = number
        self._made: dict[int, Any] = {}

    def persistent_load(self, name: tuple[str, int]) -> Any:
        kind, place = name
        if place not in self._made:
            self._made[place] = self._make(kind, place)
        return self._made[place]

    def _make(self, kind: str, place: int) -> Any:
        original = self._set_aside[place]
        if kind == "batch":
            return RecordingBatch(original.problem, original.rows)
        if kind == "shared":
            return original
        seed = self._seed(place)
        return np.random.default_rng(seed) if isinstance(original, np.random.Generator) else type(original)(seed)

    def _seed(self, place: int) -> int:
        return int(np.random.SeedSequence([self._number, place]).generate_state(1)[0])

    def rewind(self) -> None:
        for place, made in self._made.items():
            if isinstance(made, np.random.Generator):
                made.bit_generator.state = np.random.default_rng(self._seed(place)).bit_generator.state
            elif type(made) in _GENERATOR_TYPES:
                made.seed(self._seed(place))
