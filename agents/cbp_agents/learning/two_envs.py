"""Models that learn on one env, with training's aids, and show another, without them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.type_aliases import MaybeCallback
from stable_baselines3.common.vec_env import VecEnv

from cbp_agents.learning.aids import TrainingAids
from cbp_agents.learning.any_rows import WithAnyRows
from cbp_agents.learning.lagrange import LagrangeMultiplier
from cbp_agents.learning.large_fleets import WithSurrogate
from cbp_agents.learning.record import WithRecord
from cbp_agents.learning.vec_env import LearnerView, ProductionVecEnv
from cbp_gym.dynamics.batch import derive_seed
from cbp_gym.envs.curriculum import changed_arguments
from cbp_gym.model.problem import Problem

# These keep the episodes apart from each other, and from those of scoring with the same seed.
_TRAINING = 0
_EVALUATION = 3


@dataclass(frozen=True)
class EnvPair:
    """A model's envs, with the same spaces and number of rows.

    Attributes:
        for_evaluation: It pays the true profit, from new machines.
        for_training: It has the random starts.
        reward_scale: Multiplies the rewards of `for_training` while the model learns.
        multiplier: Charges for failures in `for_training` while the model learns, if the risk is capped.
    """

    for_evaluation: LearnerView
    for_training: LearnerView
    reward_scale: float
    multiplier: LagrangeMultiplier | None = None

    def aids(self) -> list[BaseCallback]:
        """The callbacks for one call of `learn`."""
        aids: list[BaseCallback] = [TrainingAids(self.reward_scale)]
        if self.multiplier:
            aids.append(self.multiplier)
        return aids

    def seed(self, seed: int) -> None:
        """SB3 seeds row i with seed + i, under which runs 0 and 1 would share all rows but one."""
        self.for_training.seed(derive_seed(seed, _TRAINING))
        self.for_evaluation.seed(derive_seed(seed, _EVALUATION))


class _SameArguments(BaseCallback):
    """Passes a change of arguments from either env of a pair to the other. A curriculum can reach only one of them."""

    def __init__(self, pair: EnvPair) -> None:
        super().__init__()
        self._envs = (pair.for_evaluation, pair.for_training)
        self._seen = self._problems()

    def _problems(self) -> list[Problem]:
        return [env.get_attr("problem", 0)[0] for env in self._envs]

    def pass_on_changes(self) -> None:
        for seen, now, other in zip(self._seen, self._problems(), reversed(self._envs), strict=True):
            changes = {} if now is seen else changed_arguments(seen, now)
            if other is self._envs[0]:
                changes.pop("random_start", None)  # Evaluation starts from new machines.
            if changes:
                other.env_method("set_arguments", **changes)
        self._seen = self._problems()

    def _on_rollout_start(self) -> None:
        self.pass_on_changes()

    def _on_step(self) -> bool:
        self.pass_on_changes()
        return True  # Training goes on.


class WithTwoEnvs(WithSurrogate, WithRecord, WithAnyRows):
    """Makes an algorithm's `env` the one for evaluation, at all times but inside `learn`.

    After `set_env`, and in a model from a `.zip`, it learns as the plain algorithm does.

    Attributes:
        env_pair: Its envs, once it has them.
        make_env_pair: Builds them when a loaded model first needs one, so that loading waits for no compiled code.
    """

    env_pair: EnvPair | None = None
    make_env_pair: Callable[[], EnvPair] | None = None

    def set_env_pair(self, pair: EnvPair) -> None:
        self.set_env(pair.for_evaluation)
        self.env_pair = pair
        self._same_arguments = _SameArguments(pair)

    def _pair(self) -> EnvPair | None:
        if self.env is None and self.make_env_pair:
            self.set_env_pair(self.make_env_pair())
        return self.env_pair

    def learn(self, total_timesteps: int, callback: MaybeCallback = None, *args: Any, **kwargs: Any) -> Any:
        """As Stable-Baselines3's, on the env for training."""
        pair = self._pair()
        is_on_own_env = pair is not None and self.env is pair.for_evaluation
        if is_on_own_env and self.surrogate_model and self._has_same_problem():
            return self.learn_on_surrogate(total_timesteps, callback, *args, **kwargs)
        self._warn_if_fleet_grew()
        if pair is None or not is_on_own_env:
            return super().learn(total_timesteps, callback, *args, **kwargs)
        aids = pair.aids()
        self._same_arguments.pass_on_changes()
        callbacks = [*aids, *listed(callback), self._same_arguments]
        self.env = pair.for_training
        try:
            return super().learn(total_timesteps, callbacks, *args, **kwargs)
        finally:
            for aid in aids:
                aid.on_training_end()  # Stable-Baselines3 skips it when learning is interrupted.
            self.env = pair.for_evaluation
            self._same_arguments.pass_on_changes()
            if pair.multiplier and self.cbp_training:
                self.cbp_training["multiplier"] = pair.multiplier.value

    def _has_same_problem(self) -> bool:
        """Whether its env is still the one that it was trained for."""
        assert self.env is not None and self.cbp_training is not None
        arguments = self.env.get_attr("problem", 0)[0].to_arguments()
        return bool({**self.cbp_training["arguments"], "random_start": arguments["random_start"]} == arguments)

    def _warn_if_fleet_grew(self) -> None:
        training = self.cbp_training or {}
        base_rates = training.get("arguments", {}).get("base_rates")
        machines = len(base_rates) if isinstance(base_rates, list) else 0  # A user's system may have such a field.
        trained_on = training.get("machines_in_training", machines)
        if 1 < trained_on < machines:
            warnings.warn(
                f"This model learned on a like fleet of {trained_on} machines. On all {machines}, one machine's part "
                "in the reward drowns in noise, so learning on can undo it. Call train with more steps instead.",
                stacklevel=3,
            )

    def get_env(self) -> VecEnv | None:
        """The env for evaluation. But inside `learn`, callbacks need this to reach the user's live wrappers."""
        pair = self._pair()
        if pair and self.env is pair.for_training and isinstance(pair.for_training.venv, ProductionVecEnv):
            return pair.for_evaluation
        return self.env

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "env_pair", "make_env_pair", "_same_arguments"]


def listed(callback: MaybeCallback) -> list[BaseCallback]:
    """Any of the forms in which Stable-Baselines3 takes callbacks, as a list."""
    if callback is None:
        return []
    if isinstance(callback, list):
        return callback
    return [callback if isinstance(callback, BaseCallback) else ConvertCallback(callback)]
