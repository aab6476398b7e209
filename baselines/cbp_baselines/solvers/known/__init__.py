"""The optimum of one machine whose base rate is known."""

from cbp_baselines.released.paths import names_from

__getattr__ = names_from("solvers.known.hjb")
