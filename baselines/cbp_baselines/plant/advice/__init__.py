"""The rate to run now, for one unit or for all, and the operator's card."""

from cbp_baselines.released.paths import names_from

__getattr__ = names_from("plant.advice.one_unit")
