"""From counts of shocks to each machine's wear curve, and to the kinds of machine."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.cluster import hierarchy

from cbp_agents.learning.model_based.probing import RATE_BINS, WearCounts
from cbp_gym.arrays import Array

MOST_KINDS = 12  # The network grows with them. Beyond this many, like machines count as one kind.
_POWERS = np.array([1, 1.5, 2, 3, 4, 6, 10])
_KINKS = np.linspace(0, 1, RATE_BINS)[1:-1]
_BINS_A_BAND = 8  # Machines are compared in wider bands of rates, where each has more shocks.
_SIGNIFICANCE = 1e-6
_REWEIGHTINGS = 8


class WearFit(NamedTuple):
    """The machines' shock intensities.

    Attributes:
        kinds: Each machine's, shape (machines,). Machines of a kind are taken to be interchangeable.
        intensities: Each kind's at the rates that were asked for, shape (kinds, rates).
        is_convex: False if the counts rule out a convex curve for some machine.
    """

    kinds: Array
    intensities: Array
    is_convex: bool


def fit_wear(counts: WearCounts, relative_base_rates: Array, rates: Array) -> WearFit:
    """Fit a convex curve to each set of machines that wear alike, and give its values at `rates`."""
    # In these units of time, every machine has the largest base rate.
    scaled = WearCounts(
        counts.time * relative_base_rates[:, None], counts.output * relative_base_rates[:, None], counts.shocks
    )
    curve_of_machine = _same_curves(scaled)
    fits = [
        _fit_curve(WearCounts(*(each[curve_of_machine == curve].sum(axis=0) for each in scaled)), rates)
        for curve in range(curve_of_machine.max() + 1)
    ]
    curves = np.array([curve for curve, _ in fits])
    intensities = relative_base_rates[:, None] * curves[curve_of_machine]
    kinds = _kinds(intensities)
    return WearFit(
        kinds=kinds,
        intensities=np.array([intensities[kinds == kind].mean(axis=0) for kind in range(kinds.max() + 1)]),
        is_convex=all(is_convex for _, is_convex in fits),
    )


def _same_curves(counts: WearCounts) -> Array:
    """A number for each machine's curve. A machine joins the first set whose counts do not differ from its own."""
    bands = np.arange(0, RATE_BINS, _BINS_A_BAND)
    time, shocks = (np.add.reduceat(each, bands, axis=1) for each in (counts.time, counts.shocks))
    numbers = np.full(len(time), -1)
    for machine in range(len(time)):
        for number in range(numbers.max() + 1):
            members = numbers == number
            both_times = np.array([time[machine], time[members].sum(axis=0)])
            both_shocks = np.array([shocks[machine], shocks[members].sum(axis=0)])
            expected = both_times * both_shocks.sum(axis=0) / both_times.sum(axis=0).clip(1e-300)
            if not _is_significant(_deviance(both_shocks, expected), bands.size):
                numbers[machine] = number
                break
        else:
            numbers[machine] = numbers.max() + 1
    return numbers


def _fit_curve(counts: WearCounts, rates: Array) -> tuple[Array, bool]:
    """One curve's values at `rates`, and whether it can be convex. Each of `counts` has shape (RATE_BINS,).

    The curve is a non-negative mixture of powers. Where the counts demand it, hinges join them, with which a mixture
    can be any convex curve.
    """
    was_run = counts.output > 0
    time, output, shocks = (each[was_run] for each in counts)
    if not shocks.any():
        return np.zeros_like(rates), True
    basis = _basis(output / time) * time[:, None]
    smooth, smooth_deviance = _poisson_regression(basis[:, : _POWERS.size], shocks)
    kinked, kinked_deviance = _poisson_regression(basis, shocks)
    needs_kinks = _is_significant(smooth_deviance - kinked_deviance, int(np.count_nonzero(kinked)))
    weights = kinked if needs_kinks else smooth
    return _basis(rates)[:, : weights.size] @ weights, not _is_significant(kinked_deviance, shocks.size)


def _basis(rates: Array) -> Array:
    """The powers and then the hinges, shape (rates, functions)."""
    return np.hstack([rates[:, None] ** _POWERS, (rates[:, None] - _KINKS).clip(0)])


def _poisson_regression(basis: Array, shocks: Array) -> tuple[Array, float]:
    """The non-negative weights of greatest likelihood, by iteratively reweighted least squares; and their deviance."""
    expected = shocks
    for _ in range(_REWEIGHTINGS):
        spread = np.sqrt(expected.clip(1))
        weights, _ = optimize.nnls(basis / spread[:, None], shocks / spread, maxiter=100 * basis.shape[1])
        expected = basis @ weights
    return weights, _deviance(shocks, expected.clip(0.1))


def _deviance(shocks: Array, expected: Array) -> float:
    """Twice the log-likelihood that Poisson counts lose by having these means, and not their own values."""
    return float(2 * special.kl_div(shocks, expected).sum())


def _is_significant(deviance: float, degrees_of_freedom: int) -> bool:
    return bool(special.chdtrc(degrees_of_freedom, max(deviance, 0)) < _SIGNIFICANCE)  # The χ² distribution's tail


def _kinds(intensities: Array) -> Array:
    """A number for each line of `intensities`, shape (machines, rates). Equal lines get the same."""
    distinct, kinds = np.unique(intensities, axis=0, return_inverse=True)
    if len(distinct) > MOST_KINDS:
        clusters = hierarchy.fcluster(hierarchy.linkage(np.sqrt(intensities), "ward"), MOST_KINDS, "maxclust")
        _, kinds = np.unique(clusters, return_inverse=True)
    return np.asarray(kinds).ravel()
