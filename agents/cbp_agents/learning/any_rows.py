"""`set_env` for an env with another number of rows than the model learned with."""

import copy

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.utils import check_for_correct_spaces

# What a model holds for each row
_OF_ROWS = ("n_envs", "n_steps", "rollout_buffer", "replay_buffer", "_last_lstm_states")


class WithAnyRows(BaseAlgorithm):
    """The tuned models learn on hundreds of rows, and a user's own env seldom has as many."""

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        """As Stable-Baselines3's. With another number of rows a rollout keeps its size, and a replay buffer empties."""
        rows = getattr(env, "num_envs", 1)
        if rows != self.n_envs:
            env = self._wrap_env(env, self.verbose)
            check_for_correct_spaces(env, self.observation_space, self.action_space)  # Before anything has changed
            self._make_room_for(rows)
            force_reset = True
        super().set_env(env, force_reset)

    def _make_room_for(self, rows: int) -> None:
        """Only a model's set-up builds its buffers, and that builds new weights too. So a copy does it."""
        twin = copy.copy(self)
        vars(twin).update(n_envs=rows, seed=None, replay_buffer=None)
        if hasattr(self, "rollout_buffer"):
            vars(twin)["n_steps"] = max(vars(self)["n_steps"] * self.n_envs // rows, 2)
        with torch.random.fork_rng(devices=[]):
            twin._setup_model()
        vars(self).update({name: vars(twin)[name] for name in _OF_ROWS if hasattr(self, name)})
