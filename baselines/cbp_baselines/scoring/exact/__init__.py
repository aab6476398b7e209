"""Score a memoryless policy on a grid of states and times, with no sampling."""

from cbp_baselines.released.paths import names_from

__getattr__ = names_from("scoring.exact.extrapolation")
