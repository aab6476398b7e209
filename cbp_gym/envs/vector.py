"""The native Gymnasium vector environments."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch
from cbp_gym.dynamics.fresh import FreshArrays
from cbp_gym.envs.curriculum import WithContexts, add_argument_attributes
from cbp_gym.envs.manual import RENDER_MODE, add_manual, variant_of
from cbp_gym.envs.rendering import RENDER_METADATA, Recorder
from cbp_gym.envs.rows import RowAccess
from cbp_gym.envs.seeding import follow_np_random
from cbp_gym.errors import EpisodeOverError, InputError, unknown_name
from cbp_gym.model import checks
from cbp_gym.model.arguments import Argument
from cbp_gym.model.problem import Problem
from cbp_gym.model.spaces import action_space, observation_space
from cbp_gym.model.starts import parse_start
from cbp_gym.variants.context import Contextual
from cbp_gym.variants.fleet import Fleet
from cbp_gym.variants.known_rate import KnownRate
from cbp_gym.variants.memory import HiddenLevel
from cbp_gym.variants.unknown_rate import UnknownRate

_VECTOR_ARGUMENTS = {
    "num_envs": Argument(1, "The number of rows: episodes that run side by side."),
    "autoreset_mode": Argument("NextStep", 'When an ended row begins anew: "NextStep", "SameStep" or "Disabled".'),
    "render_mode": RENDER_MODE,
}


class ProductionVectorEnv(RowAccess, VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `ProductionEnv` in one compiled step. It behaves as `SyncVectorEnv` over them.

    Attributes:
        problem: The validated arguments, which all rows share.
        observation_names: The name of each entry of an observation, in order.
    """

    metadata: dict[str, Any] = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    variant: ClassVar[type[Problem]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        add_manual(cls, _VECTOR_ARGUMENTS)
        if "variant" in vars(cls):
            add_argument_attributes(cls, [cls.variant])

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
        self.problem = self._parse(arguments)
        self._batch = Batch(self.problem, num_envs, direct=True, is_env=True)
        self.num_envs = self._batch.rows
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self.observation_names = self.problem.observation_names
        self.single_observation_space = observation_space(self.problem)
        self.single_action_space = action_space(self.problem)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._recorder = Recorder.for_mode(render_mode, self.problem, self.num_envs)
        self._all = np.ones(self.num_envs, bool)
        self._all_true = FreshArrays((self.num_envs,), bool, True)
        self._all_false = FreshArrays((self.num_envs,), bool, False)
        self._name_info(self.problem)
        self._restarts_on_next_step = self.autoreset_mode is AutoresetMode.NEXT_STEP
        self._restarts_on_same_step = self.autoreset_mode is AutoresetMode.SAME_STEP
        self._begun = False
        self._followed_seed: int | None = None

    def _parse(self, arguments: dict[str, Any]) -> Problem:
        return variant_of(self).parse(arguments)

    def _name_info(self, problem: Problem) -> None:
        self._mask_keys = tuple(f"_{key}" for key in problem.layout.info)
        # A copy of this is quicker to fill than a dict that grows.
        self._blank_info: dict[str, Any] = dict.fromkeys((*problem.layout.info, *self._mask_keys))

    def _take_on(self, problem: Problem) -> None:
        self._batch.change(problem)
        self._name_info(problem)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin the next episode of every row.

        Args:
            seed: Row `i` plays the single env's episodes of `seed + i`. Or a list with a seed or None for each row.
            options: The single env's, for all rows. `reset_mask`, a bool array of shape (num_envs,), limits the
                reset to some rows.

        Returns:
            The observations, shape (num_envs, width), and the info, with an array and its mask for each key.
        """
        start = parse_start(self.problem, options)
        mask = self._reset_mask(options)
        self._followed_seed = follow_np_random(self, self._batch, self._followed_seed)
        if seed is not None:
            self._seed(seed, mask)
        observations = self._batch.reset(mask, start)
        self._begun = True
        if self._recorder:
            self._recorder.record(self._batch, restarted=mask, rows=mask)
        return observations, self._masked_info(mask)

    def _reset_mask(self, options: dict[str, Any] | None) -> Array:
        mask = (options or {}).get("reset_mask", self._all)
        is_mask = isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == self._all.shape
        if not (is_mask and mask.any()):
            raise InputError(f"reset_mask must be a bool array of shape {self._all.shape} with at least one True.")
        if not (self._begun or mask.all()):
            raise EpisodeOverError("The first reset() must reset every env. Call it without reset_mask.")
        return np.asarray(mask)

    def _seed(self, seed: Any, mask: Array) -> None:
        """Seed the rows in `mask`, and leave the others to their own sequence of episodes."""
        seeds = seed
        if not checks.is_list(seed):
            first = checks.whole("seed", seed, 0, 2**128)
            seeds = first if mask.all() else range(first, first + self.num_envs)
        if not mask.all():
            seeds = checks.listed("seed", seeds, self.num_envs, self.num_envs, "seeds, one an env")
            seeds = [each if chosen else None for each, chosen in zip(seeds, mask, strict=True)]
        self._batch.seed(seeds)
        given = [each for each in seeds if each is not None] if checks.is_list(seed) else [seed]
        if given:
            self._followed_seed = int(given[0])
            super().reset(seed=self._followed_seed)

    def _row_seeds(self) -> tuple[int, ...]:
        if self._followed_seed is None:  # It has not been reset.
            self._followed_seed = follow_np_random(self, self._batch, None)
        return self._batch.seeds()

    def _masked_info(self, mask: Array) -> dict[str, Any]:
        info: dict[str, Any] = self._batch.info()
        for column in info.values():
            column[~mask] = 0
        return info | {key: mask.copy() for key in self._mask_keys}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Take one step in every row.

        Args:
            actions: An element of `action_space`, with a line a row.

        Returns:
            The observations, shape (num_envs, width); the rewards, `terminated` and `truncated`, each of shape
            (num_envs,); and the info.
        """
        batch = self._batch
        if not (self._begun and self._restarts_on_next_step) and batch.ended.any():
            raise EpisodeOverError(
                f"Env {batch.ended.argmax()} has no running episode. Call reset(), with "
                'options={"reset_mask": ...} to reset only those that ended.'
            )
        if self._recorder:
            restarted = batch.ended.copy()
            observations = batch.step(actions, self._restarts_on_next_step)
            self._recorder.record(batch, restarted)
        else:
            observations = batch.step(actions, self._restarts_on_next_step)
        rewards = batch.reward.copy()
        terminated = batch.ended.copy()
        info = self._blank_info.copy()
        if self._restarts_on_same_step and batch.endings:
            observations, final = self._restart_now(observations, terminated)
            info = final | info
        for key, column in batch.info_columns:
            info[key] = column.copy()
        for key in self._mask_keys:
            info[key] = next(self._all_true)
        return observations, rewards, terminated, next(self._all_false), info

    def _restart_now(self, observations: Array, terminated: Array) -> tuple[Array, dict[str, Any]]:
        """Begin the ended rows anew, and keep their last observation and info in the new info."""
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
            self._recorder.record(self._batch, restarted=terminated, rows=terminated)
        return observations, final

    def render(self) -> Any:
        """Draw each row's episode so far.

        Returns:
            A tuple with an RGB image a row, or None without a `render_mode`.
        """
        return tuple(self._recorder.frame(row) for row in range(self.num_envs)) if self._recorder else None


# skrl tells an env's kind by its direct base classes alone, so each of these names Gymnasium's again.


class KnownRateVectorEnv(ProductionVectorEnv, VectorEnv[Any, Any, Any]):
    """`KnownRateEnv` in a batch.

    Example:
        >>> import gymnasium as gym
        >>> gym.make_vec("CBP-v0", num_envs=256).reset(seed=0)[0].shape
        (256, 3)
    """

    variant = KnownRate


class UnknownRateVectorEnv(ProductionVectorEnv, VectorEnv[Any, Any, Any]):
    """`UnknownRateEnv` in a batch. Each row draws its own base rate.

    Example:
        >>> import gymnasium as gym
        >>> gym.make_vec("CBP-Unknown-v0", num_envs=256).reset(seed=0)[0].shape
        (256, 5)
    """

    variant = UnknownRate


class FleetVectorEnv(ProductionVectorEnv, VectorEnv[Any, Any, Any]):
    """`FleetEnv` in a batch, with a whole fleet in each row.

    Example:
        >>> import gymnasium as gym
        >>> gym.make_vec("CBP-Fleet10-v0", num_envs=256).action_space.shape
        (256, 10)
    """

    variant = Fleet


class ContextVectorEnv(WithContexts, ProductionVectorEnv, VectorEnv[Any, Any, Any]):
    """`ContextEnv` in a batch. Each row draws its own context.

    Example:
        >>> import gymnasium as gym
        >>> gym.make_vec("CBP-Context-v0", num_envs=256).reset(seed=0)[0].shape
        (256, 8)
    """

    variant = Contextual


class MemoryVectorEnv(ProductionVectorEnv, VectorEnv[Any, Any, Any]):
    """`MemoryEnv` in a batch.

    Example:
        >>> import gymnasium as gym
        >>> gym.make_vec("CBP-Memory-v0", num_envs=256).reset(seed=0)[0].shape
        (256, 2)
    """

    variant = HiddenLevel
