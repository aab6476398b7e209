"""rl-zoo3's config for RecurrentPPO, which it calls ppo_lstm."""

from cbp_agents.zoo import config

__all__ = ["hyperparams"]

hyperparams = config("recurrent-ppo")
