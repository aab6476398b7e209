"""rl-zoo3's config for PPO."""

from cbp_agents.zoo import config

__all__ = ["hyperparams"]

hyperparams = config("ppo")
