"""Train PPO or SAC. A learner sees only the env: nothing here imports a solver."""

import inspect
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import MaybeCallback

from cbp_agents.catalogue import check_algo
from cbp_agents.learning.practice import practice_problem
from cbp_agents.learning.schedules import FallingNoise
from cbp_agents.learning.settings import Settings, tuned
from cbp_agents.learning.vec_env import LearnerView, build_vec_env
from cbp_gym import files
from cbp_gym.dynamics.batch import derive_seed
from cbp_gym.envs.unwrapping import EnvLike, Unwrapped, shaping_wrappers, unwrap
from cbp_gym.errors import InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC}
_TRAINING = 0  # Keeps the episodes apart from those of scoring with the same seed.


def train(
    algo: str,
    env: EnvLike,
    *,
    steps: int | None = None,
    seed: int = 0,
    n_envs: int | None = None,
    random_start: float | None = None,
    log_dir: files.PathLike | None = None,
    callback: MaybeCallback = None,
    **sb3_arguments: Any,
) -> BaseAlgorithm:
    """Train `algo`, "ppo" or "sac", with tuned settings on one thread, and return the last model.

    The model takes `env`'s observations, and `env` is never stepped or changed. `random_start` defaults to the
    env's own if that is set, and otherwise to the tuned share. TensorBoard logs go under `log_dir`. Other
    arguments go to the Stable-Baselines3 class and override the tuned ones; `policy_kwargs` are merged.
    """
    unwrapped = unwrap(env)
    algo = check_algo(algo, unwrapped.problem)
    accepted = [name for name in inspect.signature(ALGORITHMS[algo]).parameters if name not in ("env", "seed")]
    for name in sb3_arguments:
        if name not in accepted:
            raise unknown_name("argument", name, [*train.__kwdefaults__, *accepted])  # type: ignore[misc]
    # The shared network reads the raw layout, and only it can move from a smaller fleet to the env's.
    wrappers = shaping_wrappers(unwrapped)
    shared = not ("policy" in sb3_arguments or sb3_arguments.get("use_sde") or wrappers)
    practice = practice_problem(unwrapped.problem) if shared and not unwrapped.wrappers else unwrapped.problem
    settings = tuned(algo, practice) if shared else tuned(algo, practice).changed(policy="MlpPolicy")
    if sb3_arguments.get("use_sde") or "log_std_init" in (sb3_arguments.get("policy_kwargs") or {}):
        settings = replace(settings, noise=None)
    if any(isinstance(wrapper, gym.ActionWrapper) for wrapper in wrappers):
        settings = replace(settings, reach=1.0)  # Only the env's own range is known to clip.
    for name in {"batch_size", "n_steps"} & set(sb3_arguments):
        checks.whole(name, sb3_arguments[name], 1, 10**9)
    if random_start is None:
        random_start = unwrapped.problem.random_start or settings.random_start
    if log_dir is not None:
        sb3_arguments = {"tensorboard_log": os.fspath(log_dir), **sb3_arguments}
    settings = settings.changed(
        steps=settings.steps if steps is None else checks.whole("steps", steps, 1, 10**12),
        n_envs=settings.n_envs if n_envs is None else checks.whole("n_envs", n_envs, 1, checks.MAX_ROWS),
        random_start=checks.number("random_start", random_start, 0, 1),
        **sb3_arguments,
    )
    return train_with(algo, unwrapped, practice, settings, seed, callback)


def train_with(
    algo: str, env: Unwrapped, practice: Problem, settings: Settings, seed: int, callback: MaybeCallback = None
) -> BaseAlgorithm:
    """Train on `practice` under `env`'s wrappers, and return a model for `env`."""
    seed = checks.whole("seed", seed, 0, 2**32 - 1)
    for wrapper in env.wrappers:
        if isinstance(wrapper, gym.wrappers.NormalizeObservation) and wrapper.update_running_mean:
            raise InputError(
                "Cannot train under NormalizeObservation: each copy of the env would keep statistics of its own, "
                "and the model none. Remove it, since observations already lie in [-1, 1]."
            )
        if isinstance(wrapper.action_space, gym.spaces.Box) and not wrapper.action_space.is_bounded():
            raise InputError(
                f"Cannot train under {type(wrapper).__name__}: Stable-Baselines3 needs bounded actions. "
                "Remove it, since the env clips actions itself."
            )
    practice = replace(practice, random_start=settings.random_start)
    started = time.process_time()
    with _lean_torch():
        model = _build(algo, env, practice, settings, seed)
        if settings.noise:
            callback = [FallingNoise(*settings.noise), *_listed(callback)]
        model.learn(settings.steps, callback, log_interval=1 if algo == "ppo" else 500, tb_log_name=algo)
        model.logger.close()
        model.set_logger(Logger(None, []))
        if practice.machines < env.problem.machines:
            learned, model = model, _build(algo, env, env.problem, replace(settings, n_envs=1), seed)
            model.policy.load_state_dict(learned.policy.state_dict())
            model.num_timesteps = learned.num_timesteps
    vars(model)["cbp_training"] = {
        "id": env.scenario.id,
        "arguments": env.problem.to_arguments(),
        "wrappers": [type(wrapper).__name__ for wrapper in shaping_wrappers(env)],
        "seed": seed,
        "steps": model.num_timesteps,
        "cpu_seconds": time.process_time() - started,
        "machines_in_training": practice.machines,
    }
    return model


def _listed(callback: MaybeCallback) -> list[BaseCallback]:
    if callback is None or isinstance(callback, list):
        return callback or []
    return [callback if isinstance(callback, BaseCallback) else ConvertCallback(callback)]


def _build(algo: str, env: Unwrapped, problem: Problem, settings: Settings, seed: int) -> BaseAlgorithm:
    view = LearnerView(build_vec_env(env, problem, settings.n_envs), settings.reward_scale(problem), settings.reach)
    arguments = {"device": "cpu", **settings.changed().sb3}  # SB3 writes into policy_kwargs, so it gets a copy.
    if "n_steps" in arguments and "batch_size" in arguments and algo == "ppo":
        rollout = arguments["n_steps"] * settings.n_envs
        arguments["batch_size"] = math.ceil(rollout / math.ceil(rollout / arguments["batch_size"]))
    model: BaseAlgorithm = ALGORITHMS[algo](env=view, seed=seed, **arguments)
    # SB3 has seeded row i with seed + i, under which runs 0 and 1 would share all rows but one.
    view.seed(derive_seed(seed, _TRAINING))
    return model


@contextmanager
def _lean_torch() -> Iterator[None]:
    """Networks this small run fastest on one thread and unchecked. The env itself refuses a NaN."""
    threads, validates = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validates)
