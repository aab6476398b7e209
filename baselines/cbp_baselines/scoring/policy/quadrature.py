"""The rule that integrates over a continuous action: Gauss–Legendre, on panels that end where the curves have kinks.

Across a kink such a rule converges slowly and erratically, so that two of them may agree and both be wrong.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.declared.pictures import evenly_spread
from cbp_gym.model.problem import Problem

# The points and the most kinks of a rule, and then of two finer ones. A fleet's points are combined, so it has fewer.
_FOR_ONE_MACHINE = ((40, 20), (60, 60), (81, 160))
_FOR_A_FLEET = ((16, 0), (24, 0), (33, 3))
_FEWEST_EVEN_PANELS = 4  # Beside those that kinks add
_FEWEST_IN_A_PANEL = 4
_MOST_LIMITS = 128
_STRAIGHT = 1e-12  # Of a curve's range


@dataclass(frozen=True)
class Quadrature:
    """For one machine's rate.

    Attributes:
        points: How many it takes where there is no kink.
        kinks: As shares of `max_rate`.
    """

    points: int
    kinks: tuple[float, ...] = ()

    @property
    def _points_a_panel(self) -> int:
        """Each kink adds a panel. With many, the panels are smaller, so that the rule about trebles at most."""
        if not self.kinks:
            return self.points
        return max(min(self.points // _FEWEST_EVEN_PANELS, 2 * self.points // len(self.kinks)), _FEWEST_IN_A_PANEL)

    def on_unit_interval(self, cuts: Array, is_crowded: Array | bool) -> tuple[Array, Array]:
        """Nodes from 0 to 1 and their weights, both of shape (..., nodes).

        Args:
            cuts: Where the kinks lie in that interval, shape (..., kinks).
            is_crowded: Whether to space them by their square roots, which smooths the infinite slope that a concave
                curve has at rate 0. Shape (..., 1).
        """
        even_panels = self.points // self._points_a_panel
        even_edges = np.broadcast_to(np.linspace(0, 1, even_panels + 1), (*cuts.shape[:-1], even_panels + 1))
        edges = np.sort(np.concatenate([even_edges, np.where(is_crowded, np.sqrt(cuts), cuts)], axis=-1))

        in_panel, panel_weights = _gauss_legendre(self._points_a_panel)
        widths = np.diff(edges)[..., None]
        nodes = (edges[..., :-1, None] + widths * in_panel).reshape(*cuts.shape[:-1], -1)
        weights = (widths * panel_weights).reshape(nodes.shape)
        return np.where(is_crowded, nodes**2, nodes), np.where(is_crowded, 2 * nodes * weights, weights)


@lru_cache(maxsize=16)
def quadratures_for(problem: Problem) -> tuple[Quadrature, ...]:
    """The rule to use, and then the finer ones that tell its error. A fleet's demand is a kink that none follows."""
    sizes = _FOR_ONE_MACHINE if problem.machines == 1 else _FOR_A_FLEET
    kinks = _sharpest_kinks(problem, most=sizes[-1][1])
    return tuple(Quadrature(points, kinks[:most_kinks]) for points, most_kinks in sizes)


def _sharpest_kinks(problem: Problem, most: int) -> tuple[float, ...]:
    """In the order in which the Douglas–Peucker algorithm would keep them."""
    curves = {*problem.wear, *([problem.revenue] if problem.machines == 1 else [])}
    limits = np.unique(np.zeros(1) if problem.has_levels else problem.tables.rate_limits).clip(0, problem.max_rate)
    limits = limits[evenly_spread(limits.size, _MOST_LIMITS)]
    rates = np.unique(np.concatenate([[0, problem.max_rate], limits, *(curve.knots for curve in curves)]))

    tables = [curve(rates) for curve in curves if curve.knots.size > 1]  # A power has no kink.
    tables.append(np.minimum(rates[:, None], limits).mean(axis=1))
    shapes = [table / (np.ptp(table) or 1.0) for table in tables]
    kept = [0, rates.size - 1]
    while len(kept) < most + 2:
        corners = sorted(kept)
        misses = np.max([np.abs(shape - np.interp(rates, rates[corners], shape[corners])) for shape in shapes], axis=0)
        if misses.max() <= _STRAIGHT:
            break
        kept.append(int(misses.argmax()))
    return tuple((rates[kept[2:]] / problem.max_rate).tolist())


@cache
def _gauss_legendre(points: int) -> tuple[Array, Array]:
    """On [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)  # type: ignore[no-untyped-call,unused-ignore]
    return (nodes + 1) / 2, weights / 2
