"""Training with a progress bar, and a measure of the policy taken along the way."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from cbp_agents.catalogue import learner_for
from cbp_agents.learning.copying import without_recorders
from cbp_agents.learning.training import train
from cbp_baselines.progress import progress_bar
from cbp_gym.envs.unwrapping import Unwrapped
from cbp_gym.model.scenario import Scenario

Measure = Callable[[BaseAlgorithm], Any]  # A number, or None if it keeps its own record
_CHECKPOINTS = 16
_CHECKPOINTS_ON_BUDGET = 10


class Watcher(BaseCallback):
    """Moves the bar, and measures the model at evenly spaced checkpoints. `cpu_seconds` is what that took."""

    def __init__(self, show: Callable[[float], None], measure: Measure | None, checkpoints: int = _CHECKPOINTS) -> None:
        super().__init__()
        self.show = show
        self._measure = measure
        self._checkpoints = checkpoints
        self.curve: list[tuple[int, float]] = []
        self.cpu_seconds = 0.0

    def _share_done(self) -> float:
        return float(self.model.num_timesteps / self.locals["total_timesteps"])

    def _take_measure(self) -> None:
        if self._measure:
            started = time.process_time()
            self.curve.append((self.model.num_timesteps, self._measure(self.model)))
            if self.curve[-1][1] is not None:
                self.logger.record("score/gap", self.curve[-1][1])
            self.cpu_seconds += time.process_time() - started

    def _on_rollout_start(self) -> None:
        self.show(self._share_done())
        if self._share_done() * self._checkpoints >= len(self.curve):
            self._take_measure()

    def _on_training_end(self) -> None:
        self.show(1)
        self._take_measure()

    def _on_step(self) -> bool:
        return True


def train_with_progress(
    algo: str,
    scenario: Scenario,
    seed: int,
    steps: int | None,
    log_dir: Path,
    measure: Measure | None,
    show: Callable[[float], None] | None = None,
) -> tuple[BaseAlgorithm, list[tuple[int, float]]]:
    """The model, and pairs of steps and measure. The time of measuring does not count as training time.

    `show` takes the share that is done, in place of a bar of its own.
    """
    with nullcontext(show) if show else progress_bar(f"{algo}, seed {seed}", 1) as show_share:
        watcher = Watcher(show_share, measure)
        model = train(algo, scenario, steps=steps, seed=seed, log_dir=log_dir, callback=watcher)
    vars(model)["cbp_training"]["cpu_seconds"] -= watcher.cpu_seconds
    return model, watcher.curve


def train_on_budget(algo: str, env: Unwrapped, budget: int, seed: int, report: Callable[[Any], None]) -> Any:
    """The last model of one run. `report` is given a model for `env` at evenly spaced checkpoints."""
    learner = learner_for(algo, env.problem)
    env = without_recorders(env)
    settings = learner.settings_for(env, budget)

    def measure(model: Any) -> None:
        if model.num_timesteps < settings.steps:  # The last model is scored in full.
            report(model.for_whole_fleet())

    watcher = Watcher(show=lambda share_done: None, measure=measure, checkpoints=_CHECKPOINTS_ON_BUDGET)
    return learner.train_with(env, settings, seed, watcher)
