"""The batch inside a copied env. It plays the scoring's episodes, and keeps the actions that reach it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from cbp_baselines.scoring.policy.seeds import EpisodeSeeds, ImportanceBatch
from cbp_gym.arrays import Array
from cbp_gym.envs.layers import has_own_step, inner_envs
from cbp_gym.errors import InputError
from cbp_gym.model.problem import Problem
from cbp_gym.model.starts import Start

_RESCALING_ERROR = 1e-5  # Of an action that has been rescaled and back


class MisuseError(InputError):
    """A wrapper has made the episode another than the one whose optimum is known. `guard` finds out which.

    Args:
        deed: What it did, as in "The wrapper X ...".
        remedy: What to do instead.
        is_passed_on: From the options of a `reset` that it passes through, whether that only did as it was told.
    """

    def __init__(self, deed: str, remedy: str, is_passed_on: Callable[[Any], bool] = lambda options: False) -> None:
        super().__init__(f"A wrapper {deed}, so its score cannot be set against the optimum. {remedy}")
        self.is_passed_on = is_passed_on

    def blame(self, layer: Any) -> InputError:
        name = type(layer).__name__
        subject = f"The env {name}" if "_batch" in vars(layer) else f"The wrapper {name}"
        return InputError(str(self).replace("A wrapper", subject, 1))


def _cut_short(is_passed_on: Callable[[Any], bool] = lambda options: False) -> MisuseError:
    remedy = "Score the env without it, or without max_episode_steps. For shorter episodes, lower the horizon."
    return MisuseError("ends episodes before the maintenance", remedy, is_passed_on)


class RecordingBatch(ImportanceBatch):
    """Each row plays the episode that `begin` gave it, whatever seeds the wrappers pass. Later ones do not count.

    Attributes:
        actions: Those of each step since `begin`, each of shape (rows, machines).
        changed_forced: Whether a running row's action has arrived as another than the `forced` one.
        finished: The rows whose episode has ended, shape (rows,).
        final_levels: Their levels then, shape (rows, machines).
        forced: Actions to take in place of those that arrive, shape (steps, rows, machines), or None.
        reward_differs: Whether the env returned another reward than this batch's.
    """

    def __init__(self, problem: Problem, rows: int) -> None:
        super().__init__(replace(problem, random_start=0.0), EpisodeSeeds(0, 0, rows))
        self.forced: Array | None = None
        self.changed_forced = False
        self.reward_differs = False
        self.begin(self.episode_seeds)

    def begin(self, seeds: EpisodeSeeds) -> None:
        """Make these the episodes that the next reset starts."""
        self.episode_seeds = seeds
        super().seed(seeds.first_seed)
        self.actions: list[Array] = []
        self.finished = np.zeros(self.rows, bool)
        self.final_levels = np.zeros(self.level.shape, np.int64)

    def seed(self, seeds: int | Sequence[int | None], offsets: Array | None = None) -> None:
        """Only `begin` seeds it."""

    def change(self, problem: Problem) -> None:
        _refuse_other_problem()

    def reset(self, mask: Array | None = None, start: Start | None = None) -> Array:
        counting = ~self.finished if mask is None else mask & ~self.finished
        if counting.any():
            if self.actions:
                raise _cut_short(is_passed_on=lambda options: True)
            if start not in (None, Start((0,) * self.problem.machines, self.problem.horizon)):
                remedy = "Score the env without it: a score is for new machines and the whole horizon."
                raise MisuseError("chooses where episodes start", remedy, is_passed_on=bool)
            self._episode_numbers[counting] = -1
        return super().reset(mask)

    def advance(self, checked: Array, restart: bool = False) -> Array:
        actions = checked if self.forced is None else self.forced[min(len(self.actions), len(self.forced) - 1)]
        if self.forced is not None:
            self.changed_forced |= bool((np.abs(checked - actions)[~self.finished] > _RESCALING_ERROR).any())
        observations = super().advance(actions, restart)
        self.actions.append(actions.copy())
        if self.endings:
            ending = self.ended & ~self.finished
            self.final_levels[ending] = self.level[ending]
            self.finished |= ending
        return observations


def guard(layer: Any, recordings: Sequence[RecordingBatch]) -> None:
    """Have a copied wrapper or env refuse by its own name whatever it does to the episodes of `recordings`.

    An ending or an error passes through the layers from the inside out, so the first to see one has caused it.
    """
    step_name = "step_wait" if hasattr(type(layer), "step_wait") else "step"
    step = getattr(layer, step_name)
    reset = layer.reset
    inside = inner_envs(layer)
    is_single_env = isinstance(layer, gym.Env) and "_batch" in vars(layer)
    is_subclass = "_batch" in vars(layer) and has_own_step(layer)

    def guarded_step(*arguments: Any, **keywords: Any) -> Any:
        try:
            result = step(*arguments, **keywords)
            if _ends_early(result, recordings):
                raise _cut_short()
        except MisuseError as misuse:
            raise misuse.blame(layer) from None
        if is_subclass and not recordings[0].reward_differs:
            # A vector env may already have begun the ended rows anew.
            is_same = np.isclose(result[1], recordings[0].reward) | (result[2] & (not is_single_env))
            recordings[0].reward_differs = not is_same.all()
        return result

    def guarded_reset(*arguments: Any, **keywords: Any) -> Any:
        try:
            result = reset(*arguments, **keywords)
            if inner_envs(layer) != inside:
                _refuse_other_problem()
            return result
        except MisuseError as misuse:
            options = keywords.get("options", arguments[1] if len(arguments) > 1 else None)
            if misuse.is_passed_on(options):
                raise
            raise misuse.blame(layer) from None

    vars(layer).update({step_name: guarded_step, "reset": guarded_reset})
    if is_single_env:
        vars(layer)["pose"] = _refuse_other_problem


def _refuse_other_problem(problem: Problem | None = None) -> None:
    raise MisuseError("changes the env's problem", "Score each problem on an env of its own.")


def _ends_early(result: Any, recordings: Sequence[RecordingBatch]) -> bool:
    """From what a step returned: nothing in an AEC env, four items in Stable-Baselines3, and otherwise five."""
    if result is None:
        return False
    for flags in result[2:-1]:
        ended = any(flags.values()) if isinstance(flags, Mapping) else flags
        if ended is not False and (np.asarray(ended, bool) & ~finished_rows(recordings)).any():
            return True
    return False


def finished_rows(recordings: Sequence[RecordingBatch]) -> Array:
    return recordings[0].finished if len(recordings) == 1 else np.concatenate([each.finished for each in recordings])
