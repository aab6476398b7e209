"""The cells between the time nodes of one interval, which shrink until values are all but straight in each.

Widths run back from the decision time that ends the interval. They come from halving, so most repeat exactly.
"""

import numpy as np

from cbp_gym.arrays import Array

_FIRST_CELLS = 4
_FIRST_SHOCKS = 0.25  # At the top rate, in the cell next to the decision time
_MAX_HALVINGS = 4  # At once
_OUTER_TURN = 3  # The unseen turn at an end of the interval, relative to its neighbour's


def first_widths(interval: float, top_intensity: float) -> Array:
    """Even cells, with the nearest halved until it is short next to the wait for a shock, which sets how fast values
    can change there."""
    widths = [interval / _FIRST_CELLS] * _FIRST_CELLS
    while widths[0] * top_intensity > _FIRST_SHOCKS:
        half = widths[0] / 2
        widths[:1] = [half, half]
    return np.array(widths)


def chord_errors(values: Array, widths: Array) -> Array:
    """How far `values` (levels, nodes) may stray from a straight line in each cell, shape (levels, cells).

    A convex or concave curve lies between a cell's chord and those of its neighbours, even at a kink. That is within
    a quarter of the width times the turns in slope at both ends, and four times what a smooth curve strays.
    """
    slopes = np.diff(values) / widths
    inner = np.abs(np.diff(slopes))
    turns = np.concatenate([_OUTER_TURN * inner[:, :1], inner, _OUTER_TURN * inner[:, -1:]], axis=1)
    return np.asarray(widths * (turns[:, :-1] + turns[:, 1:]) / 4)


def split(widths: Array, excess: Array) -> Array:
    """Finer widths, where each cell's error is `excess` (cells,) times too large. Halving a cell quarters its error."""
    halvings = np.ceil(np.log2(np.maximum(excess, 1)) / 2)
    parts = 2 ** np.minimum(halvings, _MAX_HALVINGS).astype(np.int64)
    return np.repeat(widths / parts, parts)
