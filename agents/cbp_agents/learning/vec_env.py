"""The environments as Stable-Baselines3 `VecEnv`s."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from cbp_agents.learning.copying import copy_around, own_layers
from cbp_agents.learning.widened_box import WidenedBox
from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.envs.curriculum import WithContexts, add_argument_attributes
from cbp_gym.envs.rendering import RENDER_METADATA, Recorder, check_render_mode
from cbp_gym.envs.unwrapping import EnvLike, Unwrapped, unwrap
from cbp_gym.errors import EpisodeOverError, InputError
from cbp_gym.model import checks
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_space, observation_space
from cbp_gym.model.starts import parse_start
from cbp_gym.registry import IDS

MAX_WRAPPED_ENVS = 4096


class ProductionVecEnv(WithContexts, VecEnv):
    """`n_envs` episodes in one compiled step. It behaves as `DummyVecEnv` over the single env.

    Args:
        problem: What all rows play. `make_vec_env` finds it in an id, a scenario file or an env.
        n_envs: The number of rows.
        render_mode: "rgb_array", or None.
    """

    def __init__(self, problem: Problem, n_envs: int, render_mode: str | None = None) -> None:
        self.render_mode = render_mode
        self._pose(problem, n_envs)
        self._actions: Any = None
        super().__init__(self._batch.rows, observation_space(problem), action_space(problem))
        self.metadata = dict(RENDER_METADATA)

    def _pose(self, problem: Problem, n_envs: int) -> None:
        """Take on a problem, and drop the running episodes."""
        self._problem = problem
        add_argument_attributes(type(self), [type(problem)])
        self.observation_names = problem.observation_names
        self._batch = Batch(problem, n_envs, direct=True, is_env=True)
        self._recorder = Recorder.for_mode(self.render_mode, problem, self._batch.rows)
        self._begun = False

    def _take_on(self, problem: Problem) -> None:
        self._batch.change(problem)

    def reset(self) -> Array:
        batch = self._batch
        starts = [parse_start(self.problem, options or None) for options in self._options]
        batch.seed(self._seeds)
        for start in set(starts):
            batch.reset(np.array([each == start for each in starts]), start)
        self._reset_seeds()
        self._reset_options()
        self._begun = True
        self.reset_infos = batch.row_infos({})
        if self._recorder:
            self._recorder.record(batch, restarted=~batch.ended)
        return batch.observe()

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        if not self._begun:
            raise EpisodeOverError("No episode is running. Call reset() before step().")
        batch = self._batch
        observations = batch.step(self._actions)
        rewards = batch.reward.astype(np.float32)
        dones = batch.ended.copy()
        infos = batch.row_infos({"TimeLimit.truncated": False})
        if batch.endings:
            final_observations = observations
            observations = batch.reset(dones)
            for row in dones.nonzero()[0].tolist():
                infos[row]["terminal_observation"] = final_observations[row]
                self.reset_infos[row] = batch.row_info(row)
        if self._recorder:
            self._recorder.record(batch, restarted=dones)
        return observations, rewards, dones, infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_images(self) -> Sequence[Array | None]:
        return self.env_method("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "np_random_seed":
            seeds = self._batch.seeds()
            return [seeds[row] for row in self._get_indices(indices)]
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._check_all_rows(f"set {attr_name}", indices)
        if attr_name == "problem":
            self.problem = value
        else:
            self.set_arguments(**{attr_name: value})

    def _check_all_rows(self, deed: str, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError(f"Cannot {deed} on only some rows: they share one problem. Use DummyVecEnv for that.")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "pose" and indices is None:
            self._pose(args[0], self.num_envs)
            return [None] * self.num_envs
        if method_name == "set_arguments":
            self._check_all_rows("call set_arguments", indices)
            self.set_arguments(*args, **kwargs)
            return [None] * self.num_envs
        if method_name != "render":
            raise InputError(f"Cannot call {method_name} on single rows: they are no envs. Use DummyVecEnv for that.")
        return [self._recorder.frame(row) if self._recorder else None for row in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


add_argument_attributes(ProductionVecEnv, [registration.variant for registration in IDS.values()])


class _WrappedRows(DummyVecEnv):
    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """On the layer that has the attribute, as `get_attr` finds it. An argument would be lost on a wrapper."""
        for row in self._get_indices(indices):
            self.envs[row].set_wrapper_attr(attr_name, value)


class LearnerView(VecEnvWrapper):
    """What a learner trains on. It also reports each episode's unscaled return, as `Monitor` would, but faster.

    Args:
        venv: The env.
        reward_scale: Multiplies the rewards. It is None outside training, and `TrainingAids` sets it.
        reach: The learner's actions range this many times as far as the env's. Stored configs use this name.

    Attributes:
        has_added_random_starts: Whether they are an aid of training, which the first `reset` after it takes away.
        multiplier: What a failure costs the learner besides. It is 0 outside training: `LagrangeMultiplier` sets it.
    """

    is_transparent = True  # Scoring and training look straight through it.

    def __init__(self, venv: VecEnv, reward_scale: float | None = None, reach: float = 1.0) -> None:
        space = venv.action_space
        self._bounds = None
        if reach != 1 and isinstance(space, gym.spaces.Box):
            self._bounds = (space.low, space.high)
            space = WidenedBox(space, stretch=reach)
        super().__init__(venv, action_space=space)
        self.reward_scale = reward_scale
        self.reach = reach
        self.multiplier = 0.0
        self.has_added_random_starts = False
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, int)

    def reset(self) -> Any:
        if self.reward_scale is not None:
            self._warn_of_aids()
        elif self.has_added_random_starts:
            self.venv.env_method("set_arguments", random_start=0.0)
            self.has_added_random_starts = False
        self._returns[:] = 0
        self._lengths[:] = 0
        return self.venv.reset()

    def _warn_of_aids(self) -> None:
        """A learner resets before its aids are on. So this is an evaluation, or a stored config that fixes them."""
        aids = []
        if self.reward_scale != 1:
            aids.append(f"rewards scaled by {self.reward_scale:.3g}")
        if self.venv.has_attr("problem") and self.venv.get_attr("problem", 0)[0].random_start:
            aids.append("random starts")
        if aids:
            warnings.warn(
                f"This env is set up for training, with {' and '.join(aids)}, so its returns are not the profit. "
                "For that, use cbp evaluate, or an env from make_vec_env.",
                stacklevel=3,
            )

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(actions.clip(*self._bounds) if self._bounds else actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._returns += rewards
        self._lengths += 1
        for row in np.flatnonzero(dones).tolist():
            infos[row].setdefault("episode", {"r": self._returns.item(row), "l": self._lengths.item(row)})
        self._returns[dones] = 0
        self._lengths[dones] = 0
        if self.multiplier:
            for row in np.flatnonzero(dones).tolist():  # A failure ends the episode.
                rewards[row] -= self.multiplier * cost_in(infos[row])
        if self.reward_scale is not None:
            rewards = rewards * np.float32(self.reward_scale)
        return observations, rewards, dones, infos

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        if wrapper_class is Monitor:  # So `evaluate_policy` reads the returns that this class reports.
            return [True for _ in self._get_indices(indices)]
        return self.venv.env_is_wrapped(wrapper_class, indices)


def cost_in(info: dict[str, Any]) -> float:
    if "cost" not in info:
        raise InputError(
            'Training under a cap needs info["cost"], and it is gone. Keep the cap, and have wrappers pass the info on.'
        )
    return float(info["cost"])


def make_vec_env(env: EnvLike, n_envs: int, seed: int = 0) -> VecEnv:
    """Make copies of an env as a Stable-Baselines3 `VecEnv`.

    Args:
        env: An id, a scenario file or an env. A wrapped env is copied with its wrappers into a `DummyVecEnv`, which
            is far slower than the native one.
        n_envs: The number of copies.
        seed: Row `i` plays the single env's episodes of `seed + i`.

    Returns:
        The `VecEnv`, to be reset before its first step.

    Example:
        >>> make_vec_env("CBP-v0", n_envs=64).reset().shape
        (64, 3)
    """
    unwrapped = unwrap(env)
    render_mode = getattr(env, "render_mode", None)
    if render_mode == "rgb_array_list":  # A `VecEnv` gives one frame at a time.
        render_mode = "rgb_array"
    check_render_mode(render_mode)
    vec_env = build_vec_env(unwrapped, unwrapped.problem, n_envs, render_mode)
    vec_env.seed(checks.whole("seed", seed, 0, 2**64 - 1))
    return vec_env


def build_vec_env(
    env: Unwrapped, problem: Problem, n_envs: int, render_mode: str | None = None, reports_profit: bool = False
) -> VecEnv:
    """`env`'s wrappers around `problem`. With `reports_profit`, episodes' infos hold the return from inside them."""
    if not own_layers(env):
        return ProductionVecEnv(problem, n_envs, render_mode)
    return _WrappedRows(wrapped_copies(env, problem, n_envs, reports_profit))


def wrapped_copies(
    env: Unwrapped, problem: Problem, n_envs: int, reports_profit: bool = False
) -> list[Callable[[], gym.Env[Any, Any]]]:
    """For each row of a vector env, a function that copies `env`'s own layers around `problem`."""
    for wrapper in env.wrappers:
        if not isinstance(wrapper, gym.Wrapper):
            raise InputError(
                f"The vector wrapper {type(wrapper).__name__} cannot be copied onto a new batch. Pass the env "
                "without it, and wrap the result of make_vec_env yourself."
            )
    count = checks.whole("n_envs of a wrapped env", n_envs, 1, MAX_WRAPPED_ENVS)
    return [partial(copy_around, own_layers(env), problem, reports_profit)] * count
