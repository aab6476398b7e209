"""Revenue and wear in float32. Rates are shares of the largest, so that no choice of units overflows."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cbp_gym.arrays import Array
from cbp_gym.jax.pytrees import floats, integers, pytree
from cbp_gym.jax.sorted_lists import SortedLists
from cbp_gym.model.curves import Curve, Points, Power
from cbp_gym.model.problem import Problem

_SMALLEST_KNOT = 1e-30  # Below this, the distance between two knots could be too small for float32.


@pytree
class Powers:
    """`scales·share^powers`. Both have shape (curves,)."""

    powers: jax.Array
    scales: jax.Array

    def __call__(self, shares: jax.Array) -> jax.Array:
        return self.scales * shares**self.powers


@pytree
class Lines:
    """Straight lines between knots. Equal curves share one list of segments.

    Attributes:
        numbers: Each curve's list, shape (curves,).
        knots: The share at which each segment begins.
        widths: Each segment's, shape (segments,).
        values: The value at which it begins, shape (segments,).
        rises: How much that grows over it, shape (segments,).
    """

    numbers: jax.Array
    knots: SortedLists
    widths: jax.Array
    values: jax.Array
    rises: jax.Array

    def __call__(self, shares: jax.Array) -> jax.Array:
        segment = self.knots.last_at_most(self.numbers, shares)
        progress = (shares - self.knots.entries[segment]) / self.widths[segment]
        return self.values[segment] + self.rises[segment] * jnp.minimum(progress, 1)


@pytree
class Mixed:
    """Curves of both forms. Each is 0 in the form that it does not have."""

    powers: Powers
    lines: Lines

    def __call__(self, shares: jax.Array) -> jax.Array:
        return self.powers(shares) + self.lines(shares)


# Each maps shares of shape (curves,) to values of that shape.
Curves = Powers | Lines | Mixed


def revenue_curve(problem: Problem) -> Curves:
    """What a whole interval earns, by the mean of the machines' shares."""
    top_rate = problem.machines * problem.max_rate
    return _curves("revenue over an interval", [problem.revenue], top_rate, np.array([problem.interval]))


def wear_curves(problem: Problem) -> Curves:
    """Each machine's wear, as a share of its `top_wear`."""
    return _curves("wear", problem.wear, problem.max_rate, 1 / top_wear(problem))


def top_wear(problem: Problem) -> Array:
    """Each machine's wear at `max_rate`, shape (machines,)."""
    return problem.wear_at(np.full(problem.machines, problem.max_rate))


def _curves(name: str, curves: Sequence[Curve], top_rate: float, factors: Array) -> Curves:
    """`factor·curve(share·top_rate)` for each curve and its factor."""
    is_power = [isinstance(curve, Power) for curve in curves]
    if all(is_power):
        return _powers(name, curves, top_rate, factors)
    if not any(is_power):
        return _lines(name, curves, top_rate, factors)
    return Mixed(_powers(name, curves, top_rate, factors), _lines(name, curves, top_rate, factors))


def _powers(name: str, curves: Sequence[Curve], top_rate: float, factors: Array) -> Powers:
    own = [curve if isinstance(curve, Power) else Power(1, scale=0) for curve in curves]
    scales = factors * [curve(top_rate) for curve in own]
    return Powers(floats(name, [curve.power for curve in own]), floats(name, scales))


def _lines(name: str, curves: Sequence[Curve], top_rate: float, factors: Array) -> Lines:
    nothing = Points((0, top_rate), (0, 0))
    own = [curve if isinstance(curve, Points) else nothing for curve in curves]
    distinct: dict[tuple[Points, float], int] = {}
    numbers = [distinct.setdefault(scaled, len(distinct)) for scaled in zip(own, factors, strict=True)]
    knots = [_float32_knots(curve.knots / top_rate) for curve, _ in distinct]
    values = [factor * curve(shares * top_rate) for (curve, factor), shares in zip(distinct, knots, strict=True)]
    starts = np.cumsum([0, *(shares.size - 1 for shares in knots)])
    return Lines(
        numbers=integers(name, numbers),
        knots=SortedLists.of(np.concatenate([shares[:-1] for shares in knots]), starts),
        widths=floats(name, np.concatenate([np.diff(shares) for shares in knots])),
        values=floats(name, np.concatenate([each[:-1] for each in values])),
        rises=floats(name, np.concatenate([np.diff(each) for each in values])),
    )


def _float32_knots(shares: Array) -> Array:
    """The float32 numbers on both sides of each share. Lines through them meet the curve at every other one too."""
    nearest = shares.astype(np.float32)
    past_share = np.where(shares > nearest, np.float32(1), np.float32(0))
    other_side = np.where(shares == nearest, nearest, np.nextafter(nearest, past_share))
    knots = np.concatenate([nearest, other_side]).astype(float)
    return np.unique(np.where(knots > 0, np.maximum(knots, _SMALLEST_KNOT), 0))
