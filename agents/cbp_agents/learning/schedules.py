"""Schedules for the learning rate and the exploration noise.

Stable-Baselines3's saved files and rl-zoo3's configs name these classes, so they must stay in this module.
"""

from dataclasses import dataclass

from stable_baselines3.common.callbacks import BaseCallback
from torch import Tensor


@dataclass(frozen=True)
class FallingRate:
    """A learning rate that falls in a straight line to 0."""

    start: float

    def __call__(self, progress_remaining: float) -> float:
        return self.start * max(progress_remaining, 0.0)


class FallingNoise(BaseCallback):
    """Moves PPO's log standard deviation in a straight line from `start` to `end`, in place of learning it."""

    def __init__(self, start: float, end: float) -> None:
        super().__init__()
        self._start = start
        self._end = end

    def _on_rollout_start(self) -> None:
        log_std = getattr(self.model.policy, "log_std", None)
        if isinstance(log_std, Tensor):
            progress = self.model.num_timesteps / self.locals["total_timesteps"]
            log_std.requires_grad_(False)
            log_std.fill_(self._start + (self._end - self._start) * progress)

    def _on_step(self) -> bool:
        return True  # Training goes on.
