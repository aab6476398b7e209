"""The envs of a comparison: each has a name, one to train on, and one to score on."""

import os
import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

import cbp_gym
from cbp_baselines.scoring.wrapped.wrapped_env import spaces_of
from cbp_baselines.theory import theory_of
from cbp_gym.envs.layers import layers, layers_with_own_step, only_records
from cbp_gym.envs.unwrapping import open_plain_scenario, unwrap
from cbp_gym.errors import InputError
from cbp_gym.model.scenario import Scenario, open_scenario
from cbp_gym.registry import IDS

_FORMS = "an id, a scenario file, a single Gymnasium env or a function that makes one"


class EnvSource:
    """Makes any number of like envs, also in another process.

    Args:
        given: An id, a scenario file, a scenario, an env, or a function that makes an env.

    Attributes:
        given: As above.
        scenario: Of the env inside any wrappers.
        wrapper_names: Those of the layers that the scenario's own env lacks.
    """

    def __init__(self, given: Any) -> None:
        self.given = os.fspath(given) if isinstance(given, os.PathLike) else given
        self.wrapper_names: list[str] = []
        self._pickled: bytes | None = None
        if isinstance(self.given, str | Scenario):
            self.scenario = open_plain_scenario(self.given)
            return
        env = given() if callable(given) and not isinstance(given, gym.Env) else given
        if not isinstance(env, gym.Env):
            raise InputError(f"An env to compare on must be {_FORMS}, not {type(env).__name__}.")
        unwrapped = unwrap(env)
        self.scenario = unwrapped.scenario
        wrappers = [each for each in unwrapped.wrappers if not only_records(each)]
        self.wrapper_names = [type(each).__name__ for each in (*layers_with_own_step(env), *wrappers)]
        if env is given:
            self._pickled = _pickled(env)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "given": None} if self._pickled else vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.given, str) and ":" in self.given and not Path(self.given).suffix:
            open_scenario(self.given)  # A worker has yet to import the module that registers it.

    @property
    def is_plain(self) -> bool:
        """Whether its scenario says all."""
        return not self.wrapper_names and (self.scenario.id in IDS or isinstance(self.given, str | Scenario))

    def make(self, arguments: Mapping[str, Any], seed: int = 0) -> gym.Env[Any, Any]:
        """A new env with these arguments changed. `seed` is for the generators that a copied env's wrappers hold."""
        if self.is_plain:
            return cbp_gym.make(self.scenario.id, **self.scenario.with_arguments(arguments).plain_arguments)
        env: Any = cloudpickle.loads(self._pickled) if self._pickled else self.given()
        if arguments:
            env.unwrapped.set_arguments(**arguments)
        if self._pickled:
            _reseed_wrappers(env, seed)
        return env  # type: ignore[no-any-return]

    def env_like(self, arguments: Mapping[str, Any]) -> Any:
        """The same as `evaluate` and `train` take it."""
        return self.scenario.with_arguments(arguments) if self.is_plain else self.make(arguments)


def _pickled(env: gym.Env[Any, Any]) -> bytes:
    try:
        return bytes(cloudpickle.dumps(env))
    except Exception as error:
        raise InputError(f"The env cannot be copied ({error}). Pass a function that makes it.") from None


def _reseed_wrappers(env: gym.Env[Any, Any], seed: int) -> None:
    """Otherwise all copies would have the same noise."""
    seeds = np.random.default_rng(seed)
    for layer in layers(env):
        for name, held in vars(layer).items():
            if isinstance(held, np.random.Generator):
                vars(layer)[name] = np.random.default_rng(seeds.integers(2**32))
            elif isinstance(held, np.random.RandomState | random.Random):
                held.seed(int(seeds.integers(2**32)))


@dataclass(frozen=True)
class ComparedEnv:
    """With no `score_on`, policies are scored on what `train_on` holds out from training, if anything."""

    train_on: EnvSource
    score_on: EnvSource | None = None

    @property
    def scored_scenario(self) -> Scenario:
        return self.score_on.scenario if self.score_on else self.train_on.scenario.with_arguments(self._held_out)

    @property
    def _held_out(self) -> Mapping[str, Any]:
        return self.train_on.scenario.problem.held_out_arguments

    @property
    def is_scored_plain(self) -> bool:
        return (self.score_on or self.train_on).is_plain

    @property
    def plain_id(self) -> str | None:
        """The id or the file that it is, if it is no more than that."""
        given = self.train_on.given
        return given if isinstance(given, str) and not self.score_on else None

    def for_scoring(self) -> Any:
        return self.score_on.env_like({}) if self.score_on else self.train_on.env_like(self._held_out)

    def for_references(self) -> Scenario:
        """What a reference policy is built on: the model that the learners train on, with the contexts to score on."""
        return self.scored_scenario if self.train_on.scenario.problem.contexts else self.train_on.scenario


def compared_envs(envs: Any) -> dict[str, ComparedEnv]:
    """By name. What cannot be scored is refused before any training."""
    if isinstance(envs, Mapping) and not _means_its_keys(envs):
        named = [(_checked_name(name), _compared(given)) for name, given in envs.items()]
    else:
        is_list = isinstance(envs, Iterable) and not isinstance(envs, str)
        sources = [EnvSource(each) for each in (envs if is_list else [envs])]
        named = [(_usual_name(source), ComparedEnv(source)) for source in sources]
    if not named:
        raise InputError("compare needs at least one env. Try ['CBP-v0'].")

    for place, (name, env) in enumerate(named):
        theory_of(env.scored_scenario.problem)
        if any(_are_same(env, other) for _, other in named[:place]):
            raise InputError(f"The problem of {name} is given twice, so it would weigh double. Give each once.")
        if name in dict(named[:place]):
            raise InputError(f"Two envs are named {name}. Name each, in a dict such as {{'slow': env, 'fast': other}}.")
        if env.score_on:
            _check_pair(name, env.train_on, env.score_on)
    return dict(named)


def _means_its_keys(envs: Mapping[Any, Any]) -> bool:
    """Its keys are ids or files, and some value is no env."""
    parts = [part for each in envs.values() for part in (each if isinstance(each, tuple | list) and each else [each])]
    are_envs = all(_is_id_or_file(each) or isinstance(each, gym.Env | Scenario) or callable(each) for each in parts)
    return not are_envs and all(map(_is_id_or_file, envs))


def _is_id_or_file(given: Any) -> bool:
    if not isinstance(given, str | os.PathLike):
        return False
    text = os.fspath(given)
    return text.rpartition(":")[2] in gym.registry or text.endswith(".toml") or (":" in text and " " not in text)


def _checked_name(name: Any) -> str:
    if not (isinstance(name, str | os.PathLike) and os.fspath(name).strip()):
        raise InputError(f"An env's name must be text, not {name!r:.60}.")
    return str(os.fspath(name))


def _compared(given: Any) -> ComparedEnv:
    if not isinstance(given, tuple | list):
        return ComparedEnv(EnvSource(given))
    if len(given) != 2:
        raise InputError(f"A pair of envs is (train on, score on), and this has {len(given)}.")
    return ComparedEnv(*map(EnvSource, given))


def _usual_name(source: EnvSource) -> str:
    if isinstance(source.given, str):
        return source.given
    scenario = source.scenario
    return ", ".join(
        [scenario.id, *(f"{key}={each}" for key, each in scenario.plain_arguments.items()), *source.wrapper_names]
    )


def _are_same(env: ComparedEnv, other: ComparedEnv) -> bool:
    """Wrapped envs are taken to differ."""
    if not all(each.train_on.is_plain and each.is_scored_plain for each in (env, other)):
        return False
    trains_alike = env.train_on.scenario.problem == other.train_on.scenario.problem
    return trains_alike and env.scored_scenario.problem == other.scored_scenario.problem


def _check_pair(name: str, train_on: EnvSource, score_on: EnvSource) -> None:
    trained, scored = (spaces_of(each.make({})) for each in (train_on, score_on))
    if trained.observation.shape != scored.observation.shape or trained.action != scored.action:
        raise InputError(
            f"No policy fits both envs of {name!r}: it would train on {trained.observation} and {trained.action}, and "
            f"be scored on {scored.observation} and {scored.action}."
        )
