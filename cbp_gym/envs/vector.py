"""The native Gymnasium vector environments."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch, observation_space
from cbp_gym.dynamics.starts import parse_start
from cbp_gym.envs.rendering import RENDER_METADATA, Recorder
from cbp_gym.errors import EpisodeOverError, InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.actions import action_space
from cbp_gym.model.problem import Problem
from cbp_gym.model.variants import Fleet, KnownRate, UnknownRate


class ProductionVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `ProductionEnv` in one compiled step. It behaves as `SyncVectorEnv` over them."""

    metadata: dict[str, Any] = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    variant: ClassVar[type[Problem]]

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown_name("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode]) from None
        self.problem = self.variant.parse(arguments)
        self._batch = Batch(self.problem, num_envs)
        self.num_envs = self._batch.rows
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self.observation_names = self.problem.observation_names
        self.single_observation_space = observation_space(self.problem)
        self.single_action_space = action_space(self.problem)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._recorder = Recorder.for_mode(render_mode, self.problem, self.num_envs)
        self._all, self._none = np.ones(self.num_envs, bool), np.zeros(self.num_envs, bool)
        self._mask_keys = tuple(f"_{key}" for key in self._batch.info())
        self._restarts = self.autoreset_mode is AutoresetMode.NEXT_STEP
        self._begun = False

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        start = parse_start(self.problem, options)
        mask = self._reset_mask(options)
        if seed is not None:
            self._seed(seed, mask)
        observations = self._batch.reset(mask, start)
        self._begun = True
        if self._recorder:
            self._recorder.record(self._batch, mask, rows=mask)
        return observations, self._masked_info(mask)

    def _reset_mask(self, options: dict[str, Any] | None) -> Array:
        mask = (options or {}).get("reset_mask", self._all)
        if not (isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == self._all.shape and mask.any()):
            raise InputError(f"reset_mask must be a bool array of shape {self._all.shape} with at least one True.")
        if not (self._begun or mask.all()):
            raise EpisodeOverError("The first reset() must reset every env. Call it without reset_mask.")
        return mask

    def _seed(self, seed: Any, mask: Array) -> None:
        seeds = seed
        if not checks.is_list(seed):
            first = checks.whole("seed", seed, 0, 2**128)
            super().reset(seed=first)
            seeds = first if mask.all() else range(first, first + self.num_envs)
        if not mask.all():
            seeds = checks.listed("seed", seeds, self.num_envs, self.num_envs, "seeds, one an env")
            seeds = [each if chosen else None for each, chosen in zip(seeds, mask, strict=True)]
        self._batch.seed(seeds)

    def _masked_info(self, mask: Array) -> dict[str, Any]:
        info: dict[str, Any] = self._batch.info()
        for column in info.values():
            column[~mask] = 0
        return info | {key: mask.copy() for key in self._mask_keys}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch = self._batch
        if not (self._begun and self._restarts) and batch.ended.any():
            raise EpisodeOverError(
                f"Env {batch.ended.argmax()} has no running episode. Call reset(), with "
                'options={"reset_mask": ...} to reset only those that ended.'
            )
        if self._recorder:
            restarted = batch.ended.copy()
            observations = batch.step(actions, self._restarts)
            self._recorder.record(batch, restarted)
        else:
            observations = batch.step(actions, self._restarts)
        rewards, terminated = batch.reward.copy(), batch.ended.copy()
        info: dict[str, Any]
        if batch.endings and self.autoreset_mode is AutoresetMode.SAME_STEP:
            observations, info = self._restart_now(observations, terminated)
        else:
            info = batch.info()
        for key in self._mask_keys:
            info[key] = self._all.copy()
        return observations, rewards, terminated, self._none.copy(), info

    def _restart_now(self, observations: Array, terminated: Array) -> tuple[Array, dict[str, Any]]:
        final_observations = np.full(self.num_envs, None, object)
        for row in np.flatnonzero(terminated):
            final_observations[row] = observations[row].copy()
        final = {
            "final_obs": final_observations,
            "_final_obs": terminated.copy(),
            "final_info": self._masked_info(terminated),
            "_final_info": terminated.copy(),
        }
        observations = self._batch.reset(terminated)
        if self._recorder:
            self._recorder.record(self._batch, terminated, rows=terminated)
        return observations, final | self._batch.info()

    def render(self) -> Any:
        return tuple(self._recorder.frame(row) for row in range(self.num_envs)) if self._recorder else None


class KnownRateVectorEnv(ProductionVectorEnv):
    variant = KnownRate


class UnknownRateVectorEnv(ProductionVectorEnv):
    variant = UnknownRate


class FleetVectorEnv(ProductionVectorEnv):
    variant = Fleet
