"""The optimum of one machine whose base rate is drawn from a prior."""

from cbp_baselines.released.paths import names_from

__getattr__ = names_from("solvers.bayes.hjb")
