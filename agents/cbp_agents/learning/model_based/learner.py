"""The model-based learner as a `Learner`: where it applies, its envs, and its agents as plain data."""

import itertools
import os
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.logger import configure
from stable_baselines3.common.utils import get_latest_run_id

from cbp_agents.catalogue import MODEL_BASED
from cbp_agents.learning.copying import own_layers, without_recorders
from cbp_agents.learning.lean_torch import lean_torch
from cbp_agents.learning.model_based.agent import ModelBasedAgent
from cbp_agents.learning.model_based.interface import Envs, Interface, layout_of
from cbp_agents.learning.model_based.plant import Plant
from cbp_agents.learning.model_based.training import MakeEnvs, ModelBasedSettings, train_agent
from cbp_agents.learning.model_based.value_fit import ValueSettings
from cbp_agents.learning.record import new_record
from cbp_agents.learning.vec_env import wrapped_copies
from cbp_agents.learning.watching import Watcher
from cbp_gym import files
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import derive_seed
from cbp_gym.envs.unwrapping import EnvLike, Unwrapped, unwrap
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.registry import IDS

MOST_MACHINES = 1000
MOST_LEVELS = 200
_TUNED = ModelBasedSettings(
    steps=1_000_000,
    n_envs=4096,
    random_start=0.5,
    value=ValueSettings(updates=2500, pairs=128, pair_weight=10.0, learning_rate=1e-2),
)
_STEPS_AN_UPDATE = 10  # At least. So a short run is quick, as it is for any other learner.
_MOST_WRAPPED_ENVS = 64  # Each is a copy, and more of them would be no faster.
_PROBES = 7  # Keeps their episodes apart from those of scoring.
_UPDATES_A_LOG_LINE = 50


class ModelBasedLearner:
    name = MODEL_BASED

    def why_unsupported(self, problem: Problem) -> str | None:
        unsuited = _unsuited_feature(problem)
        return unsuited and f"model-based cannot learn {unsuited}. Use ppo."

    def is_tuned_for(self, problem: Problem) -> bool:
        if self.why_unsupported(problem):
            return False
        return problem.n_rates is None and all(curve.is_convex for curve in problem.wear)

    def settings_for(self, env: Unwrapped, budget: int | None = None) -> ModelBasedSettings:
        steps = budget or _TUNED.steps
        updates = int(np.clip(steps // _STEPS_AN_UPDATE, 1, _TUNED.value.updates))
        n_envs = _MOST_WRAPPED_ENVS if own_layers(env) else _TUNED.n_envs
        return replace(_TUNED, steps=steps, n_envs=n_envs, value=replace(_TUNED.value, updates=updates))

    def train(
        self,
        env: EnvLike,
        *,
        steps: int | None,
        seed: int,
        n_envs: int | None = None,
        random_start: float | None = None,
        log_dir: files.PathLike | None = None,
        callback: Any = None,
        updates: int | None = None,
        **others: Any,
    ) -> ModelBasedAgent:
        for name in others:
            raise unknown_name("argument", name, ["steps", "seed", "n_envs", "random_start", "log_dir", "updates"])
        unwrapped = without_recorders(unwrap(env))
        settings = self.settings_for(unwrapped, None if steps is None else checks.whole("steps", steps, 1, 10**8))
        if random_start is None:
            random_start = unwrapped.problem.random_start or settings.random_start
        settings = replace(settings, random_start=checks.number("random_start", random_start, 0, 1))
        if n_envs is not None:
            settings = replace(settings, n_envs=checks.whole("n_envs", n_envs, 1, checks.MAX_ROWS))
        if updates is not None:
            settings = replace(
                settings, value=replace(settings.value, updates=checks.whole("updates", updates, 1, 10**8))
            )
        return self.train_with(unwrapped, settings, seed, callback, log_dir)

    def train_with(
        self,
        env: Unwrapped,
        settings: ModelBasedSettings,
        seed: int,
        callback: Any = None,
        log_dir: files.PathLike | None = None,
    ) -> ModelBasedAgent:
        """A `Watcher` is shown the progress. It measures nothing, since no policy exists until all steps are taken."""
        if not (callback is None or isinstance(callback, Watcher)):
            raise InputError("model-based takes no callback, which is for the learners of Stable-Baselines3. Drop it.")
        seed = checks.whole("seed", seed, 0, 2**32 - 1)
        show = callback.show if callback else lambda share_done: None
        started = time.process_time()
        with lean_torch():
            agent, steps, losses, notices = train_agent(_maker(env, seed), settings, seed, show)
        agent.cbp_training = new_record(env, env.problem, env.problem, seed) | {
            "steps": steps,
            "cpu_seconds": time.process_time() - started,
            "model_based": True,
            "notices": notices,
        }
        for notice in notices:
            warnings.warn(notice, stacklevel=4)
        if log_dir is not None:
            _log(losses, os.fspath(log_dir))
        return agent

    def owns(self, model: Any) -> bool:
        return isinstance(model, ModelBasedAgent)

    def to_arrays(self, model: ModelBasedAgent) -> tuple[dict[str, Any], dict[str, Array]]:
        plant = {f"plant.{name}": np.asarray(value) for name, value in vars(model.plant).items()}
        # They were trained in float32, so that holds them exactly.
        weights = {name: tensor.float().numpy() for name, tensor in model.network.state_dict().items()}
        return {"interface": asdict(model.interface), "training": model.cbp_training}, plant | weights

    def from_arrays(self, description: dict[str, Any], arrays: dict[str, Array]) -> ModelBasedAgent:
        stored = description["interface"]
        interface = Interface(**stored | {"machine_shape": tuple(stored["machine_shape"])})
        of_plant: dict[str, Any] = {field.name: arrays.pop(f"plant.{field.name}") for field in fields(Plant)}
        plant = Plant(has_convex_wear=bool(of_plant.pop("has_convex_wear")), **of_plant)
        if (interface.machines, interface.failure_level) != (plant.machines, plant.failure_level):
            raise ValueError("agent.json describes another plant than the weights do")
        with torch.random.fork_rng(devices=[]):  # Loading must not move the user's random numbers.
            agent = ModelBasedAgent(interface, plant)
        agent.network.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()})
        agent.network.double()
        agent.cbp_training = description["training"]
        return agent


def _unsuited_feature(problem: Problem) -> str | None:
    """What the problem has, and the form that the learner is given lacks."""
    if not problem.has_levels:
        ids = [env_id for env_id, registration in IDS.items() if registration.variant is type(problem)]
        return f"a system with states beyond its wear levels, as in {', '.join(ids)}"
    features = {
        "an unknown base rate, as in CBP-Unknown-v0": problem.prior is not None,
        "a list of contexts, as in CBP-Context-v0": bool(problem.contexts),
        "a hidden level, as in CBP-Memory-v0": problem.hides_level,
        "a cap on risk (max_failure_probability), as in CBP-Safe-v0": problem.max_failure_probability is not None,
        "periodic inspection (react_to_shocks=False), for which it has no equation": not problem.react_to_shocks,
        "n_intervals=1, where no step shows the revenue apart from the costs": problem.n_intervals == 1,
        f"the observations of {type(problem).__name__}": problem.layout.names != layout_of(problem.machine_shape).names,
        f"a fleet of over {MOST_MACHINES:,} machines": problem.machines > MOST_MACHINES,
        f"a failure_level over {MOST_LEVELS}": problem.failure_level > MOST_LEVELS,
    }
    return next((feature for feature, is_there in features.items() if is_there), None)


def _maker(env: Unwrapped, seed: int) -> MakeEnvs:
    envs_made = itertools.count()

    def make(rows: int, random_start: float) -> Envs:
        scenario = env.scenario.with_arguments({"random_start": random_start})
        if own_layers(env):
            envs: Envs = gym.vector.SyncVectorEnv(wrapped_copies(env, scenario.problem, rows))
        else:
            envs = gym.make_vec(scenario.id, rows, **scenario.plain_arguments)
        envs.reset(seed=derive_seed(derive_seed(seed, _PROBES), next(envs_made)))
        return envs

    return make


def _log(losses: Sequence[float], log_dir: str) -> None:
    """For TensorBoard, in a numbered folder as Stable-Baselines3 makes them."""
    run = get_latest_run_id(log_dir, MODEL_BASED) + 1
    logger = configure(f"{log_dir}/{MODEL_BASED}_{run}", ["tensorboard"])
    for first in range(0, len(losses), _UPDATES_A_LOG_LINE):
        logger.record("train/hjb_loss", np.mean(losses[first : first + _UPDATES_A_LOG_LINE]))
        logger.dump(step=first)
    logger.close()


LEARNER = ModelBasedLearner()
