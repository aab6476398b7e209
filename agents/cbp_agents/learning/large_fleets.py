"""A large fleet's model, and the one that learns for it on a small fleet. They have the same weights."""

from typing import Any, Self

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm


class WithPractice(BaseAlgorithm):
    """Lets the model that learns stand in for the user's, in callbacks that evaluate or save it.

    Attributes:
        whole_fleet_model: Of the model that learns, the one for the user's env.
        practice_model: Of that one, the model that learns.
    """

    whole_fleet_model: Any = None
    practice_model: Any = None

    def practise_for(self, whole_fleet_model: Self) -> None:
        self.whole_fleet_model = whole_fleet_model
        whole_fleet_model.practice_model = self

    def for_whole_fleet(self) -> Self:
        """The model for the user's env, with all that has been learned."""
        if self.whole_fleet_model is None:
            return self
        _pass_on(self, self.whole_fleet_model)
        return self.whole_fleet_model  # type: ignore[no-any-return]

    def learn_by_practice(self, *args: Any, **kwargs: Any) -> Self:
        """`learn`, on the small fleet. On the large one, a machine's part in the reward would drown in noise."""
        _pass_on(self, self.practice_model)
        try:
            self.practice_model.learn(*args, **kwargs)
        finally:
            self.practice_model.for_whole_fleet()
        return self

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> Any:
        """As Stable-Baselines3's."""
        whole = self.whole_fleet_model
        if whole and np.shape(observation)[-1:] == whole.observation_space.shape:
            return self.for_whole_fleet().predict(observation, *args, **kwargs)
        return super().predict(observation, *args, **kwargs)

    def save(self, *args: Any, **kwargs: Any) -> None:
        """As Stable-Baselines3's."""
        BaseAlgorithm.save(self.for_whole_fleet(), *args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "whole_fleet_model", "practice_model"]


def _pass_on(source: Any, target: Any) -> None:
    target.policy.load_state_dict(source.policy.state_dict())
    target.cbp_training.update({name: source.cbp_training[name] for name in ("steps", "cpu_seconds")})
    for name in ("num_timesteps", "log_name", "tensorboard_log", "_logger", "_custom_logger"):
        if name in vars(source):
            vars(target)[name] = vars(source)[name]
