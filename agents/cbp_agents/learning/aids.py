"""Training's aids, scaled rewards and random starts, which hold only while a model learns.

rl-zoo3's stored configs name `TrainingAids`, so it must stay in this module.
"""

import warnings

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import unwrap_vec_wrapper

from cbp_agents.learning.surrogate import with_random_start
from cbp_agents.learning.vec_env import LearnerView


class TrainingAids(BaseCallback):
    """Turns the aids on in the `LearnerView` that a model learns on, and off when learning ends.

    They are a callback because rl-zoo3 gives a config's wrappers and `env_kwargs` to its evaluations too.

    Args:
        reward_scale: Multiplies the rewards.
        random_start: The share of episodes that begin in a random state, unless the env has a share of its own.
    """

    def __init__(self, reward_scale: float, random_start: float = 0.0) -> None:
        super().__init__()
        self._reward_scale = reward_scale
        self._random_start = random_start
        self._view: LearnerView | None = None

    def _on_training_start(self) -> None:
        assert self.model.env is not None
        view = unwrap_vec_wrapper(self.model.env, LearnerView)
        if not isinstance(view, LearnerView):
            warnings.warn(
                "The env has no LearnerView, so training has no scaled rewards or random starts.", stacklevel=1
            )
            return
        problem = view.get_attr("problem", 0)[0]
        if self._random_start and not problem.random_start:
            view.env_method("pose", with_random_start(problem, self._random_start))
            view.seed(self.model.seed)
            _begin_new_episodes(self.model)
            view.has_added_random_starts = True
        view.reward_scale = self._reward_scale
        self._view = view

    def _on_training_end(self) -> None:
        if self._view is not None:
            self._view.reward_scale = None

    def _on_step(self) -> bool:
        return True  # Training goes on.


def _begin_new_episodes(model: BaseAlgorithm) -> None:
    """`learn` resets its env before it calls any callback, and has no public way to do so again."""
    assert model.env is not None
    model._last_obs = model.env.reset()  # type: ignore[assignment]
    model._last_episode_starts = np.ones(model.env.num_envs, bool)
    normaliser = model.get_vec_normalize_env()
    if normaliser is not None:
        model._last_original_obs = normaliser.get_original_obs()
