"""What a model keeps of its training, over any number of calls of `learn`."""

import time
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import MaybeCallback

from cbp_gym.envs.layers import layers_with_own_step
from cbp_gym.envs.unwrapping import Unwrapped, shaping_wrappers
from cbp_gym.model.problem import Problem


def new_record(env: Unwrapped, problem: Problem, surrogate: Problem, seed: int) -> dict[str, Any]:
    """The `cbp_training` of a model for `problem`, which has yet to learn on `surrogate`."""
    record = {
        "id": env.scenario.id,
        "arguments": problem.to_arguments(),
        "wrappers": [type(wrapper).__name__ for wrapper in shaping_wrappers(env)],
        "seed": seed,
        "steps": 0,
        "cpu_seconds": 0.0,
        "machines_in_training": surrogate.machines,
    }
    if subclasses := layers_with_own_step(env.outermost):
        record["env_class"] = type(subclasses[0]).__name__
    return record


class WithRecord(BaseAlgorithm):
    """Adds each `learn` to the model's costs, and to its logs.

    Attributes:
        cbp_training: Its env, seed and total costs, if it came from `train`.
        log_name: The name of its folder of TensorBoard logs, where that is not the algorithm's.
    """

    cbp_training: dict[str, Any] | None = None
    log_name: str | None = None

    def learn(self, total_timesteps: int, callback: MaybeCallback = None, *args: Any, **kwargs: Any) -> Any:
        if self.log_name and len(args) < 2:
            kwargs.setdefault("tb_log_name", self.log_name)
        started = time.process_time()
        self._num_timesteps_at_start = self.num_timesteps  # In case learning never begins
        try:
            return super().learn(total_timesteps, callback, *args, **kwargs)  # type: ignore[safe-super]
        finally:
            if self.cbp_training:
                self.cbp_training["steps"] += self.num_timesteps - self._num_timesteps_at_start
                self.cbp_training["cpu_seconds"] += time.process_time() - started
            self._close_own_logger()

    def _close_own_logger(self) -> None:
        """Each `learn` opens a new one, unless the user has set one. Left open, it would hold a file and a thread."""
        if not self._custom_logger and hasattr(self, "_logger"):
            self.logger.close()
            self.logger.output_formats.clear()
