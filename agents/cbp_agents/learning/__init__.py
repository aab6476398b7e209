"""Everything that needs the train extra: the adapter, networks, settings, training and saved agents."""

from cbp_gym.errors import require_extra

require_extra("train", "torch", "stable_baselines3")
