"""The maintenance interval that earns the most per unit of time."""

from cbp_baselines.released.paths import names_from

__getattr__ = names_from("interval.search")
