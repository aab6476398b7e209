"""sb3-contrib's PPO with an LSTM, and its tuned settings."""

from torch import nn

from cbp_agents.learning.lstm import PlainRecurrentPPO, RecurrentPPO, WholeSequencePolicy
from cbp_agents.learning.ppo import PPOLearner
from cbp_agents.learning.schedules import FallingRate
from cbp_agents.learning.settings import Settings
from cbp_gym.model.problem import Problem

# The LSTM learns to count only along a sequence, so a rollout is as long as an episode.
_SETTINGS = Settings(
    steps=5_000_000,
    n_envs=512,
    reward_size=4,
    noise=(-0.3, -1.2),
    sb3={
        "policy": WholeSequencePolicy,
        "gamma": 1.0,
        "n_steps": 40,
        "batch_size": 4096,
        "n_epochs": 3,
        "gae_lambda": 0.8,
        "learning_rate": FallingRate(5e-3),
        "policy_kwargs": {
            "lstm_hidden_size": 16,
            "net_arch": [32],
            "activation_fn": nn.ReLU,
            "optimizer_kwargs": {"fused": True, "eps": 1e-5},
        },
    },
)
# The actions are discrete, and a bonus for entropy keeps all rates in play until the LSTM has learned to filter.
_NOISY = _SETTINGS.changed(n_steps=20, learning_rate=FallingRate(8e-3), ent_coef=0.02, reward_size=12, noise=None)


class RecurrentPPOLearner(PPOLearner):
    name = "recurrent-ppo"
    algorithm = RecurrentPPO
    plain_algorithm = PlainRecurrentPPO
    plain_network = WholeSequencePolicy
    fleet_network = None
    untuned = Settings(steps=50_000, sb3={"policy": "MlpLstmPolicy"})

    def is_tuned_for(self, problem: Problem) -> bool:
        return problem.hides_level

    def tuned(self, problem: Problem) -> Settings:
        return _NOISY if problem.gauge else _SETTINGS

    def _networks(self) -> dict[str, type]:
        return {"lstm": RecurrentPPO.policy_aliases["MlpLstmPolicy"], "whole-sequence-lstm": WholeSequencePolicy}


LEARNER = RecurrentPPOLearner()
