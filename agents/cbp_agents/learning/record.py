"""What a model keeps of its training, over any number of calls of `learn`."""

import time
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import MaybeCallback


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
