"""Estimate the model from a wear log, and check whether to trust the estimate."""

from cbp_baselines.released.paths import names_from

__getattr__ = names_from("plant.fitting.pipeline")
