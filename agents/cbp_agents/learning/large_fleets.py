"""A large fleet's model, and the one that learns for it on a small surrogate fleet. They have the same weights."""

from typing import Any, Self

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

# Beyond what a model leaves out of its `.zip`, these belong to one of the two alone.
_OF_ITS_ENV = (
    *("observation_space", "action_space", "n_envs", "n_steps", "policy_kwargs", "cbp_training", "target_entropy"),
    *("_last_obs", "_last_original_obs", "_last_episode_starts", "batch_norm_stats", "batch_norm_stats_target"),
)


class WithSurrogate(BaseAlgorithm):
    """Lets the model that learns stand in for the user's, in callbacks that evaluate or save it.

    Attributes:
        whole_fleet_model: On the surrogate's model, the model for the user's env.
        surrogate_model: On the model for the user's env, the surrogate's model.
    """

    whole_fleet_model: Any = None
    surrogate_model: Any = None

    def stand_in_for(self, whole_fleet_model: Self) -> None:
        self.whole_fleet_model = whole_fleet_model
        whole_fleet_model.surrogate_model = self

    def for_whole_fleet(self) -> Self:
        """The model for the user's env, with all that has been learned."""
        if self.whole_fleet_model is None:
            return self
        _pass_on(self, self.whole_fleet_model)
        return self.whole_fleet_model  # type: ignore[no-any-return]

    def learn_on_surrogate(self, *args: Any, **kwargs: Any) -> Self:
        """`learn`, on the small fleet. On the large one, a machine's part in the reward would drown in noise."""
        _pass_on(self, self.surrogate_model)
        try:
            self.surrogate_model.learn(*args, **kwargs)
        finally:
            self.surrogate_model.for_whole_fleet()
        return self

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> Any:
        """As Stable-Baselines3's."""
        whole = self.whole_fleet_model
        if whole and np.shape(observation)[-1:] == whole.observation_space.shape:
            whole.policy.load_state_dict(self.policy.state_dict())
            return whole.predict(observation, *args, **kwargs)
        return super().predict(observation, *args, **kwargs)

    def save(self, *args: Any, **kwargs: Any) -> None:
        """As Stable-Baselines3's."""
        BaseAlgorithm.save(self.for_whole_fleet(), *args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "whole_fleet_model", "surrogate_model"]


def _pass_on(source: Any, target: Any) -> None:
    """The weights, the optimisers, the costs, and every setting and counter that does not depend on the env."""
    for own, theirs in zip(source.policy.modules(), target.policy.modules(), strict=True):
        if hasattr(own, "optimizer"):
            theirs.optimizer.load_state_dict(own.optimizer.state_dict())
    for own, theirs in zip(source.policy.parameters(), target.policy.parameters(), strict=True):
        theirs.requires_grad_(own.requires_grad)
    target.policy.load_state_dict(source.policy.state_dict())
    target.cbp_training.update({name: source.cbp_training[name] for name in ("steps", "cpu_seconds")})
    of_its_own = {*source._excluded_save_params(), *_OF_ITS_ENV} - {"_logger", "_custom_logger"}
    vars(target).update({name: value for name, value in vars(source).items() if name not in of_its_own})
