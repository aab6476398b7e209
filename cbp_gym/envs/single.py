"""The Gymnasium environments."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.dynamics.batch import Batch, observation_space
from cbp_gym.dynamics.starts import parse_start
from cbp_gym.envs.rendering import RENDER_METADATA, Recorder
from cbp_gym.errors import EpisodeOverError
from cbp_gym.model.actions import action_space, check_actions
from cbp_gym.model.problem import Problem
from cbp_gym.model.variants import Fleet, KnownRate, UnknownRate

_FLOAT32 = np.dtype(np.float32)


class ProductionEnv(gym.Env[Array, Any]):
    """Choose production rates for machines that wear faster the harder they run.

    - **Action:** a number in [-1, 1] a machine, mapped onto [0, max_rate] and clipped. With `n_rates`, the
      index of one of that many evenly spaced rates.
    - **Step:** the rates hold until the next of `n_intervals` decision times or, with `react_to_shocks`,
      until the next shock. Each shock raises one machine's level by one.
    - **Observation:** flat, float32 and in [-1, 1]. `observation_names` names the entries.
    - **Reward:** the step's revenue, less the maintenance cost on the last step. The return is the profit.
    - **Start:** new machines and the whole horizon, unless `options` holds `level` or `time_left`, or
      `random_start` picks the episode.
    - **End:** `terminated` at the maintenance, or when a single machine fails. Never `truncated`.
    - **Info:** `level`, `time_left` and the applied `rate`, in the problem's units.
    - **Arguments:** `failure_level`, `horizon`, `max_rate`, `wear`, `preventive_cost`, `corrective_cost`,
      `maintenance_cost`, `n_intervals`, `react_to_shocks`, `n_rates`, `random_start` and the variant's own.
    """

    metadata: dict[str, Any] = dict(RENDER_METADATA)  # noqa: RUF012 (Gymnasium declares it so)
    variant: ClassVar[type[Problem]]

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        self.render_mode = render_mode
        self.metadata = dict(self.metadata)
        self.pose(self.variant.parse(arguments))

    def pose(self, problem: Problem) -> None:
        """Take on a problem, and drop any running episode."""
        self.problem = problem
        self.observation_names = problem.observation_names
        self.observation_space = observation_space(problem)
        self.action_space = action_space(problem)
        self._batch = Batch(problem, 1)
        self._recorder = Recorder.for_mode(self.render_mode, problem, 1)
        self._usual_shape = None if problem.n_rates else (problem.machines,)
        self._actions = np.zeros((1, problem.machines), np.float32)
        self._running = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        start = parse_start(self.problem, options)
        if seed is not None:
            self._batch.seed(seed)
            super().reset(seed=int(seed))
        observation = self._batch.reset(start=start)[0]
        self._running = True
        if self._recorder:
            self._recorder.record(self._batch, np.ones(1, bool))
        return observation, self._batch.row_info(0)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise EpisodeOverError("No episode is running: it has ended or not begun. Call reset() before step().")
        batch = self._batch
        if type(action) is np.ndarray and action.dtype is _FLOAT32 and action.shape == self._usual_shape:
            self._actions[0] = action
            observations = batch.advance(self._actions)
        else:
            observations = batch.advance(check_actions(self.problem, action, ()))
        self._running = not batch.endings
        if self._recorder:
            self._recorder.record(batch)
        return observations[0], batch.reward.item(), not self._running, False, batch.row_info(0)

    def render(self) -> Any:
        return self._recorder.frame(0) if self._recorder else None


class KnownRateEnv(ProductionEnv):
    """One machine with a known `base_rate` and a `revenue` curve. See `ProductionEnv`."""

    variant = KnownRate


class UnknownRateEnv(ProductionEnv):
    """One machine whose base rate is drawn at each reset from a Gamma prior. See `ProductionEnv`.

    Its own arguments are `prior_mean`, `prior_cv`, `observe_base_rate` and `revenue`. The info adds
    `posterior_shape` and `posterior_rate`, and `options` may hold `exposure` and `base_rate`.
    """

    variant = UnknownRate


class FleetEnv(ProductionEnv):
    """Machines with `base_rates` that share a `demand`, with a `penalty` and a `bonus`. See `ProductionEnv`."""

    variant = Fleet
