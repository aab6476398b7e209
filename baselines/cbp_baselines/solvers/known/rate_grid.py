"""The rates among which the best one to hold is sought, close enough that little is lost between them."""

from dataclasses import dataclass

import numpy as np

from cbp_baselines.solvers.numerics.envelope import sample_rates
from cbp_gym.arrays import Array
from cbp_gym.model.curves import Curve, Power
from cbp_gym.model.problem import Problem

_CHORD_SHARE = 0.1  # The part of the tolerance that the chords between rates may spend
_SPACING = 0.5  # The gap between intensities, relative to the square root of the relative tolerance


@dataclass(frozen=True, eq=False)
class RateGrid:
    """Rising rates from 0 to `max_rate`. Each array has shape (rates,).

    Attributes:
        rates: The rates.
        revenues: What each earns per unit of time, above a stopped machine.
        intensities: Its shocks per unit of time.
        is_complete: Whether these are all the rates that the env allows.
        chord_error: How far the revenue of another rate can lie above the chord between its neighbours, at the same
            intensity.
    """

    rates: Array
    revenues: Array
    intensities: Array
    is_complete: bool
    chord_error: float


def rate_grid(problem: Problem, tolerance: float) -> RateGrid:
    """The rates of one machine with a known base rate, for an optimum to within about `tolerance`."""
    wear = problem.wear[0]
    if problem.n_rates:
        rates = np.linspace(0, problem.max_rate, problem.n_rates)
        chord_error = 0.0
    else:
        accuracy = _CHORD_SHARE * tolerance / problem.horizon
        along_curves, chord_error = sample_rates(problem.revenue, wear, problem.max_rate, accuracy)
        by_intensity = _rates_of_wear(wear, _intensities(problem, tolerance) / problem.base_rates[0])
        rates = np.union1d(along_curves, by_intensity.clip(0, problem.max_rate))
    return RateGrid(
        rates=rates,
        revenues=problem.revenue(rates) - problem.idle_revenue,
        intensities=problem.base_rates[0] * wear(rates),
        is_complete=problem.n_rates is not None,
        chord_error=chord_error,
    )


def _intensities(problem: Problem, tolerance: float) -> Array:
    """Even steps where shocks are rare, and even ratios above. Even on straight curves, the best rate may be inside.

    A gap of `Δ` expected shocks loses about `cost·Δ²` in each interval, which sets how fine the steps are.
    """
    cost = max(problem.costs[-1], problem.profit_scale)
    rare = np.sqrt(problem.profit_scale / cost / problem.n_intervals) / problem.interval
    span = np.log1p(problem.top_intensity / rare)
    spacing = _SPACING * np.sqrt(tolerance / problem.profit_scale)
    return np.asarray(rare * np.expm1(np.arange(0, span, spacing)))


def _rates_of_wear(wear: Curve, values: Array) -> Array:
    if isinstance(wear, Power):
        return np.asarray((values / wear.scale) ** (1 / wear.power))
    return np.asarray(np.interp(values, wear.values, wear.rates))
