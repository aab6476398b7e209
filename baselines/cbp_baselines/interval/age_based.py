"""Classical age-based maintenance, which ignores that the production rate can change."""

import numpy as np
import scipy  # Its submodules load on first use, which spares a plain `solve` their start-up time.

from cbp_baselines.solvers.rates.held_rate import poisson_uptime
from cbp_gym.model.problem import Problem


def age_based_interval(machine: Problem) -> float | None:
    """The age that minimises maintenance cost per unit of time, for an Erlang lifetime at the base rate.

    None where costs are not just preventive and corrective, or where it is best to wait for the failure.
    """
    stages = machine.failure_level
    preventive = machine.costs[0]
    corrective = machine.costs[-1]
    if not (machine.has_two_costs and 0 < preventive * stages < corrective * (stages - 1)):
        return None

    def first_order_condition(shocks: float) -> float:
        """Rises through 0 at the best age, which is counted in expected shocks."""
        with np.errstate(over="ignore"):
            hazard = 1 / (1 + np.cumprod(np.arange(stages - 1, 0, -1) / shocks).sum())
        mean_life = shocks * poisson_uptime(stages, np.array(shocks))
        failure_probability = scipy.special.gammainc(stages, shocks)
        return float(hazard * mean_life - failure_probability - preventive / (corrective - preventive))

    for late in stages * 4.0 ** np.arange(12):
        if first_order_condition(late) > 0:
            return float(scipy.optimize.brentq(first_order_condition, 1e-300, late)) / machine.base_rates[0]
    return None
