"""The fitted plant, and the fits of its revenue and its costs."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from cbp_agents.learning.model_based.interface import Interface, not_as_given
from cbp_agents.learning.model_based.probing import Probes, Steps
from cbp_agents.learning.model_based.wear import fit_wear
from cbp_gym.arrays import Array

_GRID_RATES = 513
_REVENUE_TOLERANCE = 1e-5  # Of its range
_MOST_KNOTS = 5000


@dataclass(frozen=True, eq=False)
class Plant:
    """What the probes say of an env. Its curves are straight between their points.

    Attributes:
        kinds: Each machine's kind, shape (machines,).
        rates: The rates that a policy chooses among, from 0 to 1.
        intensities: Each kind's shocks per unit of time at those, shape (kinds, rates).
        total_rates: The knots of the revenue curve, from 0 to the number of machines.
        revenues: What those earn per unit of time.
        costs: What a machine pays at the maintenance, by level from 0 to failure.
        has_convex_wear: False if the probes rule that out. The fitted curves are convex all the same.
    """

    kinds: Array
    rates: Array
    intensities: Array
    total_rates: Array
    revenues: Array
    costs: Array
    has_convex_wear: bool

    @property
    def machines(self) -> int:
        return self.kinds.size

    @property
    def n_kinds(self) -> int:
        return len(self.intensities)

    @property
    def failure_level(self) -> int:
        return self.costs.size - 1

    def revenue(self, total_rate: Array) -> Array:
        return np.asarray(np.interp(total_rate, self.total_rates, self.revenues))


def fit_plant(probes: Probes, interface: Interface) -> Plant:
    total_rates, revenues = _fit_revenue(probes.total_rates, probes.revenues, interface.machines)
    rates = np.linspace(0, 1, interface.n_rates or _GRID_RATES)
    if interface.machines == 1 and interface.n_rates is None:
        rates = np.union1d(rates, total_rates)  # The best rate may be at a kink of the revenue.
    wear = fit_wear(probes.wear, probes.relative_base_rates, rates)
    costs = _fit_costs(probes.endings, total_rates, revenues, interface.failure_level)
    return Plant(wear.kinds, rates, wear.intensities, total_rates, revenues, costs, wear.is_convex)


def _fit_revenue(total_rates: Array, revenues: Array, machines: int) -> tuple[Array, Array]:
    """The knots of a broken line through all the samples, which have no noise.

    This is the Douglas–Peucker algorithm: each segment is split at the sample that it misses most. So a kink, such
    as a demand, gets a knot.
    """
    ends = np.array([0.0, machines])
    if not total_rates.size:
        return ends, np.zeros(2)
    order = np.argsort(total_rates)
    total_rates, revenues = total_rates[order], revenues[order]
    tolerance = _REVENUE_TOLERANCE * np.abs(revenues).max()
    knots = np.unique([0, total_rates.size - 1])
    while True:
        miss = np.abs(revenues - np.interp(total_rates, total_rates[knots], revenues[knots]))
        if miss.max() <= tolerance:
            break
        worst_of_segment = np.repeat(np.maximum.reduceat(miss, knots), np.diff(knots, append=miss.size))
        worst = np.flatnonzero((miss == worst_of_segment) & (miss > tolerance))
        _, first_of_segment = np.unique(np.searchsorted(knots, worst, "right"), return_index=True)
        more = np.union1d(knots, worst[first_of_segment])
        if not knots.size < more.size <= _MOST_KNOTS:
            raise not_as_given("its revenue per unit of time is too rough, or no function of the total rate")
        knots = more
    rates = np.union1d(total_rates[knots], ends)
    return rates, np.interp(rates, total_rates[knots], revenues[knots])


def maintenance_paid(endings: Steps, total_rates: Array, revenues: Array) -> Array:
    """By how much each episode's last reward falls short of its revenue."""
    earned = np.interp(endings.rates.sum(axis=1), total_rates, revenues) * endings.duration
    earned_after_failure = revenues[0] * endings.time_left
    return np.asarray(earned + earned_after_failure - endings.reward)


def _fit_costs(endings: Steps, total_rates: Array, revenues: Array, failure_level: int) -> Array:
    """Regress what each episode paid on the number of its machines at or past each level."""
    paid = maintenance_paid(endings, total_rates, revenues)
    levels, first = np.unique(np.sort(endings.levels, axis=1), axis=0, return_index=True)
    at_or_past = (levels[:, :, None] >= np.arange(failure_level + 1)).sum(axis=1)
    rebate = max(-paid.min(), 0)  # A wrapper may pay a bonus at the end, and the regression knows no negative cost.
    rises, _ = optimize.nnls(at_or_past, paid[first] + rebate, maxiter=100 * (failure_level + 1))
    return np.asarray(np.cumsum(rises) - rebate / levels.shape[1])
