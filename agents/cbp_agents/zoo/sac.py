"""rl-zoo3's config for SAC."""

from cbp_agents.zoo import config

__all__ = ["hyperparams"]

hyperparams = config("sac")
